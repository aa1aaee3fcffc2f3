"""One call of an op on tensors: their memory, their device's stream, and the threads."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike, NDArray
from torch import Tensor

from ..ops._call import Call
from ..runtime import cuda, gpus
from ..runtime.backend import Array
from ..runtime.checks import InputError
from . import _buffers
from ._openmp import torch_threads

# With these, torch.compile hands over contiguous tensors, and keeps the op out of CUDA graphs,
# which could not replay its allocations.
TAGS = (torch.Tag.needs_contiguous_strides, torch.Tag.cudagraph_unsafe)


class TensorCall(Call):
    """A `Call` whose inputs and results are tensors."""

    def __init__(self, threads: int, **tensors: Tensor | None) -> None:
        given = {name: tensor.detach() for name, tensor in tensors.items() if tensor is not None}
        for name in given.keys() - {"out"}:
            given[name] = given[name].resolve_conj().resolve_neg()
        super().__init__(threads, **given)
        self._device = next(iter(given.values())).device
        self._all_nan = False
        self._results: list[tuple[Array, Tensor]] = []
        if (out := tensors.get("out")) is not None:
            self._results.append((self._arrays["out"], out))
            torch.autograd.graph.increment_version(out)

    def result(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        if self._device.type == "cpu":
            # Unlike torch, numpy asks for huge pages, which halves the time to write a new volume.
            array = _buffers.empty(self.backend, shape, dtype)
            tensor = torch.from_numpy(array)
        else:
            kind = getattr(torch, np.dtype(dtype).name)
            tensor = torch.empty(shape, dtype=kind, device=self._device)
            array = cuda.adopt("result", tensor)
        self._results.append((array, tensor))
        return array

    def tensor(self, result: Array) -> Tensor:
        """The tensor on the memory of a result."""
        if self._all_nan:
            result.fill(np.nan)
        return next(tensor for array, tensor in self._results if array is result)

    def _check_values(self, name: str, array: Array) -> None:
        """NaN is passed on, as loss scaling expects; and no GPU is waited for to find it."""
        if name == "phases" and self._device.type == "cpu":
            # The CPU kernels' sine of NaN is finite, so the results are set to NaN afterwards.
            self._all_nan = not self.kernels.all_finite(array.reshape(-1).view(np.float32))


def on_host(settings: Tensor) -> NDArray[Any]:
    """A tensor of angles or distances in numpy."""
    return settings.numpy(force=True)


@contextlib.contextmanager
def torch_stream(device: torch.device) -> Iterator[None]:
    """Make a GPU current for torch and cupy, with torch's current stream as cupy's."""
    try:
        cupy = gpus.runtime().cupy
    except gpus.Unavailable as error:
        raise InputError(f"the tensors are on {device}, but {error}") from None
    with torch.cuda.device(device), cupy.cuda.Device(device.index):
        before = cupy.cuda.get_current_stream()
        cupy.cuda.Stream.from_external(torch.cuda.current_stream(device)).use()
        try:
            yield
        finally:
            before.use()


@contextlib.contextmanager
def calling(threads: int | None, **tensors: Tensor | None) -> Iterator[TensorCall]:
    """A call on the device of its first tensor."""
    first = next(tensor for tensor in tensors.values() if tensor is not None)
    threads = torch.get_num_threads() if threads is None else threads
    with torch_stream(first.device) if first.is_cuda else torch_threads(threads):
        yield TensorCall(threads, **tensors)
