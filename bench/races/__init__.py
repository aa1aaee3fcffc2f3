"""What ``breadth.py`` times. Each module lists its `ENTRIES`."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

#: The least that a peer's time should be, in units of pcaet's, by the peer's accuracy.
TARGETS = {"equal": 2.0, "lower": 1.0, "no peer": 0.0}

Job = Callable[[], Any]
Shape = tuple[int, ...]


class Peer(NamedTuple):
    """Another way to do a job. It returns the same result, or None if that cannot be compared."""

    name: str
    accuracy: str
    job: Job


class Race(NamedTuple):
    ours: Job
    peers: list[Peer]


class Entry(NamedTuple):
    """Calls named ``interface.function variant``, which share their shapes and their peers."""

    calls: Sequence[str]
    #: A shape for each kind of input.
    draw: Callable[[np.random.Generator], dict[str, Shape]]
    prepare: Callable[[str, Shape, np.random.Generator], Race]


def parts(call: str) -> tuple[str, str, list[str]]:
    """A call's interface, its function, and the words of its variant."""
    name, *variant = call.split()
    interface, function = name.split(".", 1)
    return interface, function, variant


def installed(module: str) -> Any:
    """The module, or None."""
    try:
        return importlib.import_module(module)
    except ImportError:
        return None


def between(rng: np.random.Generator, low: int, high: int) -> int:
    """A size, drawn evenly in its logarithm."""
    return round(low * (high / low) ** rng.random())


def prime(rng: np.random.Generator, low: int, high: int) -> int:
    return int(rng.choice([n for n in range(low, high) if all(n % k for k in range(2, n))]))


def smooth(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """Ripples that fade towards the faces, on which all interpolations agree."""
    values = np.ones((), np.float32)
    for size in shape:
        ripple = 1 + np.sin(rng.uniform(0.2, 0.4) * np.arange(size) + rng.uniform(0, 2)) / 2
        values = np.multiply.outer(values, np.float32(ripple * np.hanning(size + 2)[1:-1]))
    return values


def bare_passes(read: int, written: int) -> Peer:
    """Reading so many bytes and writing so many, on one thread."""
    source, target = np.ones(read // 8 + 1, np.uint64), np.ones(written // 8 + 1, np.uint64)
    return Peer("bare passes over memory", "no peer", lambda: target.fill(source.max()))
