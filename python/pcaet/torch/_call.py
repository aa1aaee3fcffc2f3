"""Defining an op, and one call of it on tensors: their memory, their stream, and the threads."""

import contextlib
import inspect
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from .._cpu import use_openmp
from ..ops import _plans
from ..ops._call import Call
from ..runtime import checks, cuda, gpus
from ..runtime.backend import Array
from ..runtime.checks import InputError
from ._arguments import checked
from ._openmp import team

# With the first two, torch.compile hands over contiguous tensors, and keeps the op out of CUDA
# graphs, which could not replay its allocations.
_TAGS = torch.Tag.needs_contiguous_strides, torch.Tag.cudagraph_unsafe, torch.Tag.pt2_compliant_tag
_CHECKS: dict[str, Any] = {"float": checks.number, "SymInt": checks.integer}


def _checked(parameter: tuple[str, ...], value: Any) -> Any:
    """An argument after any check of its type, whose errors are clearer than the schema's."""
    kind, optional, name = parameter
    spared = (optional and value is None) or isinstance(value, (torch.SymInt, torch.SymFloat))
    return checked(_CHECKS[kind], name, value) if kind in _CHECKS and not spared else value


def define(
    name: str,
    schema: str,
    kernel: Callable[..., Any],
    fake: Callable[..., Any],
    backward: Callable[..., Sequence[Tensor | None]] | None = None,
    tangent: Callable[..., Tensor] | None = None,
) -> Any:
    """Make ``torch.ops.pcaet.name``, and return the function by which to call it.

    An op's own autograd serves neither `torch.func` nor forward mode, so that function goes through
    a `torch.autograd.Function` with the same rules. A derivative with no rule is refused.

    Parameters
    ----------
    schema
        The tensors come first. Results after the first are not differentiable.
    kernel, fake
        The results, and empty ones, of the op's arguments.
    backward
        ``(wanted, cotangent, *later results, *arguments)`` to the gradients by the first few
        arguments. `wanted` has a flag for each argument.
    tangent
        ``(tangents, *arguments)`` to the result's tangent. Those that are zero are None. An op that
        has this rule is linear in its first argument, whose values `backward` gets only if another
        gradient is wanted.
    """
    torch.library.define(f"pcaet::{name}", schema, tags=_TAGS)
    op = getattr(torch.ops.pcaet, name).default
    parameters = re.findall(r"([^ (?,]+)(\??) (\w+)", schema.partition("->")[0])
    count = sum(kind == "Tensor" for kind, *_ in parameters)

    class Function(torch.autograd.Function):
        @staticmethod
        def forward(*arguments: Any) -> Any:
            return op(*arguments)

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
            later = output[1:] if isinstance(output, tuple) else ()
            ctx.mark_non_differentiable(*later if backward else ())
            ctx.set_materialize_grads(False)
            saved, ctx.shapes, ctx.options = [*later, *inputs[:count]], [], inputs[count:]
            ctx.save_for_forward(*saved)
            if tangent and not any(ctx.needs_input_grad[1:]):
                ctx.shapes = [saved.pop(0).to("meta")]  # so the caller may free or change it
            ctx.save_for_backward(*saved)

        @staticmethod
        def backward(ctx: Any, cotangent: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
            if backward is None:
                raise InputError(f"pcaet's {name} has no gradient; detach its inputs")
            wanted = ctx.needs_input_grad
            saved = *ctx.shapes, *ctx.saved_tensors, *ctx.options
            found = () if cotangent is None else backward(wanted, cotangent, *saved)
            return tuple(g if w else None for w, g in itertools.zip_longest(wanted, found))

        @staticmethod
        def jvp(ctx: Any, *tangents: Tensor | None) -> Tensor:
            if tangent is None:
                raise InputError(f"pcaet's {name} has no forward mode; use grad, vjp or jacrev")
            return tangent(tangents, *ctx.saved_tensors, *ctx.options)

        @staticmethod
        def vmap(info: Any, dims: tuple[Any, ...], *arguments: Any) -> tuple[Any, int]:
            columns = [
                value.unbind(dim) if isinstance(dim, int) else [value] * info.batch_size
                for value, dim in zip(arguments, dims, strict=True)
            ]
            results = list(map(Function.apply, *columns))
            if isinstance(results[0], Tensor):
                return torch.stack(results), 0
            return tuple(map(torch.stack, zip(*results, strict=True))), 0

    # Or torch would inspect it at every call.
    vars(Function.forward)["__signature__"] = inspect.signature(Function.forward)
    torch.library.register_kernel(op, None, kernel)
    torch.library.register_fake(op, fake)
    torch.library.register_autograd(op, Function.backward, setup_context=Function.setup_context)
    # torch.compile cannot read a Function that has a jvp, but it can trace one.
    apply: Any = Function.apply
    return torch.compiler.allow_in_graph(lambda *given: apply(*map(_checked, parameters, given)))  # type: ignore[no-untyped-call]


def _readable(tensor: Tensor) -> Any:
    """A tensor as `Call` takes it, without its graph or a lazy sign. numpy is the quicker way."""
    if tensor.is_cpu:
        return tensor.numpy(force=True)
    return tensor.detach().resolve_conj().resolve_neg()


def new_ticket(like: Tensor) -> Tensor:
    """An op can hand only tensors to its backward pass, so a plan's ticket is a storage."""
    return like.new_zeros(1, dtype=torch.uint8)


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
        self.plans = _plans.tracked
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
    """Work on torch's threads; or make its GPU and its current stream those of cupy too."""
    if device.type != "cuda":
        use_openmp(*team or (0, 0))
        try:
            yield
        finally:
            use_openmp(0, 0)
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
