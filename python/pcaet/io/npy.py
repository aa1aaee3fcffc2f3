"""Arrays in NumPy's ``.npy`` files."""

from pathlib import Path

import numpy as np

from .arrays import LazyArray, raw, wrapped
from .paths import Source


def read(path: Path) -> LazyArray:
    """The file's array, unread unless it is a list. Nothing is unpickled."""
    source = Source(path, "a NumPy array of numbers")
    with source.reading():
        array = np.load(path, mmap_mode="r")
        if array.dtype.kind not in "biuf":
            raise source.error(f"holds {array.dtype} values", "give an array of real numbers")
        if array.ndim < 2:
            return wrapped(source, np.array(array))
        if np.isfortran(array):
            return raw(source, array.offset, array.shape[::-1], array.dtype).transposed()
        return raw(source, array.offset, array.shape, array.dtype)
