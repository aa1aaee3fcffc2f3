"""Rotation and projection. The op and its transpose are each other's backward pass."""

from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..ops import rotation
from ..runtime import checks
from . import _arguments
from ._arguments import checked
from ._call import TensorCall, define, stream


def _forward(
    volume: Tensor,
    angle: Tensor,
    factor: int,
    axis: str = "y",
    interpolation: str = "sinc",
    threads: int | None = None,
    out: Tensor | None = None,
) -> Tensor:
    with stream(volume.device):
        call = TensorCall(threads, out, volume=volume)
        return call.tensor(rotation.run_project(call, angle.tolist(), factor, axis, interpolation))


def _transposed(
    slices: Tensor,
    angle: Tensor,
    factor: int,
    depth: int,
    axis: str = "y",
    interpolation: str = "sinc",
    threads: int | None = None,
) -> Tensor:
    with stream(slices.device):
        call = TensorCall(threads, slices=slices)
        return call.tensor(
            rotation.run_adjoint(call, angle.tolist(), factor, depth, axis, interpolation)
        )


def _stack(like: Tensor, planes: int) -> Tensor:
    return like.new_empty((planes, *like.shape[1:]), dtype=torch.float32)


_OPTIONS = 'str axis="y", str interpolation="sinc", SymInt? threads=None'
_project = define(
    "project",
    f"(Tensor volume, Tensor angle, SymInt factor, {_OPTIONS}) -> Tensor",
    _forward,
    lambda volume, angle, factor, *_: _stack(volume, (volume.shape[0] + factor - 1) // factor),
)
_project_adjoint = define(
    "project_adjoint",
    f"(Tensor slices, Tensor angle, SymInt factor, SymInt depth, {_OPTIONS}) -> Tensor",
    _transposed,
    lambda slices, angle, factor, depth, *_: _stack(slices, depth),
)
# torch takes the gradient and the shape of this op from `project`.
torch.library.define("pcaet::rotate", f"(Tensor volume, Tensor angle, {_OPTIONS}) -> Tensor")
torch.library.impl(
    "pcaet::rotate",
    "CompositeImplicitAutograd",
    lambda volume, angle, *options: _project(volume, angle, 1, *options),
)


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    stack, angle, ctx.factor, *rest = inputs
    ctx.depth, ctx.options = stack.shape[0], rest[-3:]
    ctx.save_for_backward(angle)


def _project_backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
    volume = _project_adjoint(cotangent, *ctx.saved_tensors, ctx.factor, ctx.depth, *ctx.options)
    return volume, *[None] * 5


def _adjoint_backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
    return _project(cotangent, *ctx.saved_tensors, ctx.factor, *ctx.options), *[None] * 6


torch.library.register_autograd(_project, _project_backward, setup_context=_save)
torch.library.register_autograd(_project_adjoint, _adjoint_backward, setup_context=_save)


@checks.public
def rotate(
    volume: Tensor,
    angle: ArrayLike | Tensor,
    *,
    axis: str = "y",
    interpolation: str = "sinc",
    out: Tensor | None = None,
    threads: int | None = None,
) -> Tensor:
    """`pcaet.ops.rotate` of a tensor ``[z, y, x]`` by degrees, differentiable by the volume."""
    return project(
        volume, angle, 1, axis=axis, interpolation=interpolation, out=out, threads=threads
    )


@checks.public
def project(
    volume: Tensor,
    angle: ArrayLike | Tensor,
    factor: int,
    *,
    axis: str = "y",
    interpolation: str = "sinc",
    out: Tensor | None = None,
    threads: int | None = None,
) -> Tensor:
    """`pcaet.ops.project`: ``[z, y, x]`` to ``[slice, y, x]``, differentiable by the volume."""
    arguments = (
        _arguments.values("volume", volume),
        _arguments.settings("angle", angle),
        checked(checks.integer, "factor", factor),
        checked(checks.choice, "axis", axis, rotation.AXES),
        checked(checks.choice, "interpolation", interpolation, rotation.TAPS),
        _arguments.thread_count(threads),
    )
    if out is not None and _arguments.writes_directly(out, volume):
        return _forward(*arguments, out)
    result: Tensor = _project(*arguments)
    return result if out is None else out.copy_(result)
