"""Sums over the sites around each site, with a Gaussian weight."""

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Flags, Floats

# In Å. The weight's rms width takes in a few dozen atoms, and so shows no shell of neighbours.
_WIDTH = 2.4
_CELL = 1.6


class Neighbourhood:
    """Sites on a coarse grid, on which a sum over neighbours is a convolution."""

    def __init__(self, positions: Floats) -> None:
        cells = np.floor(positions / _CELL).astype(np.intp)
        cells -= cells.min(axis=0, initial=0)
        self._shape = tuple(cells.max(axis=0, initial=0) + 1)
        self._cells = np.ravel_multi_index(cells.T, self._shape)

    def density(self, values: Floats | Flags) -> Floats:
        """``[site]``: the other sites' `values` in each Å³ around it."""
        grid = np.bincount(self._cells, values, np.prod(self._shape)).reshape(self._shape)
        own = _smoothed(np.ones((1, 1, 1))).item() * values
        return np.asarray(np.maximum(_smoothed(grid).ravel()[self._cells] - own, 0) / _CELL**3)


def _smoothed(grid: NDArray[np.generic]) -> Floats:
    from scipy.ndimage import gaussian_filter

    return np.asarray(gaussian_filter(grid, _WIDTH / _CELL, mode="constant"))
