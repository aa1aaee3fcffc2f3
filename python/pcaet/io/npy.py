"""Arrays in NumPy's ``.npy`` files."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from .arrays import LazyArray, raw, wrapped
from .paths import Source


def read(path: Path) -> LazyArray:
    """The file's array, unread unless it is a list. Nothing is unpickled."""
    source = Source(path, "a NumPy array of numbers")
    form = np.lib.format
    with source.reading(), path.open("rb") as stream:
        first = form.read_magic(stream) == (1, 0)
        read_header = form.read_array_header_1_0 if first else form.read_array_header_2_0
        shape, column_major, dtype = read_header(stream)
        if dtype.kind not in "biuf":
            raise source.error(f"holds {dtype} values", "give an array of real numbers")
        if len(shape) < 2:
            return wrapped(source, np.load(path))
        if column_major:
            return raw(source, stream.tell(), shape[::-1], dtype).transposed()
        return raw(source, stream.tell(), shape, dtype)
