"""Defining an op, and one call of it on tensors: their memory, their stream, and the threads."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from ..ops._call import Call
from ..runtime import cuda, gpus
from ..runtime.backend import Array
from ..runtime.checks import InputError

# With the first two, torch.compile hands over contiguous tensors, and keeps the op out of CUDA
# graphs, which could not replay its allocations.
_TAGS = torch.Tag.needs_contiguous_strides, torch.Tag.cudagraph_unsafe, torch.Tag.pt2_compliant_tag


def define(name: str, schema: str, kernel: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    """Make ``torch.ops.pcaet.name``. `torch.library.custom_op` would add checks to each call."""
    torch.library.define(f"pcaet::{name}", schema, tags=_TAGS)
    op = getattr(torch.ops.pcaet, name).default
    torch.library.register_kernel(op, None, kernel)
    torch.library.register_fake(op, fake)
    return op


def _readable(tensor: Tensor) -> Any:
    """A tensor as `Call` takes it, without its graph or a lazy sign. numpy is the quicker way."""
    if tensor.is_cpu:
        return tensor.numpy(force=True)
    return tensor.detach().resolve_conj().resolve_neg()


class TensorCall(Call):
    """A `Call` whose inputs and results are tensors. Make it within the `stream` of its device."""

    def __init__(
        self, threads: int | None, out: Tensor | None = None, **inputs: Tensor | None
    ) -> None:
        given = {name: _readable(tensor) for name, tensor in inputs.items() if tensor is not None}
        self._all_nan = False
        self._tensors: dict[int, Tensor] = {}
        threads = torch.get_num_threads() if threads is None else threads
        super().__init__(threads, **given, out=None if out is None else out.detach())
        if out is not None:
            self._tensors[id(self._arrays["out"])] = out
            torch.autograd.graph.increment_version(out)

    def result(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
        if self.backend.name == "cpu":
            # Unlike torch, numpy asks for huge pages, which halves the time to write a new volume.
            array = self.backend.empty(shape, dtype)
            tensor = torch.from_numpy(array)
        else:
            tensor = torch.empty(shape, dtype=getattr(torch, np.dtype(dtype).name), device="cuda")
            array = cuda.adopt("result", tensor)
        self._tensors[id(array)] = tensor
        return array

    def tensor(self, result: Array) -> Tensor:
        """The tensor on the memory of a result."""
        if self._all_nan:
            result.fill(np.nan)
        return self._tensors[id(result)]

    def _check_values(self, name: str, array: Array) -> None:
        """NaN is passed on, as loss scaling expects; and no GPU is waited for to find it."""
        if name == "phases" and self.backend.name == "cpu":
            # The CPU kernels' sine of NaN is finite, so the results are set to NaN afterwards.
            self._all_nan = not self.kernels.all_finite(array.reshape(-1).view(np.float32))


@contextlib.contextmanager
def stream(device: torch.device) -> Iterator[None]:
    """Make a GPU current for torch and cupy, with torch's current stream as cupy's."""
    if device.type != "cuda":
        yield
        return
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
