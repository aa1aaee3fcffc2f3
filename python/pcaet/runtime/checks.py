"""Checks of users' arguments. An error names the argument, and the public call that got it."""

import functools
import itertools
import math
import numbers
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np

from .arrays import Values

P = ParamSpec("P")
T = TypeVar("T")


class InputError(ValueError):
    """A mistake in an argument or a file. The message names the cause and, where known, a cure."""

    def __init__(self, cause: str = "", cure: str = "") -> None:
        super().__init__(cause, cure)
        self.cause, self.cure = cause, cure
        #: The function or command that the user called, which `public` fills in.
        self.where = ""

    def __str__(self) -> str:
        text = "; ".join(filter(None, (self.cause, self.cure)))
        # A cause may quote a file's text, and must stay on one line.
        return " ".join((f"{self.where}: {text}" if self.where else text).splitlines())


class FitError(RuntimeError):
    """The job ran, and its atoms are not to be trusted. The message names the likeliest cause.

    Attributes
    ----------
    run
        What `run` has made, as it would have returned it.
    """

    def __init__(self, cause: str, run: Any = None) -> None:
        super().__init__(cause)
        self.run = run


class FitWarning(UserWarning):
    """A stage's function has returned a result that is flagged as failed."""


class DoubtWarning(UserWarning):
    """An input was used as it was given, though something else was more likely meant."""


@contextmanager
def refusing_doubts() -> Iterator[None]:
    """Turn each `DoubtWarning` into an `InputError`."""
    try:
        with warnings.catch_warnings(action="error", category=DoubtWarning):
            yield
    except DoubtWarning as doubt:
        raise InputError(str(doubt)) from None


def public(function: Callable[P, T]) -> Callable[P, T]:
    """Start each `InputError` with the name of this function, or of this method's class."""

    @functools.wraps(function)
    def named(*args: P.args, **options: P.kwargs) -> T:
        try:
            return function(*args, **options)
        except InputError as error:
            error.where = function.__qualname__.partition(".")[0]
            raise

    return named


@contextmanager
def within(source: object) -> Iterator[None]:
    """Say in each `InputError` which file or option the value came from."""
    try:
        yield
    except InputError as error:
        raise InputError(f"in {source}, {error.cause}", error.cure) from None


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line of the user's program that called pcaet."""
    caller = sys._getframe(1)
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(caller))
    # A function that a context manager decorates is called from contextlib.
    ours = "pcaet", "contextlib"
    inside = itertools.takewhile(lambda name: name.partition(".")[0] in ours, modules)
    warnings.warn(text, category, stacklevel=len(list(inside)) + 2)


#: While a command runs: its flags, by the keywords that they stand for.
FLAGS: ContextVar[Mapping[str, str] | None] = ContextVar("flags", default=None)


def option(keyword: str) -> str:
    """An option as the caller spells it, for a message: a keyword in Python, or else a flag."""
    flags = FLAGS.get()
    return keyword if flags is None else flags.get(keyword, "--" + keyword.replace("_", "-"))


def _spelt(name: str) -> str:
    """`name` as a flag, if the command that is running has one for it."""
    return (FLAGS.get() or {}).get(name, name)


def instance(name: str, value: object, kind: type, cure: str = "") -> None:
    """Refuse a `value` of another kind."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {kind.__name__}, got {type(value).__name__}", cure)


def atoms(name: str, value: Any) -> None:
    """Refuse anything but an ``ase.Atoms`` of elements at finite positions."""
    from ase import Atoms, data

    instance(name, value, Atoms, "pcaet.load_atoms reads them from a file")
    bad = ~np.isfinite(value.positions).all(axis=1) | (value.numbers >= len(data.chemical_symbols))
    if bad.any():
        fault = "has a NaN or infinite position, or an unknown atomic number"
        raise InputError(f"atom {bad.argmax() + 1} of {name} {fault}", "mend or remove it")


def number(
    name: str, value: Any, *, above: float | None = None, least: float | None = None
) -> float:
    """Return `value` as a finite float, greater than `above` and no less than `least`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputError(f"{_spelt(name)} must be a number, got {value!r}")
    try:
        result = float(value)
    except OverflowError:
        result = math.inf
    if not math.isfinite(result):
        raise InputError(f"{_spelt(name)} must be finite, got {result}")
    if above is not None and result <= above:
        raise InputError(f"{_spelt(name)} must be greater than {above:g}, got {result:g}")
    if least is not None and result < least:
        raise InputError(f"{_spelt(name)} must be at least {least:g}, got {result:g}")
    return result


def fraction(name: str, value: Any) -> float:
    """Return `value` as a float from 0 to 1."""
    result = number(name, value, least=0)
    if result > 1:
        raise InputError(f"{_spelt(name)} is a fraction, so give at most 1, got {result:g}")
    return result


def integer(name: str, value: Any, *, least: int = 1) -> int:
    """Return `value` as an int no less than `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{_spelt(name)} must be a whole number, got {value!r}")
    if int(value) < least:
        raise InputError(f"{_spelt(name)} must be at least {least}, got {value}")
    if int(value) >= 1 << 62 and name != "seed":
        raise InputError(f"{_spelt(name)} is far too large, at {int(value).bit_length()} bits")
    return int(value)


def sizes(name: str, value: Any, axes: str) -> tuple[int, ...]:
    """Return `value` as one positive size for each letter of `axes`."""
    if host_array(name, value).shape != (len(axes),):
        raise InputError(f"{_spelt(name)} must be the sizes ({', '.join(axes)}), got {value!r}")
    return tuple(integer(name, size) for size in value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value` if it is one of `options`."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(repr(option) for option in options)
        raise InputError(f"{_spelt(name)} must be one of {listed}, got {value!r}")
    return value


def switch(name: str) -> bool | None:
    """An environment variable that is 0, 1 or unset."""
    setting = os.environ.get(name)
    return choice(name, setting, ("0", "1")) == "1" if setting else None


def array_form(name: str, array: Any, axes: str | None, kinds: str = "biuf") -> None:
    """Check that an array on any device has the comma-separated `axes` and a dtype of `kinds`."""
    if array.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise InputError(f"{name} must hold {wanted}, got dtype {array.dtype}")
    if axes is not None and len(array.shape) != axes.count(",") + 1:
        raise InputError(f"{name} must have the axes [{axes}], got shape {array.shape}")
    if 0 in array.shape:
        raise InputError(f"{name} is empty, with shape {array.shape}")


def host_array(name: str, value: Any) -> Values:
    """Return `value` as a numpy array, without a copy if it is one."""
    try:
        return np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers ({error})") from None


def not_finite(name: str) -> InputError:
    """The error for an array that holds NaN or infinity."""
    return InputError(f"{name} holds NaN or infinite values", "replace them first")


def real_array(name: str, value: Any, axes: str | None = None) -> Values:
    """Return `value` as a finite, real, non-empty numpy array, keeping its dtype."""
    array = host_array(name, value)
    array_form(name, array, axes)
    # The extremes are NaN if any element is, and finding them needs no temporary array.
    if array.dtype.kind == "f" and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        raise not_finite(name)
    return array
