"""Checks of users' arguments. Each error starts with the caller's name and names the argument."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Mapping
from contextvars import ContextVar
from typing import Any

import numpy as np
from numpy.typing import NDArray


class InputError(ValueError):
    """A mistake in an argument or a file. The message names the cause and, where known, a cure."""

    def __init__(self, where: str = "", cause: str | None = None, cure: str = "") -> None:
        """Like `OSError`, take the fields of ``where: cause; cure``, or one finished message.

        `where` is the function or command that was called. A finished message becomes the `cause`.
        """
        self.where = "" if cause is None else where
        self.cause = where if cause is None else cause
        self.cure = cure
        message = f"{where}: {cause}; {cure}" if cure else f"{where}: {cause}"
        # A cause may quote a file's text, and must stay on one line.
        super().__init__(where if cause is None else " ".join(message.splitlines()))


#: While a command runs: its flags, by the keywords that they stand for.
FLAGS: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)


def option(keyword: str) -> str:
    """An option as the caller spells it, for a message: a keyword in Python, or else a flag."""
    flags = FLAGS.get()
    return keyword if flags is None else flags.get(keyword, "--" + keyword.replace("_", "-"))


def _spelt(name: str) -> str:
    """`name` as a flag, if the command that is running has one for it."""
    return (FLAGS.get() or {}).get(name, name)


def number(
    where: str, name: str, value: Any, *, above: float | None = None, least: float | None = None
) -> float:
    """Return `value` as a finite float, greater than `above` and no less than `least`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(where, f"{_spelt(name)} must be a number, got {value!r}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise InputError(where, f"{_spelt(name)} must be finite, got {result}")
    if above is not None and result <= above:
        raise InputError(where, f"{_spelt(name)} must be greater than {above:g}, got {result:g}")
    if least is not None and result < least:
        raise InputError(where, f"{_spelt(name)} must be at least {least:g}, got {result:g}")
    return result


def fraction(where: str, name: str, value: Any) -> float:
    """Return `value` as a float from 0 to 1."""
    result = number(where, name, value, least=0)
    if result > 1:
        raise InputError(where, f"{_spelt(name)} is a fraction, so give at most 1, got {result:g}")
    return result


def integer(where: str, name: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as an int no less than `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(where, f"{_spelt(name)} must be a whole number, got {value!r}")
    if int(value) < least:
        raise InputError(where, f"{_spelt(name)} must be at least {least}, got {value}")
    if int(value) >= 1 << 62 and name != "seed":
        raise InputError(
            where, f"{_spelt(name)} is far too large, at {int(value).bit_length()} bits"
        )
    return int(value)


def sizes(where: str, name: str, value: Any, axes: str) -> tuple[int, ...]:
    """Return `value` as one positive size for each letter of `axes`."""
    try:
        fits = np.ndim(value) == 1 and len(value) == len(axes)
    except ValueError:  # ragged
        fits = False
    if not fits:
        raise InputError(
            where, f"{_spelt(name)} must be the sizes ({', '.join(axes)}), got {value!r}"
        )
    return tuple(integer(where, name, size) for size in value)


def choice(where: str, name: str, value: Any, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise InputError(where, f"{_spelt(name)} must be one of {listed}, got {value!r}")
    return value


def array_form(where: str, name: str, array: Any, axes: str | None, kinds: str = "biuf") -> None:
    """Check that an array on any device has the comma-separated `axes` and a dtype of `kinds`."""
    if array.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise InputError(where, f"{name} must hold {wanted}, got dtype {array.dtype}")
    if axes is not None and len(array.shape) != axes.count(",") + 1:
        raise InputError(where, f"{name} must have the axes [{axes}], got shape {array.shape}")
    if 0 in array.shape:
        raise InputError(where, f"{name} is empty, with shape {array.shape}")


def host_array(where: str, name: str, value: Any) -> NDArray[Any]:
    """Return `value` as a numpy array, without a copy if it is one."""
    try:
        return np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(where, f"{name} is not an array of numbers ({error})") from None


def not_finite(where: str, name: str) -> InputError:
    """The error for an array that holds NaN or infinity."""
    return InputError(where, f"{name} holds NaN or infinite values", "replace them first")


def real_array(where: str, name: str, value: Any, axes: str | None = None) -> NDArray[Any]:
    """Return `value` as a finite, real, non-empty numpy array, keeping its dtype."""
    array = host_array(where, name, value)
    array_form(where, name, array, axes)
    # The extremes are NaN if any element is, and finding them needs no temporary array.
    if array.dtype.kind == "f" and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        raise not_finite(where, name)
    return array
