"""The part of cupy that pcaet uses, on the stand-in's memory.

The array has no arithmetic and does not convert to numpy, so code above the back end that treats
a device array as a host array fails here.
"""

import collections
import itertools
import math
import threading
from types import SimpleNamespace

import numpy as np

from .module import library, state

__version__ = "stand-in"

#: In bytes, for tests to set: the device's memory, how much of it lies idle in the pool as whole
#: blocks and as parts of split ones, and the pool's limit if it has one. `pinned` is the largest
#: buffer that an upload has left in the pool of pinned host memory.
memory = SimpleNamespace(total=16e9, idle=0, split=0, limit=0, pinned=0)

_NON_BLOCKING = 8  # the bit of a handle that streams.cpp reads


def _check(message):
    if message:
        raise RuntimeError(message.decode())


def _set_device(device):
    if not library().standin_set_device(device):
        raise RuntimeError("invalid device ordinal")


def reset():
    """Finish all work, and go back to the first device and its legacy stream."""
    library().standin_set_device(0)
    _streams.__init__()
    _check(library().standin_reset())


class Device:
    def __init__(self, device):
        self.id = device
        self._previous = []

    def __enter__(self):
        self._previous.append(library().standin_get_device())
        _set_device(self.id)

    def __exit__(self, *_):
        library().standin_set_device(self._previous.pop())


class Stream:
    """As in cupy, leaving a block returns to the enclosing block's stream, whatever was in use."""

    _addresses = itertools.count(16, 16)

    def __init__(self, null=False, non_blocking=False, ptds=False):
        self.ptr = 0 if null else 2 if ptds else next(self._addresses)
        self.ptr += _NON_BLOCKING * non_blocking

    @classmethod
    def from_external(cls, other):
        stream = cls()
        _, stream.ptr = other.__cuda_stream__()
        return stream

    def __enter__(self):
        _streams.entered.append(self)
        return self.use()

    def __exit__(self, *_):
        _streams.entered.pop()
        _streams.entered[-1].use()

    def use(self):
        _streams.current = self
        return self

    def synchronize(self):
        state().waits += 1
        _check(library().standin_wait(self.ptr))


class _Streams(threading.local):
    """Each device has its own current stream."""

    def __init__(self):
        self._entered = collections.defaultdict(lambda: [Stream(null=True)])
        self._used = {}

    @property
    def entered(self):
        return self._entered[library().standin_get_device()]

    @property
    def current(self):
        return self._used.get(library().standin_get_device(), self.entered[0])

    @current.setter
    def current(self, stream):
        self._used[library().standin_get_device()] = stream
        library().standin_use(stream.ptr)


_streams = _Streams()


def _use_current_stream():
    wanted = state().stream
    assert wanted < 0 or wanted == _streams.current.ptr, "cupy was used on the wrong stream"


class _Memory:
    def __init__(self, size):
        self._free = library().standin_free
        self.ptr = library().standin_allocate(size, _streams.current.ptr)
        assert self.ptr, "the stand-in has no address space left"

    def __del__(self):
        self._free(self.ptr)


