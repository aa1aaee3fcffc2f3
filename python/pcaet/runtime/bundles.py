"""Several arrays in one block of a device's memory, so that moving them takes one wait."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from .arrays import Values
from .backend import LANES, Array, Backend, blocks

Layout: TypeAlias = Mapping[str, tuple[tuple[int, ...], DTypeLike]]


def _starts(layout: Layout) -> list[int]:
    """Where each array starts, and then where the last ends, in aligned rows of `LANES` floats."""
    sizes = (math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in layout.values())
    return [0, *itertools.accumulate(blocks(size // 4 + 1) for size in sizes)]


def _parts(block: Array, layout: Layout) -> dict[str, Any]:
    floats = block.reshape(-1)
    return {
        name: floats[start * LANES :].view(dtype)[: math.prod(shape)].reshape(shape)
        for (name, (shape, dtype)), start in zip(layout.items(), _starts(layout), strict=False)
    }


def upload(backend: Backend, arrays: Mapping[str, Values]) -> dict[str, Array]:
    """Copies of host arrays on the device."""
    layout = {name: (array.shape, array.dtype) for name, array in arrays.items()}
    block = np.zeros(_starts(layout)[-1] * LANES, np.float32)
    for name, part in _parts(block, layout).items():
        part[...] = arrays[name]
    return _parts(backend.asarray(block), layout)


class Results:
    """Arrays of zeros on the device, in `arrays`, for kernels to fill."""

    def __init__(self, backend: Backend, layout: Layout) -> None:
        self._backend = backend
        self._layout = layout
        self._block = backend.zeros((1, LANES, _starts(layout)[-1])).data
        self.arrays = _parts(self._block, layout)

    def to_host(self) -> dict[str, Values]:
        return _parts(np.ascontiguousarray(self._backend.to_host(self._block)), self._layout)
