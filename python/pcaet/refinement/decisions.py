"""Which sites exist and what they are: Bayesian model selection, with neighbours taken together.

The priors know no lattice or bond: atoms are likelier where others are, do not overlap, and are of
each species as often as the other atoms are.
"""

from collections.abc import Callable

import numpy as np

from ..runtime.arrays import Floats
from . import belief, coupling, occupancy
from .dispersion import Dispersion
from .estimate import Estimate
from .planes import Planes

#: Log odds beyond which the other choice need not be considered.
SURE = 8.0
# The expected number of atoms that stand alone in the vacuum of the whole volume. It sets how
# sure such an atom must be, and is the chance that pure noise gives one.
_LONE_ATOMS = 0.01
# So many sure atoms show how close the specimen's atoms come.
_ENOUGH = 100
_MODEL_ERROR = 0.04  # of an atom's image, as bonding changes it
_MOST_CROWDING = 1.0  # log odds, as the voids of a dense solid are not those of a gas
# The mean field's iteration is stable if it is damped by twice the inverse of a plane's stiffness.
_FIELD_DAMPING = 0.2


class Posterior:
    """What each site may be: the states of the `Species`, each with an occupancy.

    With the other sites held, a site with the coefficients c gains -(h·c + cᵀFc / 2) / φ in log
    likelihood over vacuum, for the gradient h at vacuum, the Fisher information F and the local
    dispersion φ. Integrating over its position adds the Occam factor of the Laplace approximation,
    log(ρ Π √(2π σᵢ²)), for the Cramér-Rao variances σᵢ² and the prior density ρ of atoms. F is the
    Schur complement for neighbours that may move: they have moved to suit the site's present state,
    which the full F would therefore favour.

    `log_priors` gives any further prior ``[site, species]``, from the log odds without it.
    """

    def __init__(
        self, at: Estimate, log_priors: Callable[[Estimate, Floats], Floats] | None = None
    ) -> None:
        self.at = at
        scene = at.scene
        #: For the views as they are now.
        self.information = information = at.likelihood.information_of(scene.views)
        self.dispersion = Dispersion(at, information)
        self.dispersions = self.dispersion.of_strengths()
        occupied = (scene.states > 0) | (scene.weights.sum(axis=1) > 0.5)
        #: ``[site]`` in 1/Å³.
        self.density = self.dispersion.neighbourhood.density(occupied)
        self.relaxation = coupling.Relaxation(
            information, at.coefficients.mean, scene.positions, occupied
        )
        grid = at.likelihood.model.grid
        _, ny, nx = grid.slice_shape
        lone_density = _LONE_ATOMS / (ny * nx**2 * grid.sampling**3)
        patterns = occupancy.patterns(len(information.shares))
        odds = self._log_evidence(patterns) + np.log(self.density + lone_density)[:, None]
        if log_priors:
            odds += log_priors(at, odds[0])
        #: ``[site]``: whether it more probably belongs to the substrate.
        self.in_substrate = scene.species.of_substrate[odds[0].argmax(axis=1)]

        # The odds are summed over the patterns of occupancy. A substrate's sites are whole.
        best = odds.max(axis=2)
        atoms = ((best[0] > 0) | (best.max(axis=0) > SURE)) & ~self.in_substrate
        odds += occupancy.log_priors(best[:, atoms])[:, None, None]
        odds[1:, self.in_substrate[:, None] | scene.species.of_substrate] = -np.inf
        peaks = odds.max(axis=0)
        odds = np.exp(odds - peaks)
        totals = odds.sum(axis=0)
        #: ``[site, species]``: the expected occupancy.
        self.occupancies = np.einsum("p,pak->ak", patterns @ information.shares, odds) / totals
        odds = peaks + np.log(totals)
        #: ``[species]``: the logarithm of how common each is, against the commonest.
        self.log_shares = np.zeros(odds.shape[1])
        own = ~scene.species.of_substrate
        self.log_shares[own] = self._log_shares(odds[atoms][:, own], at.coefficients.species[own])
        odds += self.log_shares
        odds += self._exclusion(odds.max(axis=1))[:, None]
        #: ``[site, state]``: the log odds against vacuum, with the other sites as they are.
        self.log_odds = np.insert(odds, 0, 0, axis=1)

    def marginals(self) -> Floats:
        """``[site, state]``: the log odds against vacuum, as the neighbours may change too.

        Two sites that change by Δᵢ and Δⱼ lose ΔᵢᵀKΔⱼ / φ more than each would alone. That is at
        most half the curvature of a change, so only pairs whose states are that close are linked.
        """
        at = self.at
        costs = np.diff(np.sort(self.log_odds))[:, -1]
        curvature = self.information.of_change(at.coefficients.by_strength).max()
        linked = costs[self.relaxation.pairs].sum(axis=1) < SURE + curvature / 2
        pairs = self.relaxation.pairs[linked]
        states = np.eye(self.log_odds.shape[1])[:, 1:]
        changes = states * self.occupancies[:, None] - at.scene.weights[:, None]
        changes *= np.sqrt(at.visibility / self.dispersions)[:, None, None]
        first, second = changes[pairs.T]
        mixed = self.relaxation.of_amounts(at.coefficients.species, linked)
        energies = first @ mixed @ second.swapaxes(1, 2)
        # Of those, the pairs count in which both sites might leave their likeliest states.
        below = self.log_odds.max(axis=1, keepdims=True) - self.log_odds
        first, second = np.where(below > 0, below, np.inf)[pairs.T]
        kept = (first[:, :, None] + second[:, None] + energies < SURE).any(axis=(1, 2))
        odds = belief.log_marginals(self.log_odds, pairs[kept], energies[kept])
        if len(odds):
            odds[:, 1:] -= self._mean_field(odds)
        return np.asarray(odds - odds[:, :1])

    def _mean_field(self, odds: Floats) -> Floats:
        """``[site, species]``: the log odds that each loses by the distant sites' expected changes.

        Without it, all the doubtful sites of a plane would make up for the same residual at once.
        """
        at = self.at
        planes = Planes(self.information, at.scene.positions)
        spectra = self.information.whitened(at.coefficients.species, planes.frequencies)
        own = planes.own(spectra)
        scales = np.sqrt(at.visibility / self.dispersions)[:, None]
        costs = np.zeros(odds.shape)
        for _ in range(belief.SWEEPS):
            amounts = belief.normalised(odds - costs)[:, 1:] * self.occupancies
            changes = scales * (amounts - at.scene.weights)
            field = planes.coupled(spectra, changes) - changes @ own
            costs[:, 1:] += _FIELD_DAMPING * (scales * field * self.occupancies - costs[:, 1:])
        return costs[:, 1:]

    def _log_shares(self, odds: Floats, kinds: Floats) -> Floats:
        """From the atoms' log odds ``[atom, kind]``. Kinds within the model's error are pooled."""
        shares = belief.mixture(odds, np.full(len(kinds), 0.5), 4 * belief.SWEEPS)[0]
        gaps = self.information.of_change(kinds[:, None] - kinds)
        alike = np.exp(-gaps / (2 * _MODEL_ERROR**2 * self.information.of_change(kinds) + 1e-30))
        shares = alike @ shares / alike.sum(axis=1)
        return np.asarray(np.log(shares / shares.max()))

    def _log_evidence(self, patterns: Floats) -> Floats:
        """``[pattern, site, species]``: the gain over vacuum, times the volume of the position."""
        at, information = self.at, self.information
        own = at.coefficients.own
        softening = self.relaxation.of_curvature(at.coefficients.by_strength)[:, None]
        seen = (at.seen / self.dispersions[:, None]).T
        # The factors on F: between a pattern and the present coefficients, and within a pattern.
        mutual = softening * (patterns @ seen)[..., None]
        sharpness = (patterns**2 @ seen)[..., None]
        by_sector = np.einsum("...t,...kt->...k", at.sums.by_term, own) / self.dispersions[:, None]
        slopes = np.tensordot(patterns, by_sector, 1)
        slopes -= mutual * information.product(own, at.coefficients.terms[:, None])
        curvatures = softening * sharpness * information.of_change(own)
        # The information on the position grows with the amplitude that the images give the atom.
        amplitudes = np.clip(-slopes / np.maximum(curvatures, 1e-30), 0.5, 2.0)
        variances = information.position_variances(at.coefficients.species)
        volumes = np.log(2 * np.pi * variances).sum(axis=1) - 3 * np.log(sharpness * amplitudes)
        return np.asarray((volumes - curvatures) / 2 - slopes)

    def _exclusion(self, existence: Floats) -> Floats:
        """``[site]``: the log odds that follow from atoms not overlapping.

        A site loses up to `SURE` if a likelier one is closer than the sure atoms are to each other.
        The short side of their nearest-neighbour distances is modelled as a normal tail, through
        its quantiles at two standard deviations and at one. Every site gains ρv, as atoms that each
        exclude a volume v leave only exp(-ρv) of the room for one more.
        """
        from scipy.spatial import KDTree

        positions = self.at.scene.positions
        penalties = np.zeros(len(positions))
        sure = positions[(existence > SURE) & ~self.in_substrate]
        if len(sure) < _ENOUGH:
            return penalties
        sample = sure[:: -(-len(sure) // 5000)]
        nearest = KDTree(sure, balanced_tree=False).query(sample, 2)[0][:, 1]
        edge, shoulder = np.quantile(nearest, [0.023, 0.159])
        pairs = self.relaxation.pairs
        pairs = pairs[(existence[pairs].max(axis=1) > 0) & ~self.in_substrate[pairs].any(axis=1)]
        distances = np.linalg.norm(positions[pairs[:, 0]] - positions[pairs[:, 1]], axis=1)
        deviations = 2 + np.maximum(edge - distances, 0) / (shoulder - edge + 1e-9)
        weaker = pairs[np.arange(len(pairs)), existence[pairs].argmin(axis=1)]
        np.maximum.at(penalties, weaker, np.minimum((deviations**2 - 4) / 2, SURE))
        crowding = self.density * 4 / 3 * np.pi * shoulder**3 * ~self.in_substrate
        return np.asarray(np.minimum(crowding, _MOST_CROWDING) - penalties)
