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
_project: Any = define(
    "project",
    f"(Tensor volume, Tensor angle, SymInt factor, {_OPTIONS}) -> Tensor",
    _forward,
    lambda volume, angle, factor, *_: _stack(volume, (volume.shape[0] + factor - 1) // factor),
    lambda _, cotangent, volume, angle, factor, *options: [
        _project_adjoint(cotangent, angle, factor, len(volume), *options)
    ],
    lambda tangents, volume, *rest: _project(tangents[0], *rest),
)
_project_adjoint: Any = define(
    "project_adjoint",
    f"(Tensor slices, Tensor angle, SymInt factor, SymInt depth, {_OPTIONS}) -> Tensor",
    _transposed,
    lambda slices, angle, factor, depth, *_: _stack(slices, depth),
    lambda _, cotangent, slices, angle, factor, depth, *options: [
        _project(cotangent, angle, factor, *options)
    ],
    lambda tangents, slices, *rest: _project_adjoint(tangents[0], *rest),
)
# torch takes the gradient and the shape of this op from `project`.
torch.library.define("pcaet::rotate", f"(Tensor volume, Tensor angle, {_OPTIONS}) -> Tensor")
torch.library.impl(
    "pcaet::rotate",
    "CompositeImplicitAutograd",
    lambda volume, angle, *options: _project(volume, angle, 1, *options),
)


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
