"""Timing a call, and the floor that times are set against."""

import importlib
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from statistics import median

import numpy as np
import scipy.fft


def timed(
    call: Callable[[], object], repeats: int, wait: Callable[[], object] = list
) -> list[float]:
    """The seconds of `repeats` calls, after one to warm up. `wait` waits for the device."""
    times = []
    for _ in range(repeats + 1):
        wait()
        start = time.perf_counter()
        call()
        wait()
        times.append(time.perf_counter() - start)
    return times[1:]


@dataclass(frozen=True)
class Floor:
    """What other libraries need on the CPU for an iteration's FFTs and passes over the volume.

    Attributes
    ----------
    fft
        Seconds for one complex64 FFT of a slice on one thread, by `library`.
    sweep
        Seconds to multiply the volume in place, on all the threads.
    """

    fft: float
    sweep: float
    threads: int
    library: str

    def seconds(self, ffts: float, sweeps: float) -> float:
        """The floor for `ffts` shared among the threads, and `sweeps` over the volume."""
        return ffts * self.fft / self.threads + sweeps * self.sweep


def measure_floor(size: int, threads: int) -> Floor:
    """The floor for a cube of `size`. Its FFT is ducc0's where that is installed, else SciPy's."""
    wave, out = np.ones((2, size, size), np.complex64)
    try:
        library = "ducc0"
        ducc = importlib.import_module("ducc0")
        fft = timed(lambda: ducc.fft.c2c(wave, out=out, nthreads=1), 41)
    except ImportError:
        library = "scipy"
        fft = timed(lambda: scipy.fft.fft2(wave), 41)
    parts = np.array_split(np.ones(size**3, np.float32), threads)
    with ThreadPoolExecutor(threads) as pool:
        sweep = timed(lambda: list(pool.map(lambda part: np.multiply(part, -1, part), parts)), 11)
    return Floor(median(fft), median(sweep), threads, library)
