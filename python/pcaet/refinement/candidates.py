"""New sites, from the residual."""

from dataclasses import replace

import numpy as np

from .._cpu import difference_of_gaussians, local_maxima
from ..runtime.arrays import Floats
from .estimate import Estimate

#: Two sites closer than this, in Å, are one atom. The shortest bonds are a little longer.
MIN_DISTANCE = 0.8
#: The residual's peaks are tried as atoms from this many standard deviations up.
MIN_SNR = 3.5
_LONE_DISTANCE = 5.0  # Å from all atoms
_FILTER_WIDTHS = (0.2, 1.0)  # Å: about the core of an atom, less its surroundings


def candidates(at: Estimate, known: Floats, threads: int) -> Floats:
    """The positions at which the residual's map shows an atom that `known` lacks.

    As with a crystallographer's difference map, they are the peaks of the back-projected residual,
    here after a difference of Gaussians that is about the matched filter of an atom.
    """
    from scipy.spatial import KDTree

    residual = (at if at.with_map else replace(at, with_map=True)).sums.residual_map
    assert residual is not None
    grid = at.likelihood.model.grid
    filtered = np.empty_like(residual)
    inner, outer = np.divide(_FILTER_WIDTHS, grid.sampling)
    difference_of_gaussians(residual, inner, outer, filtered, threads)
    noise = float(filtered[tuple(slice(n // 4, n - n // 4, 3) for n in residual.shape)].std())
    found = np.sort(local_maxima(filtered, MIN_SNR * noise, threads))
    peaks = np.unravel_index(found, residual.shape)
    offsets = np.transpose(peaks) - (np.array(residual.shape) - 1) / 2
    positions = grid.centre + grid.sampling * offsets[:, ::-1]
    distances = KDTree(known, balanced_tree=False).query(positions)[0]
    # A lone peak must exceed √(2 log n), the highest of n values of noise. A
    # substrate may be anywhere.
    strong = filtered[peaks] > np.sqrt(2 * np.log(filtered.size)) * noise
    wanted = (distances < _LONE_DISTANCE) | strong | at.scene.species.has_film
    # Where pixels weigh more, the noise grows as their weights do.
    wanted &= filtered[peaks] > noise * MIN_SNR * np.sqrt(at.seen_at(positions).sum(axis=1))
    return np.asarray(positions[wanted & (distances > MIN_DISTANCE)])
