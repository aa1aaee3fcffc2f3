"""The CUDA back end: cupy's arrays, pool and stream, with the kernels of ``pcaet._cuda``."""

import contextlib
import functools
import math
import threading
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from . import checks, memory
from .arrays import Values
from .backend import Array, Backend, Packed, contiguous
from .checks import InputError
from .gpus import Unavailable, runtime

# cupy stages an upload in pinned memory so as not to wait, and keeps that memory for good. Beyond
# this many bytes the wait is the lesser cost.
_LARGEST_STAGED = 1 << 24
# A batched transform gives a GPU more threads to run, but each of its tilts keeps its own waves.
_BATCH_PIXELS = 1 << 22
_MOST_TILTS = 16


@functools.cache
def _describe(module: Any, device: int) -> Any:
    """Fails if the build has no code for the device."""
    try:
        return module.describe_device(device)
    except RuntimeError as error:
        raise Unavailable(str(error)) from None


class _Queue:
    """A device, and the stream that is current on it now.

    The kernels hold this rather than their back end, which would be a cycle through C++.
    """

    def __init__(self, cupy: Any, device: int) -> None:
        self.cupy = cupy
        self.device = device
        with cupy.cuda.Device(device):
            self.stream = cupy.cuda.get_current_stream()

    @contextlib.contextmanager
    def current(self) -> Iterator[Any]:
        with self.cupy.cuda.Device(self.device):
            # Leaving `with self.stream` would undo the caller's own `stream.use()`.
            before = self.cupy.cuda.get_current_stream()
            self.stream.use()
            try:
                yield self.cupy
            finally:
                before.use()

    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        with self.current() as cupy:
            return cupy.empty(shape, dtype)


class CudaBackend(Backend):
    """cupy arrays on one device (by default cupy's current one).

    All work and memory stay on the stream that was current when the back end was made.
    """

    name = "cuda"

    def __init__(self, device: int | None = None) -> None:
        module, cupy = runtime()
        index = cupy.cuda.runtime.getDevice() if device is None else device
        self.description: str = _describe(module, index)
        callbacks = checks.switch("PCAET_CUFFT_CALLBACKS")
        graphs = checks.switch("PCAET_CUDA_GRAPHS") is not False
        self._queue = _Queue(cupy, index)
        stream = self._queue.stream.ptr
        self.kernels = module.Kernels(index, stream, self._queue.empty, callbacks, graphs)
        # The per-thread stream has one handle, but is a different stream in each thread.
        thread = stream == cupy.cuda.runtime.streamPerThread and threading.current_thread()
        self.key = (self.name, index, stream, thread, callbacks, graphs)

    def empty(self, shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Array:
        return self._queue.empty(shape, dtype)

    def zeros(self, shape: tuple[int, ...]) -> Packed:
        with self._queue.current():
            return super().zeros(shape)

    def asarray(self, array: Any, dtype: DTypeLike = np.float32) -> Array:
        with self._queue.current() as cupy:
            if is_device_array(array):
                array = adopt("an array", array)
            else:
                array = contiguous(array, dtype)
                if array.nbytes > _LARGEST_STAGED:
                    uploaded = cupy.empty(array.shape, array.dtype)
                    self.assign(uploaded, array)
                    return uploaded
            return cupy.asarray(array, dtype, order="C")

    def to_host(self, array: Array) -> Values:
        with self._queue.current():
            return np.asarray(array.get())

    def assign(self, out: Array, values: Values) -> None:
        with self._queue.current():
            out.set(values)
            self._queue.stream.synchronize()  # until then the copy may still read `values`

    def overlap(self, *arrays: Array) -> bool:
        # cupy's own test misses two imports of the same memory. numpy's reads only the bounds.
        views = (SimpleNamespace(__array_interface__=a.__cuda_array_interface__) for a in arrays)
        return super().overlap(*views)

    def synchronize(self) -> None:
        with self._queue.current():
            self._queue.stream.synchronize()

    def uuid(self) -> bytes:
        return bytes(runtime().module.device_uuid(self._queue.device))

    def tilts_together(self, wave_shape: tuple[int, ...]) -> int:
        return min(max(_BATCH_PIXELS // math.prod(wave_shape), 1), _MOST_TILTS)

    def require(self, size: float, what: str, cure: str) -> None:
        with self._queue.current() as cupy:
            pool = cupy.get_default_memory_pool()
            # Only the pool's whole idle blocks can go back to the device, and it does not say how
            # many those are.
            if size > cupy.cuda.runtime.memGetInfo()[0]:
                pool.free_all_blocks()
            room = cupy.cuda.runtime.memGetInfo()[0]
            if limit := pool.get_limit():
                room = min(room, max(limit - pool.used_bytes(), 0))
        if size > room:
            raise InputError(
                f"{what} needs about {memory.gigabytes(size)} of GPU memory, but "
                f"{memory.gigabytes(room)} is available on cuda:{self._queue.device}",
                f"{cure}, or use the device 'cpu'",
            )


def is_device_array(value: Any) -> bool:
    """Whether `value` is in CUDA memory. Imports nothing."""
    if hasattr(value, "__dlpack_device__"):
        return value.__dlpack_device__()[0] in (2, 13)  # DLPack's kDLCUDA and kDLCUDAManaged
    return hasattr(value, "__cuda_array_interface__")


def adopt(name: str, value: Any) -> Array:
    """A device array as a cupy array on the same memory, safe to use on cupy's current stream."""
    cupy = runtime().cupy
    if isinstance(value, cupy.ndarray):
        return value

    def export(*, stream: int, **options: Any) -> Any:
        # torch refuses the per-thread stream, which CUDA orders after the legacy one anyway.
        handles = cupy.cuda.runtime
        stream = handles.streamLegacy if stream == handles.streamPerThread else stream
        return value.__dlpack__(stream=stream, **options)

    try:
        # torch exports such a view without its sign. A copy made here could be freed, on torch's
        # stream, while cupy's still reads it.
        if hasattr(value, "is_neg") and value.is_neg():
            raise ValueError("it is lazily negated; give its resolve_neg()")
        # cupy ignores the read-only flag of both protocols, and only this one's is in reach.
        interface = name == "out" and getattr(value, "__cuda_array_interface__", None)
        if interface and interface["data"][1]:
            raise ValueError("it is read-only")
        # DLPack comes first: it orders the streams without stopping the host.
        if hasattr(value, "__dlpack__") and hasattr(value, "__dlpack_device__"):
            producer = SimpleNamespace(__dlpack__=export, __dlpack_device__=value.__dlpack_device__)
            return cupy.from_dlpack(producer)
        address = value.__cuda_array_interface__["data"][0]
        # On any device but the array's own, cupy would make a copy.
        with cupy.cuda.Device(cupy.cuda.runtime.pointerGetAttributes(address).device):
            return cupy.asarray(value)
    except (BufferError, RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"{name} cannot be shared with cupy ({error})") from None
