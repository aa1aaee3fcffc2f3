"""What everything above the kernels knows of a device."""

from __future__ import annotations

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from .._cpu import LANES as LANES
from . import memory
from .arrays import Values

if TYPE_CHECKING:
    from .._kernels import Kernels, Multislice

#: The kernels' multislice plan, which owns its workspace.
Plan: TypeAlias = "Multislice"
#: A C-contiguous array in a back end's memory. Only reshaping and slicing of the first axis are
#: asked of it; all arithmetic goes through the kernels.
Array: TypeAlias = Any

_CACHE_LINE = 4 * LANES  # bytes: a vector fills one


def blocks(rows: int) -> int:
    """The blocks of a packed stack that so many rows of y take."""
    return -(-rows // LANES)


def packed_size(shape: tuple[int, ...]) -> int:
    """The floats in a packed stack of a shape ``(z, y, x)``."""
    nz, ny, nx = shape
    return blocks(ny) * nz * nx * LANES


def contiguous(array: Any, dtype: DTypeLike) -> Values:
    """A host array as aligned, C-contiguous `dtype`, copied only if it is not."""
    if type(array) is np.ndarray and array.dtype == dtype and array.flags.carray:
        return array
    with np.errstate(over="ignore"):  # becomes infinity, which the callers refuse
        return np.require(array, dtype, ["C", "A", "E"])


class Packed(NamedTuple):
    """A stack ``[z, y, x]`` stored as ``[y // 16, z, x, y % 16]``, with zeros beyond `ny`."""

    data: Array
    ny: int

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.data.shape[1], self.ny, self.data.shape[2]

    @staticmethod
    def within(memory: Array, shape: tuple[int, ...], start: int = 0) -> Packed:
        """A stack on an array's floats from `start` on, with undefined contents."""
        nz, ny, nx = shape
        floats = memory.reshape(-1)[start : start + packed_size(shape)]
        return Packed(floats.reshape(blocks(ny), nz, nx, LANES), ny)


class Backend:
    """A device's memory and its kernels, which ``csrc/common/backend.hpp`` describes.

    The memory here is the host's. A device with its own overrides the methods that touch it.
    """

    name: str
    kernels: Kernels
    #: Equal for two back ends if a plan made by one serves the other too.
    key: Hashable

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        """An uninitialised array."""
        raw = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _CACHE_LINE, np.uint8)
        return np.ndarray(shape, dtype, raw, -raw.ctypes.data % _CACHE_LINE)

    def asarray(self, array: Any, dtype: DTypeLike = np.float32) -> Array:
        """`array`, from the host or this device, copied only if its type or layout needs it."""
        return contiguous(array, dtype)

    def to_host(self, array: Values) -> Values:
        """`array` in numpy, once the device has finished it. May share its memory."""
        return array

    def assign(self, out: Array, values: Values) -> None:
        """Copy host `values` into an array of this device that has their shape and type."""
        out[...] = values

    def overlap(self, *arrays: Array) -> bool:
        """Whether two arrays of this device may share memory."""
        return np.may_share_memory(*arrays)

    def synchronize(self) -> None:
        """Wait for all work that has been started. The CPU's has finished when a kernel returns."""

    def uuid(self) -> bytes | None:
        """Of a device with memory of its own. It is the same in every process."""
        return None

    def tilts_together(self, wave_shape: tuple[int, ...]) -> int:
        """The most tilts that a plan's ``gradients`` should get, as it keeps the waves of each."""
        return 1

    def require(self, size: float, what: str, cure: str) -> None:
        """Refuse `what` if the device lacks its `size` in bytes."""
        memory.require(size, what, cure)

    def stack(self, shape: tuple[int, ...]) -> Packed:
        """An uninitialised packed stack."""
        return Packed.within(self.empty((packed_size(shape),)), shape)

    def zeros(self, shape: tuple[int, ...]) -> Packed:
        """A packed stack of zeros."""
        stack = self.stack(shape)
        stack.data.fill(0)
        return stack

    def pack(self, array: Any) -> Packed:
        """A packed copy of a real array ``[z, y, x]``."""
        stack = self.stack(array.shape)
        self.kernels.copy(self.asarray(array), stack)
        return stack

    def unpack(self, stack: Packed) -> Array:
        """A plain copy of a packed stack, still on the device."""
        array = self.empty(stack.shape)
        self.kernels.copy(stack, array)
        return array
