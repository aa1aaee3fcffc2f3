"""Any orientation, as a chain of the kernels' rotations about y and exchanges of axes."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._backend import Array, Backend, Packed
from .._backend.base import packed_size

Shape = tuple[int, int, int]


class Turn(NamedTuple):
    """A rotation about the stack's y, summing `factor` planes into each of `shape`."""

    shape: Shape
    angle: float
    factor: int = 1
    radius: float = math.inf


class Swap(NamedTuple):
    """An exchange of two axes, which is its own transpose."""

    shape: Shape
    order: tuple[int, int, int]


Step = Turn | Swap


def even_with(size: float, other: int) -> int:
    """At least `size`, and centred on the same kind of point as `other`."""
    whole = math.ceil(size - 1e-6)
    return whole + (whole - other) % 2


def spans(
    depth: float, width: float, angle: float, radius: float = math.inf
) -> tuple[float, float]:
    """The depth and the width that hold a rectangle, cut to `radius`, once it is turned."""
    cos, sin = abs(math.cos(math.radians(angle))), abs(math.sin(math.radians(angle)))
    return min(depth * cos + width * sin, 2 * radius), min(width * cos + depth * sin, 2 * radius)


def tilt_steps(
    volume: Shape, tilt: float, nod: float, out: Shape, factor: int, radius: float
) -> list[Step]:
    """Turn a volume about y and then about x, and bin it into `out`.

    The first step is a `Turn`. With no nod and `out` as high as the volume, it is the only one.
    """
    (nz, ny, nx), (count, height, width) = volume, out
    if not nod and height == ny:
        return [Turn(out, tilt, factor, radius)]
    # Atoms stay sharpest where a quarter turn maps whole voxels onto whole voxels.
    nz = even_with(spans(nz, nx, tilt, radius)[0], nx if round(tilt / 90) % 2 else nz)
    return [
        Turn((nz, ny, width), tilt, 1, radius),
        Swap((nz, width, ny), (0, 2, 1)),
        Turn((count, width, height), -nod, factor),
        Swap(out, (0, 2, 1)),
    ]


def roll_steps(stack: Shape, roll: float, out: Shape) -> list[Step]:
    """Turn each plane of a stack about z, into `out`."""
    (count, ny, nx), (_, height, width) = stack, out
    return [
        Swap((ny, count, nx), (1, 0, 2)),
        Turn((height, count, width), -roll),
        Swap(out, (1, 0, 2)),
    ]


def scratch_size(steps: list[Step]) -> int:
    """The floats in each of the two stacks that `Chain` needs for these steps."""
    return max((packed_size(step.shape) for step in steps[:-1]), default=0)


class Chain:
    """Runs steps on packed stacks, forwards or transposed. Keeps the stacks in between."""

    def __init__(self, backend: Backend, taps: int) -> None:
        self._backend, self._taps = backend, taps
        self._scratch: list[Array | None] = [None, None]

    def forward(self, steps: list[Step], source: Packed, out: Packed) -> None:
        kernels = self._backend.kernels
        for index, step in enumerate(steps):
            target = out if index == len(steps) - 1 else self._stack(index, step.shape)
            if isinstance(step, Swap):
                kernels.permute(source, *step.order, target)
            else:
                kernels.project(source, *self._projection(step), target)
            source = target

    def adjoint(
        self, steps: list[Step], source: Packed, out: Packed, *, add: float | None = None
    ) -> None:
        """Write the transpose to `out`, or add `add` times it, which needs a `Turn` first."""
        kernels = self._backend.kernels
        for index, step in reversed(list(enumerate(steps))):
            target = self._stack(index - 1, steps[index - 1].shape) if index else out
            adding = add is not None and index == 0
            if isinstance(step, Swap):
                assert not adding
                kernels.permute(source, *step.order, target)
            else:
                scale = add if adding else 1.0
                kernels.project_adjoint(source, *self._projection(step), scale, adding, target)
            source = target

    def _projection(self, turn: Turn) -> tuple[float, int, int, int, float]:
        return turn.angle, self._taps, turn.shape[0] * turn.factor, turn.factor, turn.radius

    def _stack(self, index: int, shape: Shape) -> Packed:
        held = self._scratch[index % 2]
        if held is None or held.size < packed_size(shape):
            held = self._scratch[index % 2] = None  # frees the old one first
            held = self._scratch[index % 2] = self._backend.empty((packed_size(shape),))
        return Packed.within(held, shape)
