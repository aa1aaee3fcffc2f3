"""Finding the GPUs, the CUDA module and cupy, or saying which of them is missing."""

import contextlib
import functools
import importlib
import os
from pathlib import Path
from typing import Any, NamedTuple

from .._cpu import __file__ as compiled

_INSTALL = 'PCAET_CUDA=ON pip install ".[cuda]"'
_DEVICE_FILES = Path("/dev")


class Unavailable(RuntimeError):
    """The CUDA back end cannot run here. The message says what is missing."""


class Runtime(NamedTuple):
    """The compiled module, as ``_cuda.pyi`` declares it, and cupy. Either may be missing here."""

    module: Any
    cupy: Any


def _load_library(name: str) -> None:
    """Load one of NVIDIA's libraries as cupy would, wherever it lies, if it can be found."""
    with contextlib.suppress(ImportError, OSError, RuntimeError):
        importlib.import_module("cuda.pathfinder").load_nvidia_dynamic_lib(name)


def _import_module() -> Any:
    try:
        return importlib.import_module("pcaet._cuda")
    except ModuleNotFoundError:
        note = Path(compiled).with_name("_cuda_skipped.txt")
        reason = f", because {note.read_text().strip()}" if note.exists() else ""
        raise Unavailable(
            f"pcaet was built without CUDA{reason}; reinstall it with {_INSTALL}"
        ) from None
    except ImportError:
        _load_library("cufft")  # which is not where the build left it
    try:
        return importlib.import_module("pcaet._cuda")
    except ImportError as error:
        raise Unavailable(
            f"pcaet's CUDA module does not load ({error}); reinstall it with {_INSTALL}"
        ) from None


def _import_cupy() -> Any:
    try:
        cupy = importlib.import_module("cupy")
        cupy.cuda.runtime.getDevice()
    except Exception as error:  # a broken cupy can raise anything
        absent = isinstance(error, ModuleNotFoundError) and error.name == "cupy"
        state = "is not installed" if absent else f"does not work ({' '.join(str(error).split())})"
        raise Unavailable(f"cupy {state}; install it with {_INSTALL}") from None
    return cupy


@functools.cache
def _search() -> Runtime | str:
    try:
        module = _import_module()
        # Asked first, so that a machine with no GPU never pays for importing cupy.
        if module.device_count() == 0:
            return "there is no CUDA device"
        cupy = _import_cupy()
        # So that cuFFT's callbacks get the same release of these as cupy does.
        _load_library("nvrtc")
        _load_library("nvJitLink")
        return Runtime(module, cupy)
    except RuntimeError as error:
        return str(error)


def runtime() -> Runtime:
    """What the back end needs, or raise `Unavailable`. The search is made once."""
    found = _search()
    if isinstance(found, str):
        raise Unavailable(found)
    return found


def gpu_is_present() -> bool:
    """Whether this process has been given an NVIDIA GPU, usable or not."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return False
    try:
        return bool(_import_module().device_count())
    except RuntimeError:
        return any(_DEVICE_FILES.glob("nvidia[0-9]*"))


def make_current(gpu: int) -> int:
    """Make a rank's GPU current for good. Returns its index: `gpu` modulo the machine's GPUs.

    CUDA-aware MPI works in the current context. And going back to device 0, even once, would give
    every rank a context there, since ``cudaSetDevice`` makes one.
    """
    module, cupy = runtime()
    index: int = gpu % module.device_count()
    try:
        cupy.cuda.runtime.setDevice(index)
    except RuntimeError as error:
        raise Unavailable(f"cuda:{index} cannot be used ({error})") from None
    return index
