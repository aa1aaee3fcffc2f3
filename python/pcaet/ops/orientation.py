"""Any orientation, as a chain of the kernels' rotations about one axis."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from .._cpu import SINC_TAPS
from ..physics.geometry import X, Y, Z
from ..runtime.backend import Array, Backend, Packed, packed_size

Shape = tuple[int, int, int]

# For a turn about each axis: the exchange that brings that axis to y. The turn mixes the other two.
_ORDERS = {X: (0, 2, 1), Y: (0, 1, 2), Z: (1, 0, 2)}


class Turn(NamedTuple):
    """A rotation about an axis, summing `factor` planes into each of `shape`.

    `depth` is the number of planes before they are summed, if the last bin is short. Packed stacks
    turn about y alone.
    """

    shape: Shape
    angle: float
    factor: int = 1
    radius: float = math.inf
    depth: int | None = None
    axis: int = Y


class Swap(NamedTuple):
    """An exchange of two axes of a packed stack, which is its own transpose."""

    shape: Shape
    order: tuple[int, int, int]


Step = Turn | Swap


def even_with(size: float, other: int) -> int:
    """At least `size`, with the parity of `other`, so that the two grids share a centre."""
    whole = math.ceil(size - 1e-6)
    return whole + (whole - other) % 2


def spans(
    depth: float, width: float, angle: float, radius: float = math.inf
) -> tuple[float, float]:
    """The depth and the width that hold a rectangle, cut to `radius`, once it is turned."""
    cos = abs(math.cos(math.radians(angle)))
    sin = abs(math.sin(math.radians(angle)))
    return min(depth * cos + width * sin, 2 * radius), min(width * cos + depth * sin, 2 * radius)


def _about(axis: int, stack: Shape, turn: Turn) -> list[Step]:
    """The steps that `turn` a packed stack about x or z. An exchange reverses the sense."""
    i, j, k = order = _ORDERS[axis]
    out = turn.shape
    return [
        Swap((stack[i], stack[j], stack[k]), order),
        turn._replace(shape=(out[i], out[j], out[k]), angle=-turn.angle),
        Swap(out, order),
    ]


def tilt_steps(
    volume: Shape, tilt: float, pitch: float, out: Shape, factor: int, radius: float
) -> list[Step]:
    """Turn a volume about y and then about x, and bin it into `out`.

    The first step is a `Turn`. With no pitch and `out` as high as the volume, it is the only one.
    """
    nz, ny, nx = volume
    if not pitch and out[1] == ny:
        return [Turn(out, tilt, factor, radius)]
    # Atoms stay sharpest where a quarter turn maps whole voxels onto whole voxels.
    nz = even_with(spans(nz, nx, tilt, radius)[0], nx if round(tilt / 90) % 2 else nz)
    tilted = (nz, ny, out[2])
    return [Turn(tilted, tilt, 1, radius), *_about(X, tilted, Turn(out, pitch, factor))]


def roll_steps(stack: Shape, roll: float, out: Shape) -> list[Step]:
    """Turn each plane of a stack about z, into `out`."""
    return _about(Z, stack, Turn(out, roll))


def _grids(first: Shape, shape: tuple[int, ...], turns: list[tuple[int, float]]) -> list[Shape]:
    """The grid after each turn: the smallest that drops nothing which ends within `shape`."""
    margin = 3 * SINC_TAPS  # by which three shears can widen a stack, on both sides together
    needs = [list(map(float, shape))]
    for axis, angle in reversed(turns[1:]):
        need = needs[0].copy()
        i, _, j = _ORDERS[axis]
        need[i], need[j] = (span + margin for span in spans(need[i], need[j], angle))
        needs.insert(0, need)
    grids = [first]
    for index, (axis, angle) in enumerate(turns):
        before = grids[-1]
        later = {k for other, _ in turns[index + 1 :] for k in _ORDERS[other][::2]}
        grid = list(before)
        i, _, j = _ORDERS[axis]
        for k, other in (i, j), (j, i):
            grid[k] = shape[k]
            if k in later:
                span = min(spans(before[k], before[other], angle)[0] + margin, needs[index][k])
                # A quarter turn is exact only if each axis keeps the parity of its source.
                grid[k] = even_with(span, before[other if round(angle / 90) % 2 else k])
        grids.append((grid[0], grid[1], grid[2]))
    return grids[1:]


def rotation_steps(
    shape: Shape, angles: Iterable[float], factor: int | None, field: tuple[int, ...] = ()
) -> list[Step]:
    """Turn a volume by stage angles within its own shape, and bin it. The stacks are plain.

    With no `factor` there is one slice, which is deep enough to hold all of the turned volume.
    `field` gives the slices another height and width.
    """
    tilt, pitch, roll = angles
    depth, height, width = shape
    field = field or (height, width)
    if factor is None:
        span = spans(spans(depth, width, tilt)[0], height, pitch)[0] + 3 * SINC_TAPS
        factor = depth = even_with(span, width if round(tilt / 90) % 2 else depth)
    turns = (
        [(Y, tilt)] if tilt or field[1] != width or not (pitch or (roll and factor == 1)) else []
    )
    turns += [(axis, angle) for axis, angle in ((X, pitch), (Z, roll)) if angle]
    steps: list[Step] = []
    bins = -(-depth // factor)
    grids = _grids(shape, (depth, *field), turns)
    for (axis, angle), (nz, ny, nx) in zip(turns, grids, strict=True):
        if axis == (X if pitch else Y):  # the last turn that moves z does the binning
            steps.append(Turn((bins, ny, nx), angle, factor, depth=nz, axis=axis))
        else:
            steps.append(Turn((bins if axis == Z else nz, ny, nx), angle, axis=axis))
    if ny != field[0]:  # a tilt alone keeps the height
        steps.append(Turn((bins, field[0], nx), 0.0, axis=Z))
    return steps


def scratch_size(steps: list[Step]) -> int:
    """The floats in each of the two stacks that `Chain` needs for these steps."""
    return max((packed_size(step.shape) for step in steps[:-1]), default=0)


class Chain:
    """Runs steps on stacks, forwards or transposed. Keeps the stacks in between."""

    def __init__(self, backend: Backend, taps: int = SINC_TAPS) -> None:
        self._backend = backend
        self._taps = taps
        self._scratch: list[Array | None] = [None, None]

    def forward(self, steps: list[Step], source: Packed, out: Packed) -> None:
        for index, step in enumerate(steps):
            target = out if index == len(steps) - 1 else self._stack(index, step.shape, out)
            self._run(self._backend.kernels.project, step, source, target)
            source = target

    def adjoint(
        self, steps: list[Step], source: Packed, out: Packed, *, add: float | None = None
    ) -> None:
        """Write the transpose to `out`, or add `add` times it, for which `steps[0]` must turn."""
        for index, step in reversed(list(enumerate(steps))):
            target = self._stack(index - 1, steps[index - 1].shape, out) if index else out
            update = (1.0, False) if index or add is None else (add, True)
            self._run(self._backend.kernels.project_adjoint, step, source, target, *update)
            source = target

    def _run(self, kernel: Any, step: Step, source: Packed, target: Packed, *update: Any) -> None:
        if isinstance(step, Swap):
            self._backend.kernels.permute(source, *step.order, target)
            return
        # The kernels see the turn's axis exchanged with y, which reverses its sense.
        rows, axis, _ = _ORDERS[step.axis]
        angle = step.angle if step.axis == Y else -step.angle
        depth = step.depth or step.shape[rows] * step.factor
        kernel(source, angle, self._taps, depth, step.factor, step.radius, *update, target, axis)

    def _stack(self, index: int, shape: Shape, like: Packed) -> Any:
        """Steps alternate between two buffers, which grow as needed."""
        packed = isinstance(like, Packed)
        size = packed_size(shape) if packed else math.prod(shape)
        buffer = self._scratch[index % 2]
        if buffer is None or len(buffer) < size:
            buffer = self._scratch[index % 2] = None  # frees the old one first
            buffer = self._scratch[index % 2] = self._backend.empty((size,))
        return Packed.within(buffer, shape) if packed else buffer[:size].reshape(shape)
