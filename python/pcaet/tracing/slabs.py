"""A volume that is read in slabs along z, and how thick a slab the memory allows."""

from __future__ import annotations

import math
import mmap
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..runtime import checks, memory
from ..runtime.cpu import contiguous
from .background import Background

# Voxels in one call of a filter. More waste less on the overlap; fewer answer Ctrl-C sooner.
_PIECE = 1 << 25
_THIN, _THINNEST = 32, 8  # planes: wanted in a slab, and accepted to save memory
# Bytes for each voxel that the lists of peaks and blobs take, for a specimen in a noisy vacuum.
_LISTS = 1.5


class Slab(NamedTuple):
    """The planes from `start` to `stop`, and with their overlap those from `low` to `high`."""

    low: int
    start: int
    stop: int
    high: int


class Volume:
    """A checked ``[z, y, x]`` array, or anything else with a shape that can be sliced."""

    def __init__(self, name: str, source: Any) -> None:
        self._name = name
        sliceable = hasattr(source, "__getitem__") and len(getattr(source, "shape", ())) == 3
        if not sliceable or 0 in source.shape:
            source = checks.real_array(name, source, "z, y, x")
        self._source = source
        self.shape = tuple(int(size) for size in source.shape)
        self._plane = self.shape[1] * self.shape[2]
        self._checked = np.zeros(self.shape[0], bool)
        self._background: Background | None = None
        #: The most planes that are worked on at a time.
        self.slab = self.shape[0]

    @property
    def piece(self) -> int:
        """The most planes that are filtered at a time."""
        return min(self.slab, max(_PIECE // self._plane, _THIN))

    def slabs(self, planes: int, overlap: int) -> list[Slab]:
        """Even slabs of at most so many `planes` that cover the volume."""
        depth = self.shape[0]
        count = -(-depth // planes)
        ends = [(depth * n // count, depth * (n + 1) // count) for n in range(count)]
        return [Slab(max(a - overlap, 0), a, b, min(b + overlap, depth)) for a, b in ends]

    def read(self, low: int, high: int) -> NDArray[np.float32]:
        """Those planes as contiguous float32, without a copy if they are held so."""
        self._drop_mapped_pages()
        planes = checks.host_array(self._name, self._source[low:high])
        checks.array_form(self._name, planes, "z, y, x")
        planes = contiguous(planes, np.float32)
        if not self._checked[low:high].all():
            checks.real_array(self._name, planes)
            self._checked[low:high] = True
        return planes if self._background is None else self._background.removed(planes, low)

    def at(self, voxels: NDArray[np.intp]) -> NDArray[np.float64]:
        """The values at indices ``[..., (z, y, x)]``."""
        z, y, x = np.moveaxis(voxels, -1, 0)
        values = np.empty(z.shape)
        for slab in self.slabs(self.piece, 0):
            if (own := (z >= slab.start) & (z < slab.stop)).any():
                values[own] = self.read(slab.start, slab.stop)[z[own] - slab.start, y[own], x[own]]
        return values

    def remove_background(self, block: int) -> None:
        """From now on, subtract any level that changes only slowly over so many voxels."""
        self._background = Background.of(self.read, self.shape, block)
        if self._background is not None and self.slab == self.shape[0]:
            what = f"{self._name} less its background"
            cure = f"give a {checks.option('slab')}"
            memory.require(self.whole_memory(0) + 4 * math.prod(self.shape), what, cure)
            self._source = self.read(0, self.shape[0])
            self._background = None

    def whole_memory(self, overlap: int) -> float:
        """The bytes that tracing the whole volume adds at its peak."""
        depth = self.shape[0]
        filtered = max(slab.high - slab.low for slab in self.slabs(self.piece, overlap))
        copies = 1 if self._is_ready() and not isinstance(self._source, np.memmap) else 2
        return self._plane * (4 * (copies * depth + filtered) + _LISTS * depth)

    def plan(self, slab: int | None, overlap: int) -> None:
        """Work in slabs of so many planes; by default on the whole, if it fits in memory."""
        depth = self.shape[0]
        # The planes as float32, their residual, that filtered, and the planes as stored.
        plane_bytes = self._plane * (12 + self._extra_bytes())
        cure = "free some, or crop the volume" if slab is None else "give a smaller slab"
        if slab is not None:
            slab = checks.integer("slab", slab)
        elif self.whole_memory(overlap) <= (room := memory.available()):
            slab = depth
        else:
            spare = max(room - _LISTS * self._plane * depth, room / 4)
            slab = min(max(int(0.8 * spare / plane_bytes) - 2 * overlap, _THINNEST), self.piece)
        self.slab = min(slab, depth)
        if self.slab < depth:
            need: float = plane_bytes * min(self.slab + 2 * overlap, depth)
        else:
            need = self.whole_memory(overlap)
        memory.require(need, f"a slab of {self.slab} planes", cure)
        if self.slab == depth and not self._is_ready():
            whole = np.empty(self.shape, np.float32)
            for part in self.slabs(math.ceil(self.piece / 2), 0):
                whole[part.start : part.stop] = self.read(part.start, part.stop)
            self._drop_mapped_pages()
            self._source = whole

    def _is_ready(self) -> bool:
        source = self._source
        return (
            isinstance(source, np.ndarray) and source.dtype == "=f4" and source.flags.c_contiguous
        )

    def _extra_bytes(self) -> int:
        dtype = getattr(self._source, "dtype", None)
        return 0 if dtype == "=f4" else int(getattr(dtype, "itemsize", 8))

    def _drop_mapped_pages(self) -> None:
        """What was read of a memory map would otherwise count as the process's own memory."""
        base = self._source
        in_use = self.slab == self.shape[0] and self._is_ready()
        if isinstance(base, np.memmap) and base.mode in ("r", "r+") and not in_use:
            while isinstance(base, np.ndarray):
                base = base.base
            if isinstance(base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
                base.madvise(mmap.MADV_DONTNEED)
