"""Keeping torch's idle threads off the kernels' cores.

After each of torch's parallel ops its OpenMP threads spin: for milliseconds in GNU's runtime, and
for 0.2 s in Intel's and LLVM's. The kernels' own threads spin for only 0.2 ms.
"""

from __future__ import annotations

import ctypes
import functools
import os
from typing import Any

import torch

from .._backend.cpu import thread_count

# The elements for each thread from which a kernel loses more to a spinning thread than torch will
# to starting that thread again.
_WORTHWHILE = 1 << 18

_SOFT = 1  # omp_pause_soft, which keeps the runtime's settings


@functools.cache
def _pause() -> Any:
    """OpenMP 5's call to rest its threads, from the runtime that torch is linked to."""
    if "OMP_WAIT_POLICY" in os.environ:
        return None  # the user has chosen
    return getattr(ctypes.CDLL(torch._C.__file__), "omp_pause_resource_all", None)


def make_room(threads: int, elements: int) -> None:
    """Rest the OpenMP threads of this Python thread, if a large kernel needs their cores."""
    helpers = torch.get_num_threads() - 1
    if helpers == 0 or elements < _WORTHWHILE * (helpers + 1):
        return
    if threads + helpers > thread_count("pcaet.torch", None) and (pause := _pause()):
        pause(_SOFT)
