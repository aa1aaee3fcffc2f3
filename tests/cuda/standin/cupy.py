"""The part of cupy that pcaet uses, on the stand-in's memory.

The array has no arithmetic and does not convert to numpy, so code above the back end that treats
a device array as a host array fails here.
"""

import contextlib
import itertools
import math
import threading
from types import SimpleNamespace

import numpy as np

from .module import library, state

__version__ = "stand-in"

#: In bytes, for tests to set: the device's memory, how much of it lies idle in the pool, and the
#: pool's limit if it has one.
memory = SimpleNamespace(total=16e9, idle=0, limit=0)


class Device:
    def __init__(self, device):
        self.id = device

    def __enter__(self):
        self._previous = library().standin_get_device()
        library().standin_set_device(self.id)

    def __exit__(self, *_):
        library().standin_set_device(self._previous)


class Stream:
    """As in cupy, leaving a block returns to the enclosing block's stream, whatever was in use."""

    _addresses = itertools.count(16, 16)

    def __init__(self, null=False, non_blocking=False, ptds=False):
        self.ptr = 0 if null else 2 if ptds else next(self._addresses)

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


class _Streams(threading.local):
    def __init__(self):
        self.current = Stream(null=True)
        self.entered = [self.current]


_streams = _Streams()


def _use_current_stream():
    assert state().stream in (-1, _streams.current.ptr), "cupy was used on the wrong stream"


class _Memory:
    def __init__(self, size):
        self._free, self.ptr = library().standin_free, library().standin_allocate(size)
        assert self.ptr, "the stand-in has no address space left"

    def __del__(self):
        self._free(self.ptr)


class ndarray:
    """`view` is a numpy array on closed pages: it indexes, and is read only in `_open`."""

    def __init__(self, view, owner):
        self._view, self._owner = view, owner
        self.shape, self.strides, self.dtype = view.shape, view.strides, view.dtype
        self.size = view.size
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

    def get(self):
        state().waits += 1
        return self._read()

    @contextlib.contextmanager
    def _open(self):
        _use_current_stream()
        library().standin_open(self.data.ptr, True)
        try:
            yield self._view
        finally:
            library().standin_open(self.data.ptr, False)

    def _read(self):
        if state().dry:
            return np.broadcast_to(np.ones((), self.dtype), self.shape)
        with self._open() as view:
            return view.copy()

    def _write(self, values):
        assert self.device.id == library().standin_get_device(), "the array's device is not current"
        if not state().dry:
            with self._open() as view, np.errstate(over="ignore"):
                view[...] = values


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
        state().waits += 1
    result = empty(values.shape, values.dtype if dtype is None else dtype)
    result._write(values)
    return result


def from_dlpack(array):
    return array.__dlpack__(stream=_streams.current.ptr or 1)


def get_default_memory_pool():
    return SimpleNamespace(
        free_bytes=lambda: memory.idle,
        used_bytes=lambda: state().bytes,
        get_limit=lambda: memory.limit,
    )


cuda = SimpleNamespace(
    Device=Device,
    Stream=Stream,
    get_current_stream=lambda: _streams.current,
    runtime=SimpleNamespace(
        getDevice=lambda: library().standin_get_device(),
        setDevice=lambda device: library().standin_set_device(device),
        memGetInfo=lambda: (memory.total - memory.idle - state().bytes, memory.total),
        pointerGetAttributes=lambda ptr: SimpleNamespace(device=library().standin_device_of(ptr)),
    ),
)
