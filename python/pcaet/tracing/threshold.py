"""The intensity that tells the peaks of atoms from the peaks of noise."""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Floats
from .histogram import NO_PEAKS, Populations, populations

# Peaks under this part of the strongest are taken for the imperfect shape of their neighbours.
_FAINTEST = 0.05
# Fewer peaks than this make no histogram, and show that there is next to no noise.
FEWEST = 40
# Populations that leave fewer mistakes than this for each atom have a gap between them.
_GAP = 0.005
# Å: a peak's surroundings are 3 × 3 × 3 such cells, which hold two shells of a solid.
_CELL = 2.5
# Atoms in 1 Å³ that no solid reaches: diamond has 0.18. Metals, oxides and their glasses stay under
# half of it: corundum has 0.12.
_DENSEST = 0.25
# A specimen's core is clean if at most this part of its peaks is under half the typical one. That
# is so for atoms up to a relative width of 0.5, and not for the tail that noise leaves.
_CLEAN = 0.15
# It stands out if its median peak is this many times that of all the peaks. Even noise gives 1.1.
_STANDS_OUT = 1.25


class Thresholds(NamedTuple):
    """The intensity above which a peak is `likely` an atom, and above which it `surely` is.

    `doubt` says why the peaks do not look like atoms, if so; both cuts then lie beyond the noise.
    `gap` says whether hardly any peak lies near the cut, `mixed` that the histogram has several
    species, and `by_core_alone` that nothing but a bright core speaks for atoms.
    """

    likely: float
    surely: float
    doubt: str | None = None
    gap: bool = True
    mixed: bool = False
    by_core_alone: bool = False


def half_typical(values: Floats) -> float:
    """Half the median of the intensities above it, found downwards from the strongest.

    That is the least-squares choice between no atom and a typical one.
    """
    cut = float(np.quantile(values, 0.99, method="higher")) / 2
    for _ in range(30):
        cut = float(np.median(values[values > cut])) / 2
    return cut


def _least_cost(found: Populations, miss_cost: Floats | float) -> float:
    """The cut of least ``false sites + Σ miss_cost``; the middle one, if a gap makes many alike."""
    missed = miss_cost * found.atoms
    cost = np.cumsum(found.noise[::-1])[::-1] + np.cumsum(missed) - missed
    return float(found.lower_edges[cost < cost.min() + NO_PEAKS].mean())


def _cut(found: Populations) -> float:
    """Where atoms begin, for a faintest species of mean intensity μ.

    A peak that is likelier an atom than noise is kept. So is a doubtful one of intensity I above
    μ / 2, if that leaves the smaller expected squared error: a missed atom leaves μ² unexplained
    and a false site adds I², so a miss costs ``(μ / I)²`` false sites.
    """
    mean = found.means.min()
    fewest_mistakes = _least_cost(found, 1.0)
    least_error = _least_cost(found, np.maximum(mean / found.lower_edges, 1) ** 2)
    return min(fewest_mistakes, max(least_error, mean / 2))


def thresholds(values: Floats, lightest: float) -> Thresholds:
    """Split peak intensities by their histogram.

    The `lightest` species has about that part of the brightest's intensity, and 1 if it is alone.
    """
    if len(values) == 0:
        return Thresholds(np.inf, np.inf, "the volume has no peaks that could be atoms")
    # A few heavy atoms, beyond a gap, must not hide a specimen that lies below them.
    ranked = np.sort(values)[::-1]
    gaps = np.flatnonzero(ranked[:-1] > 1.3 * ranked[1:]) + 1
    few = gaps[gaps < FEWEST].max(initial=0) * (len(values) > 2 * FEWEST)
    if few:
        rest = thresholds(ranked[few:], lightest)
        if not rest.doubt:
            return rest
        if (half := ranked[few - 1] / 2) > ranked[few]:  # no tail of noise has such a gap
            return Thresholds(half, half)
    faintest = min(_FAINTEST, lightest / 8)  # the noise below the lightest species must show
    values = values[values > faintest * values.max() / 4]
    top = float(np.quantile(values, 0.999, method="higher"))
    # Noise of any strength leaves a good share of peaks under half the strongest.
    if np.sum(values >= faintest * top) < FEWEST or np.quantile(values, 0.02) > top / 2:
        least = max(min(np.quantile(values, 0.02), lightest * top) / 2, 2 * faintest * top)
        return Thresholds(least, least)

    found = populations(values / top, faintest, lightest)
    clear = np.cumsum(found.noise[::-1])[::-1] < NO_PEAKS
    surely = found.lower_edges[np.argmax(clear)] if clear.any() else np.inf
    if len(found.means):
        likely = _cut(found)
        mistakes = np.where(found.lower_edges < likely, found.atoms, found.noise).sum()
        surely = max(likely, min(surely, found.means.min()))
        gap = mistakes < _GAP * found.atoms.sum()
        return Thresholds(top * likely, top * surely, gap=gap, mixed=len(found.means) > 1)
    return Thresholds(
        top * surely, top * surely, "no group of peaks stands apart from the noise", gap=False
    )


def _around(positions: Floats, weights: Floats) -> Floats:
    """For each peak, the sum of the other peaks' weights in its surroundings."""
    from scipy.ndimage import uniform_filter

    cells = ((positions - positions.min(axis=0)) / _CELL).astype(np.intp)
    shape = cells.max(axis=0) + 1
    indices = np.ravel_multi_index(tuple(cells.T), shape)
    sums = np.bincount(indices, weights, shape.prod()).reshape(shape)
    return np.asarray(27 * uniform_filter(sums, 3, mode="constant").ravel()[indices] - weights)


def thresholds_in_space(positions: Floats, values: Floats, lightest: float) -> Thresholds:
    """`thresholds`, with what the peaks' `positions` in Å add.

    In a measured volume atoms fade towards the surface and into streaks, and the histogram is flat.
    The *core*, the peaks with the strongest neighbours, still shows the typical atom. A peak's own
    intensity has no part in that choice, so the core of noise is like the rest of it.
    """
    found = thresholds(values, lightest)
    if len(values) < FEWEST:
        return found
    # A support film's peaks can hide a light species, so the cut goes below that one's expected
    # intensity. This is scaled from `surely`, which is capped at the heavy atoms' mean.
    bulk, place = np.median(values), lightest * found.surely
    if not (found.gap or found.mixed or found.doubt) and bulk < place < found.likely:
        found = found._replace(likely=max(2 / 3 * place, bulk))
    power = _around(positions, values**2)
    core = power >= np.quantile(power, 0.99) / 2
    half = half_typical(values[core])
    least = half * 2 * lightest / (1 + lightest)
    cut = least if found.doubt else found.likely
    density = np.median(_around(positions, (values > cut).astype(float))[core]) / (3 * _CELL) ** 3
    if density > _DENSEST:
        beyond = found.surely if found.doubt else np.inf
        return Thresholds(beyond, beyond, "its peaks stand closer than the atoms of any solid")
    if found.gap or np.sum(core) < FEWEST or np.mean(values[core] < half) > _CLEAN:
        return found
    if found.mixed:
        least = min(least, found.likely)  # the core may hold only the heaviest species
    if found.doubt is None:
        return Thresholds(least, 2 * least, gap=False, mixed=found.mixed)
    if density < _DENSEST / 2 and np.median(values[core]) > _STANDS_OUT * bulk:
        return Thresholds(least, 2 * least, gap=False, by_core_alone=True)
    return found
