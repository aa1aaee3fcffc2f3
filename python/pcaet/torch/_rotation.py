"""Rotation and projection. The op and its transpose are each other's backward pass."""

from __future__ import annotations

from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..ops import rotation
from ..runtime import checks
from . import _arguments, _eager
from ._arguments import checked
from ._call import TAGS, calling, on_host


def _run(
    volume: Tensor,
    angle: Tensor,
    factor: int,
    axis: str,
    interpolation: str,
    threads: int | None,
    out: Tensor | None = None,
) -> Tensor:
    with calling(threads, volume=volume, out=out) as call:
        return call.tensor(rotation.run_project(call, on_host(angle), factor, axis, interpolation))


@torch.library.custom_op("pcaet::rotate", mutates_args=(), tags=TAGS)
def _rotate(
    volume: Tensor,
    angle: Tensor,
    axis: str = "y",
    interpolation: str = "sinc",
    threads: int | None = None,
) -> Tensor:
    return _run(volume, angle, 1, axis, interpolation, threads)


@torch.library.custom_op("pcaet::project", mutates_args=(), tags=TAGS)
def _project(
    volume: Tensor,
    angle: Tensor,
    factor: int,
    axis: str = "y",
    interpolation: str = "sinc",
    threads: int | None = None,
) -> Tensor:
    return _run(volume, angle, factor, axis, interpolation, threads)


@torch.library.custom_op("pcaet::project_adjoint", mutates_args=(), tags=TAGS)
def _project_adjoint(
    slices: Tensor,
    angle: Tensor,
    factor: int,
    depth: int,
    axis: str = "y",
    interpolation: str = "sinc",
    threads: int | None = None,
) -> Tensor:
    with calling(threads, slices=slices) as call:
        planes = call.real("slices", "slice, y, x")
        return call.tensor(
            rotation.run_adjoint(call, planes, on_host(angle), factor, depth, axis, interpolation)
        )


def _stack(like: Tensor, planes: int) -> Tensor:
    return like.new_empty((planes, *like.shape[1:]), dtype=torch.float32)


_rotate.register_fake(lambda volume, *_: _stack(volume, volume.shape[0]))
_project.register_fake(
    lambda volume, angle, factor, *_: _stack(volume, (volume.shape[0] + factor - 1) // factor)
)
_project_adjoint.register_fake(lambda slices, angle, factor, depth, *_: _stack(slices, depth))


def _save(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    stack, angle, *ctx.settings = inputs
    ctx.depth = stack.shape[0]
    ctx.save_for_backward(angle)


def _rotate_backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
    return _project_adjoint(cotangent, *ctx.saved_tensors, 1, ctx.depth, *ctx.settings), *[None] * 4


def _project_backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
    factor, *rest = ctx.settings
    return _project_adjoint(cotangent, *ctx.saved_tensors, factor, ctx.depth, *rest), *[None] * 5


def _adjoint_backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
    factor, _, *rest = ctx.settings
    return _project(cotangent, *ctx.saved_tensors, factor, *rest), *[None] * 6


_rotate.register_autograd(_rotate_backward, setup_context=_save)
_project.register_autograd(_project_backward, setup_context=_save)
_project_adjoint.register_autograd(_adjoint_backward, setup_context=_save)


def _apply(
    volume: Tensor,
    angle: ArrayLike | Tensor,
    factor: int,
    axis: str,
    interpolation: str,
    out: Tensor | None,
    threads: int | None,
) -> Tensor:
    volume = _arguments.values("volume", volume)
    factor = checked(checks.integer, "factor", factor)
    settings = (
        checked(checks.choice, "axis", axis, rotation.AXES),
        checked(checks.choice, "interpolation", interpolation, rotation.TAPS),
        _arguments.thread_count(threads),
    )
    if out is None and axis == "y" and _eager.takes(volume) and _eager.is_number(angle):
        degrees = checks.number("angle", angle)
        return _eager.project(volume, degrees, factor, *settings[1:])
    angle = _arguments.settings("angle", angle)
    if out is not None and _arguments.writes_directly(out, volume):
        return _run(volume, angle, factor, *settings, out=out)
    result: Tensor = (
        _rotate(volume, angle, *settings)
        if factor == 1
        else _project(volume, angle, factor, *settings)
    )
    return result if out is None else out.copy_(result)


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
    return _apply(volume, angle, 1, axis, interpolation, out, threads)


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
    return _apply(volume, angle, factor, axis, interpolation, out, threads)
