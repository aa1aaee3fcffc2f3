"""Running the kernels on torch's OpenMP threads.

After each of torch's ops, those spin for some milliseconds on the cores that a second pool needs.
"""

import contextlib
import ctypes
import os
from collections.abc import Iterator

from .._cpu import use_openmp

_PAUSE_SOFT = 1

# The runtime's entry points, if torch has loaded one.
_team: list[int] = []
with contextlib.suppress(AttributeError):
    _runtime = ctypes.CDLL(None)
    _pause = _runtime.omp_pause_resource_all
    _entries = _runtime.GOMP_parallel, _runtime.omp_get_thread_num
    _team += [ctypes.cast(entry, ctypes.c_void_p).value or 0 for entry in _entries]
    # A child of fork would wait for ever for its parent's threads, so they are ended first.
    os.register_at_fork(before=lambda: _team and _pause(_PAUSE_SOFT), after_in_child=_team.clear)


@contextlib.contextmanager
def torch_threads() -> Iterator[None]:
    """Within this, the calling thread's kernels use torch's team."""
    use_openmp(*_team or (0, 0))
    try:
        yield
    finally:
        use_openmp(0, 0)