class ndarray:
    """`view` is a numpy array on closed pages: it indexes, and is never read."""

    def __init__(self, view, owner):
        self._view, self._owner = view, owner
        self.shape, self.strides, self.dtype = view.shape, view.strides, view.dtype
        self.size, self.nbytes = view.size, view.nbytes
        self.data = SimpleNamespace(ptr=view.ctypes.data)
        self.flags = SimpleNamespace(c_contiguous=view.flags.c_contiguous)
        self.device = Device(library().standin_device_of(self.data.ptr))

    @property
    def __cuda_array_interface__(self):
        return {**self._view.__array_interface__, "stream": _streams.current.ptr or 1}

    def __dlpack_device__(self):
        return 2, self.device.id

    def __dlpack__(self, *, stream):
        assert stream != 0, "DLPack forbids stream 0"
        with self.device:
            library().standin_order(_streams.current.ptr, stream)
        return ndarray(self._view, self)

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __len__(self):
        return len(self._view)

    def __getitem__(self, index):
        indices = index if isinstance(index, tuple) else (index,)
        assert all(isinstance(item, slice | int | np.integer) for item in indices)
        return ndarray(self._view[(*indices, ...)], self)

    def reshape(self, *shape):
        assert self.flags.c_contiguous, "cupy would copy"
        return ndarray(self._view.reshape(*shape), self)

    def view(self, dtype):
        return ndarray(self._view.view(dtype), self)

    real = property(lambda self: ndarray(self._view.real, self), lambda self, v: self.real._copy(v))
    imag = property(lambda self: ndarray(self._view.imag, self), lambda self, v: self.imag._copy(v))

    def _copy(self, other):
        self._write(other._read())

    def fill(self, value):
        self._write(value)

    def set(self, values):
        assert (values.shape, values.dtype) == (self.shape, self.dtype)
        state().waits += 1
        self._write(values)

    def get(self):
        state().waits += 1
        with self.device:
            values = self._read()
            _check(library().standin_wait(_streams.current.ptr))
        return values

    def _mirror(self, *, read):
        """Host memory like the bytes that the array spans, their address, and the array in it."""
        _use_current_stream()
        low, high = np.lib.array_utils.byte_bounds(self._view)
        span = np.empty(high - low, np.uint8)
        if read:
            _check(library().standin_copy(span.ctypes.data, low, span.size, _streams.current.ptr))
        offset = self.data.ptr - low
        return span, low, np.ndarray(self.shape, self.dtype, span, offset, self.strides)

    def _read(self):
        if state().dry or not self.size:
            return np.broadcast_to(np.ones((), self.dtype), self.shape)
        with self.device:
            return self._mirror(read=True)[2].copy()

    def _write(self, values):
        assert self.device.id == library().standin_get_device(), "the array's device is not current"
        if state().dry or not self.size:
            return
        span, low, mirror = self._mirror(read=not self.flags.c_contiguous)
        with np.errstate(over="ignore"):
            mirror[...] = values
        _check(library().standin_copy(low, span.ctypes.data, span.size, _streams.current.ptr))


def _at(interface, owner):
    return ndarray(np.asarray(SimpleNamespace(__array_interface__=interface)), owner)


def empty(shape, dtype):
    _use_current_stream()
    shape, dtype = tuple(np.atleast_1d(shape).astype(int).tolist()), np.dtype(dtype)
    size = max(math.prod(shape) * dtype.itemsize, 1)
    if state().bytes + size > memory.total:
        raise MemoryError(f"Out of memory allocating {size:,} bytes")
    owner = _Memory(size)
    interface = {"shape": shape, "typestr": dtype.str, "data": (owner.ptr, False), "version": 3}
    return _at(interface, owner)


def asarray(array, dtype=None, order=None):
    if not isinstance(array, ndarray) and hasattr(array, "__cuda_array_interface__"):
        array = _at(array.__cuda_array_interface__, array)
    if isinstance(array, ndarray):
        fits = (dtype is None or dtype == array.dtype) and (
            order is None or array.flags.c_contiguous
        )
        if fits and array.device.id == library().standin_get_device():
            return array
        values = array._read()
    else:
        values = np.asarray(array)
        memory.pinned = max(memory.pinned, values.nbytes)
        state().waits += 1
    result = empty(values.shape, values.dtype if dtype is None else dtype)
    result._write(values)
    return result


def from_dlpack(array):
    with Device(array.__dlpack_device__()[1]):
        return array.__dlpack__(stream=_streams.current.ptr or 1)


def get_default_memory_pool():
    return SimpleNamespace(
        free_bytes=lambda: memory.idle + memory.split,
        free_all_blocks=lambda: setattr(memory, "idle", 0),
        used_bytes=lambda: state().bytes,
        get_limit=lambda: memory.limit,
    )


cuda = SimpleNamespace(
    Device=Device,
    Stream=Stream,
    get_current_stream=lambda: _streams.current,
    runtime=SimpleNamespace(
        getDevice=lambda: library().standin_get_device(),
        setDevice=_set_device,
        streamLegacy=1,
        streamPerThread=2,
        memGetInfo=lambda: (
            memory.total - memory.idle - memory.split - state().bytes,
            memory.total,
        ),
        pointerGetAttributes=lambda ptr: SimpleNamespace(device=library().standin_device_of(ptr)),
    ),
)
