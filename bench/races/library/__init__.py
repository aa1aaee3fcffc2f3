"""The C++ library, with the arguments of `pcaet.ops`. It is built in build/breadth on first use."""

from __future__ import annotations

import ctypes
import functools
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

HERE = Path(__file__).resolve().parent
BUILD = HERE.parents[2] / "build" / "breadth"


class View(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), ("shape", 3 * ctypes.c_int64))


@functools.cache
def _built() -> ctypes.CDLL:
    for arguments in ("-S", HERE, "-B", BUILD), ("--build", BUILD, "--parallel", "2"):
        subprocess.run(["cmake", *arguments], stdout=sys.stderr, check=True)
    return ctypes.CDLL(str(BUILD / "libcalls.so"))


def _converted(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return View(value.ctypes.data, value.shape)
    return ctypes.c_double(value) if isinstance(value, float) else int(value)


def run(name: str, *arguments: Any) -> None:
    """A function of calls.cpp."""
    getattr(_built(), name)(*map(_converted, arguments))


def call(name: str, like: np.ndarray, *arguments: Any, depth: int | None = None) -> np.ndarray:
    """One with a result, which is `like` an array but for any other `depth`."""
    out = np.empty((depth or len(like), *like.shape[1:]), like.dtype)
    run(name, *arguments, out)
    return out


def __getattr__(name: str) -> Any:
    """The functions of one stack."""
    if name.startswith("_"):
        raise AttributeError(name)
    _built()

    def function(stack: np.ndarray, *numbers: Any, **options: Any) -> np.ndarray:
        depth = None
        if name.startswith(("bin_slices", "project")):
            *rest, last = numbers
            numbers, depth = (
                (rest, last) if "adjoint" in name else (numbers, -(-len(stack) // last))
            )
        return call(name, stack, stack, *numbers, *options.values(), depth=depth)

    return function
