"""Torch's OpenMP threads, on which the kernels run.

After each of torch's ops, those spin for some milliseconds on the cores that a second pool needs.
"""

import contextlib
import ctypes
import os

_PAUSE_SOFT = 1

#: The runtime's entry points, if torch has loaded one.
team: list[int] = []
with contextlib.suppress(AttributeError):
    _runtime = ctypes.CDLL(None)
    _pause = _runtime.omp_pause_resource_all
    _entries = _runtime.GOMP_parallel, _runtime.omp_get_thread_num
    team += [ctypes.cast(entry, ctypes.c_void_p).value or 0 for entry in _entries]
    # A child of fork would wait for ever for its parent's threads, so they are ended first.
    os.register_at_fork(before=lambda: team and _pause(_PAUSE_SOFT), after_in_child=team.clear)
