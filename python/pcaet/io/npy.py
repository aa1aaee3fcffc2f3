"""Arrays in NumPy's ``.npy`` files."""

from __future__ import annotations

import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import LazyArray, raw
from .paths import Source

_LONGEST_HEADER = 1 << 14


def read(path: Path) -> LazyArray:
    """The file's array, unread. One of Python objects is refused, so nothing is unpickled."""
    source = Source(path, "a NumPy array of numbers")
    form = np.lib.format
    with source.reading(), path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
        start = io.BytesIO(stream.read(_LONGEST_HEADER))
        first = form.read_magic(start) == (1, 0)
        read_header = form.read_array_header_1_0 if first else form.read_array_header_2_0
        shape, column_major, dtype = read_header(start)
    if dtype.kind not in "biuf":
        raise source.error(f"holds {dtype} values", "give an array of real numbers")
    if column_major:
        return raw(source, start.tell(), shape[::-1], dtype).transposed()
    return raw(source, start.tell(), shape, dtype)


def write(path: Path, array: NDArray[Any]) -> None:
    """Write an array under exactly this name, to which `numpy.save` might add a suffix."""
    with path.open("wb") as stream:
        np.save(stream, array)
