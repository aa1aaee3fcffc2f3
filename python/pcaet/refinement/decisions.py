"""Which sites exist and what they are: Bayesian model selection, with neighbours taken together.

The priors know no lattice, bond or stoichiometry: atoms are likelier where others are, and do not
overlap.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..physics.geometry import Floats
from . import belief, coupling, film, misfit, occupancy
from .estimate import Estimate
from .neighbourhood import burial_classes

# The expected number of atoms that stand alone in the vacuum of the whole volume. It sets how
# sure such an atom must be, and is the chance that pure noise gives one.
_LONE_ATOMS = 0.01
# So many atoms with these log odds show how close the specimen's atoms come.
_SURE = 8.0
_ENOUGH = 100
_LEAST_TAIL = 0.1  # Å, the least width of the edge of that distribution
_MOST_OVERLAP = 12.0  # log odds; an atom that is surer stays, however close it is to another
_MOST_CROWDING = 1.0  # log odds, as the voids of a dense solid are not those of a gas
# A joint change of neighbours is considered if it costs less log likelihood than this.
_PLAUSIBLE = 8.0
# The mean field's iteration is stable if it is damped by twice the inverse of a plane's stiffness.
_FIELD_DAMPING = 0.2
_FIELD_ITERATIONS = 16  # which leave (1 - damping)ⁿ, 3%, of the softest change


class Posterior:
    """What each site may be: the rows of the `Species`, each with an occupancy.

    With the other sites held, a site with the coefficients c gains -(h·c + cᵀFc / 2) / φ in log
    likelihood over vacuum, for the gradient h at vacuum, the Fisher information F and the local
    dispersion φ. Integrating over its position adds the Occam factor of the Laplace approximation,
    log(ρ Π √(2π σᵢ²)), for the Cramér-Rao variances σᵢ² and the prior density ρ of atoms. F is
    softened by what the neighbours gain by moving, without which a site would cling to what it is.
    """

    def __init__(self, at: Estimate) -> None:
        self.at = at
        sites = at.blocks.sites
        species = at.blocks.widths.species
        self.dispersions = misfit.of_strengths(at)
        occupied = sites.strengths > 0.5
        #: ``[site]`` in 1/Å³.
        self.density = at.neighbourhood.density(occupied)
        kind = at.table.species.mean(axis=0)
        self.relaxation = coupling.Relaxation(at.information, kind, sites.positions, occupied)
        self._softening = self.relaxation.of_curvature(at.table.by_strength)
        histories = occupancy.histories(len(at.information.shares))
        gains = self._gains(histories) + np.log(self.density + self._lone_density())[:, None]
        #: ``[site]``: whether it more probably belongs to a support film.
        self.in_film = np.zeros(len(occupied), bool)
        if species.in_film.any():
            gains += film.log_priors(at, gains[0])
            self.in_film = species.in_film[gains[0].argmax(axis=1)]
        odds, self.occupancies = self._over_histories(histories, gains)
        odds += self._exclusion(odds.max(axis=1))[:, None]
        #: ``[site, row]``: the log odds against vacuum, with the other sites as they are.
        self.log_odds = np.column_stack([np.zeros(len(odds)), odds])

    def marginals(self) -> Floats:
        """``[site, row]``: the log odds against vacuum, as the neighbours may change too."""
        at = self.at
        positions = at.blocks.sites.positions
        ranked = np.sort(self.log_odds, axis=1)
        costs = ranked[:, -1] - ranked[:, -2]
        curvatures = at.information.of_change(at.table.by_strength)
        # No neighbour repays a change by more than half of its curvature.
        near = np.flatnonzero(costs < _PLAUSIBLE + curvatures.max() / 2 / self.dispersions)
        near = near[coupling.pairs_within(positions[near], coupling.NEAR)]
        doubtful = np.flatnonzero(costs < _PLAUSIBLE / 2)
        far = doubtful[coupling.pairs_within(positions[doubtful], coupling.FAR)]
        apart = np.linalg.norm(positions[far[:, 0]] - positions[far[:, 1]], axis=1)
        pairs = np.vstack([near, far[apart > coupling.NEAR]])
        pairs = pairs[costs[pairs].sum(axis=1) < _PLAUSIBLE + curvatures.max() / 2]

        energies = self._energies(pairs)
        below = self.log_odds.max(axis=1, keepdims=True) - self.log_odds
        joint = below[pairs[:, 0], :, None] + below[pairs[:, 1], None] + energies
        both = (below[pairs[:, 0], :, None] > 0) & (below[pairs[:, 1], None] > 0)
        kept = ((joint < _PLAUSIBLE) & both).any(axis=(1, 2))
        odds = belief.log_marginals(self.log_odds, pairs[kept], energies[kept])
        if len(odds):
            odds = self._with_planes(odds)
        return np.asarray(odds - odds[:, :1])

    def _with_planes(self, odds: Floats) -> Floats:
        """The `odds` in the mean field of the distant sites' expected changes.

        Without it, all the doubtful sites of a plane would make up for the same residual at once.
        """
        at = self.at
        spectra = at.planes.of_amounts(at.table.species)
        own = at.planes.own(spectra)
        scales = np.sqrt(at.visibility / self.dispersions)[:, None]
        costs = np.zeros(odds.shape)
        for _ in range(_FIELD_ITERATIONS):
            amounts = belief.normalised(odds - costs)[:, 1:] * self.occupancies
            changes = scales * (amounts - at.weights)
            field = at.planes.coupled(spectra, changes) - np.einsum("ak,kl->al", changes, own)
            costs[:, 1:] += _FIELD_DAMPING * (scales * field * self.occupancies - costs[:, 1:])
        return odds - costs

    def _energies(self, pairs: NDArray[np.intp]) -> Floats:
        """``[pair, row, row]``: ΔᵢᵀKΔⱼ / φ, for the changes Δ that take two sites to those rows."""
        at = self.at
        information = at.information
        blocks = coupling.of_strengths(
            information, at.table.species, at.blocks.sites.positions, pairs
        )
        rows = np.eye(len(at.table.rows))[:, 1:]
        first, second = (
            np.sqrt(at.visibility / self.dispersions)[ends, None, None]
            * (rows * self.occupancies[ends, None] - at.weights[ends, None])
            for ends in pairs.T
        )
        return np.asarray(
            np.einsum("pkb,plb->pkl", np.einsum("pka,pab->pkb", first, blocks), second)
        )

    def _gains(self, histories: Floats) -> Floats:
        """``[history, site, species]``, with the Occam factors of the position and the width."""
        at = self.at
        information = at.information
        variation = at.blocks.variation
        shares = at.seen * information.shares / self.dispersions[:, None]
        # What multiplies a curvature: between a history and the present terms, and within one.
        mutual = np.einsum("hs,as->ha", histories, shares * self._softening[:, None])[..., None]
        sharpness = np.einsum("hs,as->ha", histories**2, shares)[..., None]
        own_part = sharpness * self._softening[:, None]

        def slopes(change: Floats) -> Floats:
            change = np.broadcast_to(change, (len(shares), *change.shape[1:]))
            by_sector = np.einsum("sat,akt->sak", at.evaluation.by_term_in_sector, change)
            here = np.einsum("hs,sak->hak", histories, by_sector / self.dispersions[:, None])
            return np.asarray(here - mutual * information.product(change, at.terms[:, None]))

        own = at.table.own
        wider = at.table.by_variance
        if variation.values.size:
            own = own + (variation.means - variation.values)[:, None, None] * wider
        curvatures = own_part * information.of_change(own)
        gains = -slopes(own) - curvatures / 2
        # The likelihood's peak in position is as sharp as the atom that the images show.
        amplitudes = np.clip(0.5 + gains / np.maximum(curvatures, 1e-30), 0.5, 2.0)
        if variation.values.size:
            prior = variation.variances[:, None]
            slope = slopes(wider) + own_part * information.product(own, wider)
            narrowing = 1 + prior * own_part * information.of_change(wider)
            gains += (prior * slope**2 / narrowing - np.log(narrowing)) / 2
        volumes = np.log(2 * np.pi * information.position_variances(at.table.species)).sum(axis=1)
        return np.asarray(gains + (volumes - 3 * np.log(sharpness * amplitudes)) / 2)

    def _over_histories(self, histories: Floats, gains: Floats) -> tuple[Floats, Floats]:
        """The odds summed over the histories, and the expected occupancy, ``[site, species]``."""
        at = self.at
        best = gains.max(axis=2)
        members = (best[0] > 0) | (best.max(axis=0) > _SURE)
        members &= ~self.in_film
        priors = occupancy.log_priors(best, members, burial_classes(self.density, members))
        gains = gains + priors[..., None]
        gains[1:, self.in_film[:, None] | at.species.in_film] = -np.inf
        peaks = gains.max(axis=0)
        odds = np.exp(gains - peaks)
        totals = odds.sum(axis=0)
        amounts = np.einsum("h,hak->ak", histories @ at.information.shares, odds)
        return peaks + np.log(totals), amounts / totals

    def _lone_density(self) -> float:
        model = self.at.likelihood.model
        _, ny, nx = model.slice_shape
        return float(_LONE_ATOMS / (ny * nx**2 * model.sampling**3))

    def _exclusion(self, existence: Floats) -> Floats:
        """``[site]``: the log odds that follow from atoms not overlapping.

        A site loses by lying closer to a surer atom than sure atoms come. The short side of their
        distances to the nearest neighbour is taken for a normal tail, through its quantiles at two
        standard deviations and at one. Every site gains ρv, as atoms that each bar a volume v
        leave only exp(-ρv) of the room for one more.
        """
        from scipy.spatial import KDTree

        positions = self.at.blocks.sites.positions
        penalties = np.zeros(len(positions))
        sure = positions[(existence > _SURE) & ~self.in_film]
        if len(sure) < _ENOUGH:
            return penalties
        sample = sure[:: -(-len(sure) // 5000)]
        nearest = KDTree(sure, balanced_tree=False).query(sample, 2)[0][:, 1]
        edge, shoulder = np.quantile(nearest, [0.023, 0.159])
        sites = np.flatnonzero((existence > -_SURE) & ~self.in_film)
        pairs = sites[coupling.pairs_within(positions[sites], edge)]
        pairs = pairs[existence[pairs].max(axis=1) > 0]
        distances = np.linalg.norm(positions[pairs[:, 0]] - positions[pairs[:, 1]], axis=1)
        deviations = 2 + (edge - distances) / max(shoulder - edge, _LEAST_TAIL)
        weaker = pairs[np.arange(len(pairs)), existence[pairs].argmin(axis=1)]
        np.maximum.at(penalties, weaker, np.minimum((deviations**2 - 4) / 2, _MOST_OVERLAP))
        crowding = self.density * 4 / 3 * np.pi * shoulder**3 * ~self.in_film
        return np.asarray(np.minimum(crowding, _MOST_CROWDING) - penalties)


def likeliest(log_odds: Floats) -> NDArray[np.intp]:
    """``[site]``: vacuum if that is likelier than not, and otherwise the likeliest species."""
    empty = belief.normalised(log_odds)[:, 0] > 0.5
    return np.where(empty, 0, 1 + log_odds[:, 1:].argmax(axis=1))
