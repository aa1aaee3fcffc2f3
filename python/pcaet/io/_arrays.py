"""What every reader does to a stored array: size it up first, and put its bytes in order."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from .. import _memory


def require_array(where: str, name: str, shape: Sequence[int], itemsize: float) -> None:
    """Refuse to allocate an array that a file declares, if it would not fit into memory."""
    _memory.require(
        where,
        min(math.prod(int(n) for n in shape), 10**100) * itemsize,
        f"{name}, of {' × '.join(map(str, shape))} values,",
        "if that size is right, use a machine with more memory, or else copy the file again",
    )


def native(array: NDArray[Any]) -> NDArray[Any]:
    """An array that was just read, turned in place to this machine's byte order."""
    if array.dtype.isnative:
        return array
    return array.byteswap(inplace=array.flags.writeable).view(array.dtype.newbyteorder("="))
