"""Builds the CUDA sources and their bindings with the host compiler, and loads the result."""

import ctypes
import functools
import hashlib
import importlib.util
import os
import subprocess
import sysconfig
from pathlib import Path

import pybind11

HERE = Path(__file__).parent
ROOT = HERE.parents[2]
CSRC = ROOT / "csrc"

COMPILER = os.environ.get("CXX", "c++")
FLAGS = [
    *("-std=c++17", "-fPIC", "-fvisibility=hidden", "-fno-strict-aliasing", "-fcx-limited-range"),
    *("-Wall", "-Wextra", "-Wshadow", "-Wno-unknown-pragmas"),
    # Both would object to the fibres' jumps between stacks.
    *("-U_FORTIFY_SOURCE", "-fcf-protection=none"),
    *(f"-I{path}" for path in (CSRC, HERE / "include")),
    *(f"-isystem{path}" for path in (pybind11.get_include(), sysconfig.get_path("include"))),
]
# What -fsanitize= gets. scripts/sanitize sets it, and preloads the runtime.
SANITIZERS = os.environ.get("PCAET_SANITIZE")
SANITIZE = [f"-fsanitize={SANITIZERS}", "-fno-sanitize-recover=all", "-g1"] if SANITIZERS else []


class State(ctypes.Structure):
    """The settings and counts that ``machine.hpp`` describes."""

    _fields_ = tuple(
        (name, ctypes.c_int64)
        for names in (
            ("reversed", "dry", "callback_flaw", "stream"),
            ("launches", "transforms", "copies", "waits", "plans", "allocations"),
            ("bytes", "peak_bytes"),
        )
        for name in names
    )


def _made(suffix, command, contents):
    """The output of `command`, from an earlier run if that had the same command and contents."""
    digest = hashlib.sha256(b"".join([repr(command).encode(), *contents])).hexdigest()
    path = ROOT / "build" / "standin" / (digest[:20] + suffix)
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}")
        subprocess.run([*command, "-o", partial], check=True, env=os.environ | {"LD_PRELOAD": ""})
        partial.replace(path)
    return path


def build(sources):
    """A shared library of `sources` and the stand-in's runtime."""
    folders = [CSRC / "common", CSRC / "cuda", CSRC / "bindings", HERE, HERE / "include"]
    paths = sorted(path for folder in folders for path in folder.iterdir())
    headers = [path.read_bytes() for path in paths if path.suffix in (".h", ".hpp", ".cuh")]
    objects = []
    for source in [*sources, HERE / "launch.cpp", HERE / "memory.cpp"]:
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
    """The functions that ``memory.cpp`` exports."""
    loaded = ctypes.CDLL(path)
    loaded.standin_get_state.restype = ctypes.POINTER(State)
    loaded.standin_allocate.restype = ctypes.c_void_p
    loaded.standin_allocate.argtypes = [ctypes.c_size_t]
    loaded.standin_free.argtypes = loaded.standin_device_of.argtypes = [ctypes.c_void_p]
    loaded.standin_open.argtypes = [ctypes.c_void_p, ctypes.c_bool]
    return loaded


@functools.cache
def library():
    return controls(_path())


def state():
    return library().standin_get_state().contents


if __name__ == "__main__":
    _path()  # builds ahead of the tests
