"""Arrays that stay in their files until they are indexed."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import IO, Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from .paths import Source

#: One ascending slice for each axis, with its start, stop and step.
Box: TypeAlias = tuple[slice, ...]


def _slice(taken: range) -> slice:
    return slice(taken.start, taken.stop, taken.step)


@dataclass(frozen=True)
class LazyArray:
    """An array in a file. Integers and ascending slices read a part of it."""

    source: Source
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Callable[[Box], NDArray[Any]]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> NDArray[Any]:
        parts = () if index is ... else np.index_exp[index]
        axes = itertools.zip_longest(self.shape, parts, fillvalue=slice(None))
        taken = [range(size)[part] for size, part in axes]  # type: ignore[arg-type]
        ranges = [range(t, t + 1) if isinstance(t, int) else t for t in taken]
        shape = [len(t) for t in taken if isinstance(t, range)]
        self.source.require(shape, self.dtype.itemsize)
        with self.source.reading():
            return np.asarray(self.fetch(tuple(map(_slice, ranges))), self.dtype).reshape(shape)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[...], dtype)

    def transposed(self, axes: Sequence[int] | None = None) -> LazyArray:
        """The same array with its axes in another order, by default reversed."""
        order = axes or range(self.ndim)[::-1]

        def fetch(box: Box) -> NDArray[Any]:
            return self.fetch(tuple(box[axis] for axis in np.argsort(order))).transpose(order)

        return replace(self, shape=tuple(self.shape[axis] for axis in order), fetch=fetch)

    def flipped(self) -> LazyArray:
        """The same array with its rows reversed."""

        def fetch(box: Box) -> NDArray[Any]:
            rows = _slice(range(self.shape[-2])[::-1][box[-2]][::-1])
            return self.fetch((*box[:-2], rows, box[-1]))[..., ::-1, :]

        return replace(self, fetch=fetch)

    def mapped(self, function: Callable[[NDArray[Any]], Any], dtype: DTypeLike) -> LazyArray:
        """The array of a function's values, which are cast to `dtype`."""
        return replace(self, dtype=np.dtype(dtype), fetch=lambda box: function(self.fetch(box)))


def wrapped(source: Source, array: NDArray[Any]) -> LazyArray:
    """An array that its library has read whole, or reads by itself when it is indexed."""
    return LazyArray(source, array.shape, array.dtype.newbyteorder("="), array.__getitem__)


def by_image(
    source: Source,
    shape: Sequence[int],
    dtype: np.dtype[Any],
    read: Callable[[int, slice], NDArray[Any]],
) -> LazyArray:
    """An array ``[..., y, x]``. ``read(number, rows)`` gives some rows of one of its images."""
    dtype = dtype.newbyteorder("=")

    def fetch(box: Box) -> NDArray[Any]:
        values = np.empty([len(range(n)[part]) for n, part in zip(shape, box, strict=True)], dtype)
        numbers = np.arange(math.prod(shape[:-2])).reshape(shape[:-2])
        for place, number in np.ndenumerate(numbers[box[:-2]]):
            values[place] = read(int(number), box[-2])[:, box[-1]]
        return values

    return LazyArray(source, tuple(shape), dtype, fetch)


def raw(
    source: Source,
    offset: int,
    shape: Sequence[int],
    dtype: np.dtype[Any],
    unpacked: IO[bytes] | None = None,
) -> LazyArray:
    """Row-major images from byte `offset` on, in the file or in its `unpacked` copy.

    They are not mapped, as the pages of a large stack would count as the process's memory.
    """
    *_, height, width = shape
    size = unpacked.tell() if unpacked else source.path.stat().st_size
    if min(shape) < 0 or offset + math.prod(shape) * dtype.itemsize > size:
        raise source.truncated()

    def read(number: int, rows: slice) -> NDArray[Any]:
        start = offset + (number * height + rows.start) * width * dtype.itemsize
        span = np.empty((rows.stop - rows.start, width), dtype)
        with nullcontext(unpacked) if unpacked else source.absolute.open("rb") as file:
            os.preadv(file.fileno(), [span.data], start)
        return span[:: rows.step]

    return by_image(source, shape, dtype, read)
