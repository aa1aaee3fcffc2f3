"""Builds the CUDA sources and their bindings with the host compiler, and loads the result."""

import ctypes
import functools
import hashlib
import importlib.util
import os
import re
import subprocess
import sysconfig
from pathlib import Path

import pybind11

HERE = Path(__file__).parent
ROOT = HERE.parents[2]
CSRC = ROOT / "csrc"

RUNTIME = ("devices", "launch", "memory", "streams")

COMPILER = os.environ.get("CXX", "c++")
FLAGS = [
    *("-std=c++17", "-fPIC", "-fvisibility=hidden", "-fno-strict-aliasing", "-fcx-limited-range"),
    *("-Wall", "-Wextra", "-Wshadow", "-Wno-unknown-pragmas"),
    # Both would object to the fibres' jumps between stacks.
    *("-U_FORTIFY_SOURCE", "-fcf-protection=none"),
    *(f"-I{path}" for path in (CSRC, HERE / "include")),
    *(f"-isystem{path}" for path in (pybind11.get_include(), sysconfig.get_path("include"))),
]
# nvcc contracts a product and a sum into one rounding, so the host does too where it can.
if Path("/proc/cpuinfo").exists() and " fma " in Path("/proc/cpuinfo").read_text():
    FLAGS += ["-mfma", "-ffp-contract=fast"]
# What -fsanitize= gets. scripts/sanitize sets it, and preloads the runtime.
SANITIZERS = os.environ.get("PCAET_SANITIZE")
SANITIZE = [f"-fsanitize={SANITIZERS}", "-fno-sanitize-recover=all", "-g1"] if SANITIZERS else []


#: For `State.stream`. By default, work fails unless it is on cupy's current stream.
CUPYS_STREAM, ANY_STREAM = -1, -2


class State(ctypes.Structure):
    """The settings and counts that ``machine.hpp`` describes."""

    _fields_ = tuple(
        (name, ctypes.c_int64)
        for names in (
            ("devices", "reversed", "dry", "fft_flaw", "stream"),
            ("calls", "launches", "transforms", "copies", "replays", "captures", "waits"),
            ("plans", "allocations", "threads", "transformed", "bytes", "peak_bytes"),
        )
        for name in names
    )


def _made(suffix, command, contents):
    """The output of `command`, from an earlier run if that had the same command and contents."""
    words = repr(command).replace(str(ROOT), "")  # so that a moved checkout keeps its objects
    digest = hashlib.sha256(b"".join([words.encode(), *contents])).hexdigest()
    path = ROOT / "build" / "standin" / (digest[:20] + suffix)
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        subprocess.run([*command, "-o", partial], check=True, env=os.environ | {"LD_PRELOAD": ""})
        partial.replace(path)
    return path


def build(sources):
    """A shared library of `sources` and the stand-in's runtime."""
    objects = []
    for source in [*sources, *(HERE / f"{name}.cpp" for name in RUNTIME)]:
        folders = {CSRC / "common", CSRC / "cuda", HERE, HERE / "include", source.parent}
        paths = sorted(path for folder in folders for path in folder.iterdir())
        headers = [path.read_bytes() for path in paths if path.suffix in (".h", ".hpp", ".cuh")]
        level = "-O0" if source.parent.name == "bindings" else "-Og" if SANITIZE else "-O2"
        command = [COMPILER, *FLAGS, *SANITIZE, level, "-c", "-xc++", source]
        objects.append(_made(".o", command, [source.read_bytes(), *headers]))
    return _made(".so", [COMPILER, *SANITIZE, "-shared", *objects], [])


@functools.cache
def _path():
    return build([*sorted(CSRC.glob("cuda/*.cu")), CSRC / "bindings/cuda.cpp", HERE / "cufft.cpp"])


@functools.cache
def module():
    """What ``pcaet._cuda`` is on a machine with a GPU."""
    spec = importlib.util.spec_from_file_location("standin._cuda", _path())
    loaded = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(loaded)
    return loaded


def controls(path):
    """The functions that the stand-in exports."""
    loaded = ctypes.CDLL(path)
    pointer, size, message = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_char_p
    for name, result, *arguments in [
        ("get_state", ctypes.POINTER(State)),
        ("set_device", ctypes.c_bool, ctypes.c_int),
        ("allocate", pointer, size, pointer),
        ("free", None, pointer),
        ("device_of", ctypes.c_int, pointer),
        ("reset", message),
        ("pop_launched", pointer),
        ("wait", message, pointer),
        ("copy", message, pointer, pointer, size, pointer),
        ("order", None, pointer, pointer),
        ("use", None, pointer),
    ]:
        function = getattr(loaded, f"standin_{name}")
        function.restype = result
        function.argtypes = arguments
    return loaded


@functools.cache
def library():
    return controls(_path())


def state():
    return library().standin_get_state().contents


def launched_kernels():
    """The names of the kernels that have been launched since the last call."""
    lines = subprocess.check_output(["nm", "-C", "--defined-only", _path()], text=True).splitlines()
    symbols = [(int(address, 16), name) for address, _, name in (x.split(" ", 2) for x in lines)]
    known = next(address for address, name in symbols if name == "standin_reset")
    base = ctypes.cast(library().standin_reset, ctypes.c_void_p).value - known
    launched = set(iter(library().standin_pop_launched, None))
    names = (name for address, name in symbols if base + address in launched)
    return {re.search(r"::(\w+)[<(]", name)[1] for name in names}


if __name__ == "__main__":
    _path()  # builds ahead of the tests
