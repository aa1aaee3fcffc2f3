"""New sites, from the residual."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..physics.geometry import Floats
from ..runtime.cpu import module as kernels
from .coupling import pairs_within
from .estimate import Estimate

#: Two sites closer than this, in Å, are one atom. The shortest bonds are a little longer.
MIN_DISTANCE = 0.8
# The residual's peaks are tried as atoms from this many standard deviations up.
_MIN_SNR = 3.5
# Farther than this from all atoms, in Å, only a peak that noise could not make is worth a try.
_LONE_DISTANCE = 5.0
_MIN_LONE_SNR = 1.6 * _MIN_SNR
# Nor is a peak tried that is less than this part of what the faintest species would give.
_MIN_HEIGHT = 0.3
_FILTER_WIDTHS = (0.2, 1.0)  # Å: about the core of an atom, less its surroundings


def suppressed(positions: Floats, scores: Floats, distance: float) -> NDArray[np.bool_]:
    """Non-maximum suppression: the sites that lie within `distance` of one with a higher score."""
    first, second = pairs_within(positions, distance).T
    losers = np.zeros(len(positions), bool)
    losers[np.where(scores[first] < scores[second], first, second)] = True
    return losers


def candidates(at: Estimate, known: Floats, threads: int) -> Floats:
    """The positions at which the residual shows an atom that `known` lacks.

    As with a crystallographer's difference map, they are the peaks of the back-projected residual,
    here after a difference of Gaussians that is about the matched filter of an atom.
    """
    from scipy.spatial import KDTree

    residual = at.evaluation.residual_map
    assert residual is not None
    sampling = at.likelihood.model.sampling
    filtered = np.empty_like(residual)
    inner, outer = (width / sampling for width in _FILTER_WIDTHS)
    kernels.difference_of_gaussians(residual, inner, outer, filtered, threads)
    noise = float(filtered[tuple(slice(n // 4, n - n // 4, 3) for n in residual.shape)].std())
    # The signal-to-noise ratio of a whole atom of the faintest species is √(cᵀFc / φ).
    faintest = float(np.sqrt(at.information.of_change(at.table.species[0]) / at.dispersion))
    peaks = kernels.local_maxima(filtered, max(_MIN_SNR, _MIN_HEIGHT * faintest) * noise, threads)
    peaks = peaks[np.argsort(-filtered.reshape(-1)[peaks], kind="stable")]
    centre = (np.array(residual.shape) - 1) / 2
    positions = (np.transpose(np.unravel_index(peaks, residual.shape)) - centre)[:, ::-1] * sampling
    positions += at.likelihood.model.grid.centre
    distances = KDTree(known, balanced_tree=False).query(positions)[0]
    strong = filtered.reshape(-1)[peaks] > _MIN_LONE_SNR * noise
    strong |= at.blocks.widths.species.in_film.any()
    chosen = (distances > MIN_DISTANCE) & ((distances < _LONE_DISTANCE) | strong)
    return np.asarray(positions[chosen])
