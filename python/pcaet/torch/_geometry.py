"""Rotation, slices and line integrals, differentiable by the volume and by the geometry."""

from collections.abc import Callable
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..ops import rotation, tomography
from ..runtime import checks
from . import _arguments
from ._arguments import checked
from ._linear import LinearOp, angle_stencil, shift_stencil

_turn = LinearOp(
    "turn",
    "SymInt factor, str axis, str interpolation, ",
    lambda backend, angles, *rest: rotation.turn(backend, angles[0], *rest),
    angle_stencil,
)
_line_integrals = LinearOp(
    "line_integrals",
    "",
    lambda backend, angles, *rest: tomography.project_views(
        backend, tomography.checked_views(angles), *rest
    ),
    angle_stencil,
)
_shift = LinearOp("shift_images", "", tomography.shift_images, shift_stencil)


def _by_parts(function: Callable[[Tensor], Tensor], volume: Tensor) -> Tensor:
    """A real linear map of a volume that may be complex."""
    if volume.is_complex():
        return torch.complex(function(volume.real), function(volume.imag))
    return function(volume)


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
    """`pcaet.ops.rotate` of a tensor ``[z, y, x]`` by degrees, differentiable by both."""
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
    """`pcaet.ops.project`: ``[z, y, x]`` to ``[slice, y, x]``, differentiable as `rotate`."""
    volume = _arguments.volume(volume)
    factor = checked(checks.integer, "factor", factor)
    nz, ny, nx = volume.shape
    arguments = (
        _arguments.geometry("angle", angle)[None],
        *((nz + factor - 1) // factor, ny, nx, False, factor),
        checked(checks.choice, "axis", axis, rotation.AXES),
        checked(checks.choice, "interpolation", interpolation, rotation.TAPS),
        threads,
    )
    direct = out is not None and _arguments.writes_directly(out, volume, arguments[0])
    if direct and not volume.is_complex():
        return _turn.kernel(volume, *arguments, out=out)
    return _arguments.deliver(_by_parts(lambda part: _turn.op(part, *arguments), volume), out)


@checks.public
def projections(
    volume: Tensor,
    tilt_angles: ArrayLike | Tensor,
    *,
    shifts: ArrayLike | Tensor | None = None,
    out: Tensor | None = None,
    threads: int | None = None,
) -> Tensor:
    """`pcaet.ops.projections`: ``[tilt, y, x]``, differentiable by volume, angles and shifts."""
    volume, angles = _arguments.volume(volume), _arguments.geometry("tilt_angles", tilt_angles)
    count, rest = len(angles) if angles.ndim else 1, (False, threads)
    field: tuple[int, ...] = volume.shape[1:]

    def images(part: Tensor) -> Any:
        if shifts is None:
            return _line_integrals.op(part, angles, count, *field, *rest)
        whole = tomography.whole_field(part.shape, angles.ndim == 1)
        part = _line_integrals.op(part, angles, count, *whole, *rest)
        return _shift.op(part, _arguments.geometry("shifts", shifts), count, *field, *rest)

    return _arguments.deliver(_by_parts(images, volume), out)


def _as_op(name: str, schema: str, function: Callable[..., Tensor]) -> None:
    """Offer a function as ``torch.ops.pcaet.name``, with its gradient and its shape."""
    options = 'str axis="y", str interpolation="sinc", SymInt? threads=None'
    torch.library.define(f"pcaet::{name}", f"({schema}, *, {options}) -> Tensor")
    torch.library.impl(f"pcaet::{name}", "CompositeImplicitAutograd", function)


_as_op("rotate", "Tensor volume, Tensor angle", rotate)
_as_op("project", "Tensor volume, Tensor angle, SymInt factor", project)
