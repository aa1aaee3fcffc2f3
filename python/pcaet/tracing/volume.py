"""A volume that is read in slabs along z, as thick as the memory allows."""

from __future__ import annotations

import copy
import itertools
import math
from typing import Any

import numpy as np

from ..runtime import checks, memory
from ..runtime.arrays import Floats, Indices
from ..runtime.backend import contiguous
from .background import Planes, Reader, without_background

# Larger slabs waste less on their overlap; smaller ones take less memory, and answer Ctrl-C sooner.
_SLAB_VOXELS = 1 << 25
# Bytes for each voxel that the lists of blobs take, for a specimen in a noisy vacuum.
_LISTS = 1.5


class Volume:
    """A ``[z, y, x]`` array, or anything else with a shape that can be sliced.

    It is worked on in slabs of `slab` planes. By default they are as thick as the memory allows
    with an `overlap`, and the volume is read only once if it fits. Any level that changes only
    slowly over `block` voxels is subtracted.

    Attributes
    ----------
    read
        Gives the planes from one z up to another, as contiguous float32.
    slabs
        The first plane of each slab, and the one after its last.
    """

    def __init__(self, source: Any, slab: int | None, overlap: int, block: int) -> None:
        shape = getattr(source, "shape", ())
        if not hasattr(source, "__getitem__") or len(shape) != 3 or 0 in shape:
            source = checks.real_array("potential", source, "z, y, x")
        self.shape = depth, ny, nx = tuple(map(int, source.shape))

        def need(planes: int) -> float:
            """Bytes for a slab, its residual, the filtered residual, and the lists of blobs."""
            return ny * nx * (12 * min(planes + 2 * overlap, depth) + _LISTS * depth)

        room = memory.available()
        self._fits = slab is None and need(depth) <= room
        if slab is None:
            slab = max(_SLAB_VOXELS // (ny * nx), 8 * overlap)
            while need(slab) > room and slab > 2 * overlap:
                slab //= 2
        slab = checks.integer("slab", slab)
        cure = f"free some, crop the volume, or give a smaller {checks.option('slab')}"
        memory.require(need(slab), f"a slab of {slab} planes", cure)
        ends = np.linspace(0, depth, math.ceil(depth / slab) + 1, dtype=int)
        self.slabs = list(itertools.pairwise(ends.tolist()))

        def read(low: int, high: int) -> Planes:
            planes = checks.real_array("potential", source[low:high], "z, y, x")
            return contiguous(planes, np.float32)

        self.read = self._held(without_background(self._held(read), self.shape, block))

    def smoothed(self, width: float) -> Volume:
        """Under a Gaussian of so many voxels rms."""
        from scipy.ndimage import gaussian_filter

        def read(low: int, high: int) -> Planes:
            first = max(low - reach, 0)
            planes = self.read(first, min(high + reach, self.shape[0]))
            return np.asarray(
                gaussian_filter(planes, width, radius=reach)[low - first : high - first]
            )

        reach = math.ceil(3 * width)
        other = copy.copy(self)
        other.read = self._held(read)
        return other

    def _held(self, reader: Reader) -> Reader:
        """The same planes, which are read only once if the volume fits in memory."""
        if not self._fits:
            return reader
        whole = reader(0, self.shape[0])
        return lambda low, high: whole[low:high]

    def at(self, voxels: Indices) -> Floats:
        """The values at indices ``[..., (z, y, x)]``."""
        z, y, x = np.moveaxis(voxels, -1, 0)
        values = np.empty(z.shape)
        for start, stop in self.slabs:
            own = (z >= start) & (z < stop)
            values[own] = self.read(start, stop)[z[own] - start, y[own], x[own]]
        return values
