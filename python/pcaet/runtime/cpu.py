"""The CPU back end."""

import functools
import math
import os
from pathlib import Path

from .._cpu import MOST_THREADS, Kernels, instruction_sets
from . import checks
from .backend import Backend

# Asking the system takes as long as a small kernel.
_machine_cores = functools.cache(os.cpu_count)


@functools.cache
def _container_cores() -> float:
    """The cores' worth of time that the process's control group allows."""
    for folder, names in (("", ["cpu.max"]), ("cpu", ["cpu.cfs_quota_us", "cpu.cfs_period_us"])):
        try:
            text = " ".join(Path("/sys/fs/cgroup", folder, name).read_text() for name in names)
            quota, period = (int(word) for word in text.split())
        except (OSError, ValueError):
            continue
        if quota > 0:
            return math.ceil(quota / period)
    return math.inf


def thread_count(threads: int | None, sharers: int = 1) -> int:
    """`threads`, or by default the cores that this process may use, beside `sharers` - 1 others."""
    if threads is None:
        cores = _machine_cores() or 1
        # A launcher may have bound each process to its share already, or not.
        bound = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
        threads = int(max(min(bound, min(cores, _container_cores()) // sharers), 1))
    return min(checks.integer("threads", threads), MOST_THREADS)


class CpuBackend(Backend):
    """numpy arrays, and the kernels of the best instruction set or the one in ``PCAET_ISA``."""

    name = "cpu"

    def __init__(self, threads: int | None = None) -> None:
        available = instruction_sets()
        wanted = os.environ.get("PCAET_ISA") or available[0]
        self.instruction_set = checks.choice("PCAET_ISA", wanted, available)
        self.threads = thread_count(threads)
        self.kernels = Kernels(self.instruction_set, self.threads)
        self.key = (self.name, self.instruction_set, self.threads)
