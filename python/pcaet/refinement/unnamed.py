"""Whether the sites show an element that was not named.

The sites are a mixture of all that the named elements can look like, and of other elements. The
test is the likelihood ratio of that mixture to the one without the others.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..physics import scattering
from ..runtime.arrays import Floats, Indices
from . import belief, occupancy
from .candidates import candidates
from .decisions import SURE, Posterior
from .species import ALIKE

# Elements some 10% apart in contrast.
_ELEMENTS = np.array([3, 4, 5, 6, 8, 11, 13, 14, 16, 18, 20, 26, 32, 36, 41, 47, 54, 74, 82, 92])
# In Å: the rms widths that vibration and an undeclared blur can give an atom.
_WIDTHS = np.array([0.05, 0.1, 0.15, 0.2, 0.25])
# The part of the atoms, and of the images' signal, that is too small to blame on an element.
_NEGLIGIBLE = 0.01


class Unnamed(NamedTuple):
    """About which atomic number, and how many sites show it."""

    number: int
    sites: int


def unnamed_element(posterior: Posterior, left: float, threads: int) -> Unnamed | None:
    """The commonest element that the named ones cannot account for, if there is one.

    `left` is the part of the images' signal that the atoms do not explain.
    """
    at, information = posterior.at, posterior.information
    basis, species = at.likelihood.model.basis, at.scene.species
    basis = replace(basis, interaction=basis.interaction * at.scene.diffuse)
    named = species.numbers[~species.of_substrate]
    fitted = at.coefficients.species[~species.of_substrate]
    slopes, seen, states = _slopes(posterior, left, threads)
    if not len(states):
        return None
    if not at.scene.has_scale:
        shown, seen = -slopes.sum(axis=0) @ fitted[-1], seen.sum(axis=1)
        # An empty site that stands out from the noise is counted with the faintest element.
        clear = shown > SURE * np.sqrt(seen * information.of_change(fitted[-1]))
        numbers = np.append(named[0], species.numbers)[states]
        return in_projections(*(part[clear | (states > 0)] for part in (shown / seen, numbers)))

    def gains(kinds: Floats, pattern: Floats | float = 1.0) -> Floats:
        """``[site, kind]``: the log likelihood over vacuum's, as in `Posterior`."""
        shown = np.broadcast_to(pattern, len(slopes))
        curvatures = np.outer(seen @ shown**2, information.of_change(kinds))
        return np.asarray(-np.tensordot(shown, slopes, 1) @ kinds.T - curvatures / 2)

    def elements(numbers: NDArray[np.int64], widths: Floats) -> Floats:
        return basis.coefficients(np.repeat(numbers, len(widths)), np.tile(widths, len(numbers)))[0]

    logs = [np.log([scattering.contrast(z) for z in numbers]) for numbers in (_ELEMENTS, named)]
    others = _ELEMENTS[np.abs(np.subtract.outer(*logs)).min(axis=1) > np.log(ALIKE)]
    if not len(others):
        return None
    _, half, *leaving = occupancy.patterns(len(slopes))
    parts = [gains(elements(named, _WIDTHS)), *(gains(fitted, pattern) for pattern in leaving)]
    # Atoms that are half there must be rare, as that is just what a lighter element looks like.
    known = np.hstack(
        [*parts, gains(fitted, half) + np.log(_NEGLIGIBLE), SURE * (states[:, None] == 0)]
    )
    unknown = gains(elements(others, _WIDTHS[:-1]))
    (_, without), (shares, evidence) = (
        belief.mixture(part, np.full(part.shape[1], 0.01), 4 * belief.SWEEPS)
        for part in (known, np.hstack([unknown, known]))
    )
    if evidence - without < SURE * (2 + _NEGLIGIBLE * len(states)):
        return None
    sites = len(states) * shares[: unknown.shape[1]].reshape(len(others), -1).sum(axis=1)
    return Unnamed(int(others[sites.argmax()]), max(int(sites.sum()), 1))


def in_projections(brightness: Floats, numbers: NDArray[np.int64]) -> Unnamed | None:
    """With only ratios, the sign is that the sites of one element fall into two distinct groups.

    They are split by Otsu's method. The brighter group keeps the name, unless it is a small one.
    """
    for number in np.unique(numbers):
        values = np.sort(brightness[numbers == number])
        below = np.arange(1, len(values))
        between = np.cumsum(values - values.mean())[:-1] ** 2 / (below * below[::-1])
        if not between.any():
            continue
        other, named = np.split(values, [between.argmax() + 1])
        if (named.mean() - other.mean()) ** 2 < 16 * (values.var() - between.max()):
            continue
        if len(named) < len(other) / 10:
            other, named = named, other
        if other.mean() < 2 * other.std():  # Empty sites would give that.
            continue
        ratio = max(other.mean() / named.mean(), _NEGLIGIBLE)
        # Two atoms in one site, or a false site, are no element.
        few = len(other) < 4 + _NEGLIGIBLE * len(brightness)
        if ratio > 2 * ALIKE or (not few and abs(np.log(ratio)) > np.log(ALIKE)):
            guess = round(number * ratio ** (1 / scattering.Z_EXPONENT))
            if guess <= _ELEMENTS[-1] * ALIKE:  # or no element is so bright
                return Unnamed(int(np.clip(guess, *_ELEMENTS[[0, -1]])), len(other))
    return None


def _slopes(posterior: Posterior, left: float, threads: int) -> tuple[Floats, Floats, Indices]:
    """The gradients ``[sector, site, term]`` at vacuum, and what each sector has seen, both over φ.

    Also the sites' states. They are the specimen's that stay in view. If much is unexplained, the
    residual's peaks join them with the state 0, as the fit drops any atom under half the faintest.
    """
    at, information = posterior.at, posterior.information
    scene, terms, by_term = at.scene, at.coefficients.terms, at.sums.by_term
    positions, dispersions, own = scene.positions, posterior.dispersions, ~posterior.in_substrate
    if left > _NEGLIGIBLE and not scene.species.has_film:
        peaks = candidates(posterior, positions, threads)
        positions = np.vstack([positions, peaks])
        terms = np.pad(terms, [(0, len(peaks)), (0, 0)])
        by_term = at.by_term_with(peaks)
        dispersions = np.append(dispersions, np.full(len(peaks), np.median(dispersions)))
        own = np.append(own, np.ones(len(peaks), bool))
    seen = at.seen_at(positions)
    own &= information.is_inner(positions)
    curved = information.product(terms[:, None], np.eye(terms.shape[1]))
    slopes = (by_term - seen.T[..., None] * curved) / dispersions[:, None]
    states = np.pad(scene.states, (0, len(own) - len(scene.states)))
    return slopes[:, own], (seen / dispersions[:, None])[own], states[own]
