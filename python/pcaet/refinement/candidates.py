"""New sites, from the residual."""

from dataclasses import replace

import numpy as np

from .._cpu import difference_of_gaussians, local_maxima
from ..runtime.arrays import Floats
from .decisions import Posterior

#: Two sites closer than this, in Å, are one atom. The shortest bonds are a little longer.
MIN_DISTANCE = 0.8
#: The residual's peaks are tried as atoms from this many standard deviations up.
MIN_SNR = 3.5
# Of an atom. Where the noise is learnt, the model's own small errors stand out of it too.
_FAINTEST = 0.2
_LONE_DISTANCE = 5.0  # Å from all atoms
_FILTER_WIDTHS = (0.2, 1.0)  # Å: about the core of an atom, less its surroundings


def candidates(posterior: Posterior, known: Floats, threads: int) -> Floats:
    """The positions at which the residual's map shows an atom that `known` lacks.

    As with a crystallographer's difference map, they are the peaks of the back-projected residual,
    here after a difference of Gaussians that is about the matched filter of an atom.
    """
    from scipy.spatial import KDTree

    at = posterior.at
    least = MIN_SNR if at.scene.has_scale else MIN_SNR - 1
    residual = (at if at.with_map else replace(at, with_map=True)).sums.residual_map
    assert residual is not None
    grid = at.likelihood.model.grid
    filtered = np.empty_like(residual)
    inner, outer = np.divide(_FILTER_WIDTHS, grid.sampling)
    difference_of_gaussians(residual, inner, outer, filtered, threads)
    noise = float(filtered[tuple(slice(n // 4, n - n // 4, 3) for n in residual.shape)].std())
    found = np.sort(local_maxima(filtered, least * noise, threads))
    peaks = np.unravel_index(found, residual.shape)
    offsets = np.transpose(peaks) - (np.array(residual.shape) - 1) / 2
    positions = grid.centre + grid.sampling * offsets[:, ::-1]
    distances = KDTree(known, balanced_tree=False).query(positions)[0]
    # A lone peak must exceed √(2 log n), the highest of n values of noise. A
    # substrate may be anywhere.
    strong = filtered[peaks] > np.sqrt(2 * np.log(filtered.size)) * noise
    wanted = (distances < _LONE_DISTANCE) | strong | at.scene.species.has_film
    # Where pixels weigh more, the noise grows as their weights do.
    seen = at.seen_at(positions).sum(axis=1)
    heights = filtered[peaks] / noise / np.sqrt(seen)
    wanted &= (heights > least) & (distances > MIN_DISTANCE)
    positions, seen, heights = positions[wanted], seen[wanted], heights[wanted]
    if at.scene.has_scale:
        return np.asarray(positions)
    # In projections, a film and the missing atoms themselves pass for the map's noise. So lower
    # peaks are tried too, by the score test of an atom there.
    faintest = at.coefficients.by_strength[0]
    shown = -at.by_term_with(positions)[:, len(at.scene.positions) :].sum(axis=0) @ faintest
    curvatures = seen * posterior.information.of_change(faintest)
    scores = shown / np.sqrt(curvatures * np.median(posterior.dispersions))
    clear = np.maximum(heights, scores) > MIN_SNR
    return np.asarray(positions[clear & (shown > _FAINTEST * curvatures)])
