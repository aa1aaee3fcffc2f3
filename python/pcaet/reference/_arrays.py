"""The array type of the reference, and its ``out`` argument."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Values: TypeAlias = NDArray[Any]


def deliver(result: Values, out: Values | None) -> Values:
    """Return `result`, in `out` if there is one."""
    if out is None:
        return result
    out[...] = result
    return out
