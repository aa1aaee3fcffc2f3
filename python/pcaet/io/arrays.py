"""Arrays that stay in their files until they are indexed."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from ..runtime.arrays import Values
from .paths import Source, is_compressed, unpacked

#: One ascending slice for each axis, with its start, stop and step.
Box: TypeAlias = tuple[slice, ...]


@dataclass(frozen=True)
class LazyArray:
    """An array in a file. Integers and ascending slices read a part of it."""

    source: Source
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Callable[[Box], Values]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, index: Any) -> Values:
        parts = () if index is ... else np.index_exp[index]
        axes = itertools.zip_longest(self.shape, parts, fillvalue=slice(None))
        taken = [range(size)[part] for size, part in axes]  # type: ignore[arg-type]
        box = (
            slice(t, t + 1) if isinstance(t, int) else slice(t.start, t.stop, t.step) for t in taken
        )
        shape = [len(t) for t in taken if isinstance(t, range)]
        self.source.require(shape, self.dtype.itemsize)
        with self.source.reading():
            return np.asarray(self.fetch(tuple(box)), self.dtype).reshape(shape)

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Values:
        return np.asarray(self[...], dtype)

    def transposed(self, axes: Sequence[int] | None = None) -> LazyArray:
        """The same array with its axes in another order, by default reversed."""
        order = axes or range(self.ndim)[::-1]

        def fetch(box: Box) -> Values:
            return self.fetch(tuple(box[axis] for axis in np.argsort(order))).transpose(order)

        return replace(self, shape=tuple(self.shape[axis] for axis in order), fetch=fetch)

    def mapped(self, function: Callable[[Values], Any], dtype: DTypeLike) -> LazyArray:
        """The array of a function's values, which are cast to `dtype`."""
        return replace(self, dtype=np.dtype(dtype), fetch=lambda box: function(self.fetch(box)))


def wrapped(source: Source, array: Values) -> LazyArray:
    """An array that its library has read whole, or reads by itself when it is indexed."""
    return LazyArray(source, array.shape, array.dtype.newbyteorder("="), array.__getitem__)


def mapping(source: Source, view: Callable[[], Values]) -> LazyArray:
    """The array that `view` maps into memory.

    Each read maps it anew, as the pages of a lasting map would count as the process's memory.
    """
    return replace(wrapped(source, view()), fetch=lambda box: np.array(view()[box]))


def raw(
    source: Source, offset: int, shape: Sequence[int], dtype: np.dtype[Any], rows: int = 1
) -> LazyArray:
    """Row-major images from byte `offset` of a file's content on. `rows` of -1 reverses them."""
    file = unpacked(source) if is_compressed(source.path) else source.absolute
    try:
        return mapping(
            source, lambda: np.memmap(file, dtype, "r", offset, (*shape,))[..., ::rows, :]
        )
    except (ValueError, OverflowError):
        raise source.truncated() from None


def npy(path: Path) -> LazyArray:
    """The array in a NumPy file. Nothing is unpickled."""
    source = Source(path, "a NumPy array of numbers")
    with source.reading() as absolute:
        return mapping(source, lambda: np.load(absolute, mmap_mode="r"))
