"""The checks that every op makes of its arrays."""

import math
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..runtime import checks, devices, dlpack
from ..runtime.arrays import Floats
from ..runtime.backend import Array
from ..runtime.checks import InputError
from ._plans import Cache, recent

# Only a larger result is worth the time that a look at the free memory takes.
_LARGE_RESULT_BYTES = 1 << 30


def settings(name: str, value: Any, axes: str | None = None) -> Floats:
    """Finite numbers that stay on the host, such as angles and distances."""
    array = dlpack.on_host(name, value)
    checks.array_form(name, array, axes)
    if not np.isfinite(array := array.astype(float)).all():
        raise checks.not_finite(name)
    return array


def one_each(name: str, value: Any, count: int, item: str) -> Floats:
    """A setting that is given once, or for each of `count` items."""
    values = settings(name, value)
    if values.shape not in ((), (count,)):
        raise InputError(
            f"{name} has shape {values.shape} for {count} {item}s",
            f"give a number, or one for each {item}",
        )
    return np.full(count, values)


class Call:
    """One call of an op: finds the back end of its arrays, and prepares each for the kernels."""

    def __init__(self, threads: int | None, **arrays: Any) -> None:
        self._out = arrays.get("out")
        given = {name: value for name, value in arrays.items() if value is not None}
        self.backend, self._arrays = devices.for_arrays(threads, given)
        self.kernels = self.backend.kernels
        # A GPU's plan would hold memory that its other users could not get.
        self.plans = recent if self.backend.name == "cpu" else Cache(1)

    def array(self, name: str, axes: str, dtype: DTypeLike = np.float32) -> Array:
        """The named input as finite, contiguous float32 or complex64."""
        if name not in self._arrays:
            raise InputError(f"{name} must be an array [{axes}], got None")
        checks.array_form(name, self._arrays[name], axes, "biuf" + np.dtype(dtype).kind)
        array = self.backend.asarray(self._arrays[name], dtype)
        self._check_values(name, array)
        return array

    def values(self, name: str, axes: str) -> Array:
        """The named input as `array` gives it: complex if it is."""
        is_complex = name in self._arrays and self._arrays[name].dtype.kind == "c"
        return self.array(name, axes, np.complex64 if is_complex else np.float32)

    def shape(self, name: str) -> Any:
        """The shape of the named input, or None if it was not given."""
        return self._arrays[name].shape if name in self._arrays else None

    def result(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        """A new array that the caller will get."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if size > _LARGE_RESULT_BYTES:
            self.backend.require(size, f"a result of shape {shape}", "check the sizes")
        return self.backend.empty(shape, dtype)

    def out(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        """The caller's `out`, or a new array."""
        if self._out is None:
            return self.result(shape, dtype)
        out = self._arrays["out"]
        if out.shape != shape or out.dtype != dtype or isinstance(self._out, list | tuple):
            raise InputError(
                f"out must be a {np.dtype(dtype)} array of shape {shape}, "
                f"got {out.dtype} of shape {out.shape}"
            )
        if not out.flags.c_contiguous or not getattr(out.flags, "writeable", True):
            raise InputError("out must be writable and C-contiguous")
        for name, array in self._arrays.items():
            if name != "out" and self.backend.overlap(out, array):
                raise InputError(f"out overlaps {name}; give a separate array")
        return out

    def _check_values(self, name: str, array: Array) -> None:
        if not self.kernels.all_finite(array.reshape(-1).view(np.float32)):
            raise checks.not_finite(name)
