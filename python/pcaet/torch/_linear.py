"""Ops that are linear in a stack, and depend on a geometry of angles or shifts.

The derivative by the geometry is a central difference of the kernels themselves, over so small a
move that it is exact to a few parts in a thousand. The slope of a turned volume would not be: it
leaves out how the interpolation changes, and fails for detail as fine as atoms.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..physics import geometry
from ..runtime.checks import InputError
from ._call import TensorCall, define, stream

# In voxels. A longer move meets the curvature of fine detail, and a shorter one float32's rounding.
_MOVE = 2**-8

#: For each way in which the views can move: the geometry a small step back, and forward; and the
#: rates ``[view, parameter]`` at which the parameters of each view make the whole of such a step.
Stencil = tuple[Tensor, ...]


def _angle_stencil(tilt_angles: Tensor, size: int) -> Stencil:
    """Steps of the stage angles, for a volume whose longest side is `size`."""
    angles = tilt_angles.numpy(force=True)
    stage, step = geometry.stage_angles(angles), np.degrees(2 * _MOVE / size)
    if np.abs(stage[:, geometry.PITCH]).max() > 90 - 2 * step:
        raise InputError("a beam along y has no gradient by its angles; turn it slightly off y")
    # At 45° the kernels take another quarter turn, and interpolate otherwise. No step crosses that.
    quarters = 90 * np.round(stage / 90)
    centres = quarters + np.clip(stage - quarters, 1.01 * step - 45, 45 - 1.01 * step)
    moves = step * np.eye(3)[: 1 if angles.ndim == 1 else 3, None]
    ends = np.array([centres - moves, centres + moves])
    ends = ends[..., 0] if angles.ndim == 1 else geometry.rotations(ends)
    changes = np.array([
        geometry.stage_angles(angles + nudge) - geometry.stage_angles(angles - nudge)
        for nudge in 1e-4 * np.eye(angles[0].size).reshape(-1, *angles.shape[1:])
    ])  # fmt: skip
    rates = ((changes.T[: len(moves)] + 180) % 360 - 180) / (4e-4 * step)
    return tuple(torch.from_numpy(part.copy()) for part in (*ends, rates))


def _fake_stencil(angles: Tensor, _: int) -> Stencil:
    shape = (1, len(angles)) if angles.ndim == 1 else (3, len(angles), 3, 3)
    rates = angles.new_empty(*shape[:2], angles[0].numel())
    return angles.new_empty(shape), angles.new_empty(shape), rates


angle_stencil: Callable[[Tensor, int], Stencil] = define(
    "angle_stencil",
    "(Tensor angles, SymInt size) -> (Tensor, Tensor, Tensor)",
    _angle_stencil,
    _fake_stencil,
)


def shift_stencil(shifts: Tensor, _: int) -> Stencil:
    moves = _MOVE * torch.eye(2, dtype=shifts.dtype, device="cpu")[:, None]
    return shifts - moves, shifts + moves, moves.expand(2, *shifts.shape) / (2 * _MOVE**2)


class LinearOp:
    """An op and, with its flag `adjoint`, its transpose, which are each other's backward pass.

    It takes a stack, the views' geometry, the three sizes of the result, that flag, the `options`
    of its schema, and the threads.

    Parameters
    ----------
    run
        Fills the result, given the back end, the geometry, the stack, the result, the flag and the
        options.
    """

    def __init__(
        self,
        name: str,
        options: str,
        run: Callable[..., Any],
        stencil: Callable[[Tensor, int], Stencil],
    ) -> None:
        self._run, self._stencil = run, stencil
        self.op = define(
            name,
            "(Tensor stack, Tensor views, SymInt nz, SymInt ny, SymInt nx, bool adjoint, "
            f"{options}SymInt? threads) -> Tensor",
            self.kernel,
            lambda stack, _, *rest: stack.new_empty(rest[:3]),
            self._backward,
            self._tangent,
        )

    def kernel(self, stack: Tensor, views: Tensor, *rest: Any, out: Tensor | None = None) -> Tensor:
        with stream(stack.device):
            call = TensorCall(rest[-1], out, volume=stack)
            arrays = call.array("volume", "z, y, x"), call.out(rest[:3])
            self._run(call.backend, views.numpy(force=True), *arrays, *rest[3:-1])
            return call.tensor(arrays[1])

    def _backward(
        self, wanted: tuple[bool, ...], cotangent: Tensor, stack: Tensor, views: Tensor, *rest: Any
    ) -> tuple[Any, Any]:
        back = *stack.shape, not rest[3], *rest[4:]
        by_stack = self.op(cotangent, views, *back) if wanted[0] else None
        if not wanted[1]:
            return by_stack, None
        if rest[3]:  # <c, A'x> = <Ac, x>, in which the views are apart
            stack, cotangent, rest = cotangent, stack, back
        by_views: Any = sum(
            rates * (change * cotangent).reshape(len(rates), -1).sum(1, keepdim=True).cpu()
            for change, rates in self._changes(stack, views, rest)
        )
        return by_stack, by_views.view_as(views)

    def _tangent(self, tangents: tuple[Any, ...], stack: Tensor, views: Tensor, *rest: Any) -> Any:
        by_stack, by_views, *_ = tangents
        result = 0 if by_stack is None else self.op(by_stack, views, *rest)
        if by_views is None:
            return result
        if rest[3]:
            raise InputError("a gradient has no forward mode by angles or shifts; use jacrev")
        for change, rates in self._changes(stack, views, rest):
            steps = (rates * by_views.reshape(rates.shape)).sum(1).to(change)
            result = result + steps[:, None, None] * change
        return result

    def _changes(self, stack: Tensor, views: Tensor, rest: Any) -> Iterator[tuple[Tensor, Tensor]]:
        for back, forward, rates in zip(*self._stencil(views, max(stack.shape)), strict=True):
            yield self.op(stack, forward, *rest) - self.op(stack, back, *rest), rates
