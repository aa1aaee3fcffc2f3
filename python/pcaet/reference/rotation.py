"""Rotation as three shears, each a matrix for every line, and binning.

See "Rotation by three shears" in docs/method.md.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import ops
from ..ops.rotation import TAPS, checked_angles
from ..runtime.arrays import Values
from ._arrays import defines


def shift_matrix(shift: float, size_out: int, size_in: int, half: int) -> Values:
    """``out[i] = in[i + shift]`` by Lanczos weights that keep the sum and the centre of mass."""
    taps = math.floor(shift) + np.arange(1 - half, half + 1)
    weights = np.sinc(taps - shift) * np.sinc((taps - shift) / half)
    weights /= weights.sum()
    weights[half - 1 : half + 1] += (weights @ taps - shift) * np.array([1, -1])
    return np.tensordot(weights, [np.eye(size_out, size_in, int(k)) for k in taps], 1)


def _shear(
    volume: Values, axis: int, slope: float, old: int, new: int, half: int, adjoint: bool
) -> Values:
    """Sample `old` voxels along `axis` (0 or 2) at `slope` times the other coordinate, on `new`."""
    lines = volume.transpose(2 - axis, axis, 1)
    sheared = []
    for i, line in enumerate(lines):
        matrix = shift_matrix(slope * (i - (len(lines) - 1) / 2) + (old - new) / 2, new, old, half)
        sheared.append((matrix.T if adjoint else matrix) @ line)
    return np.transpose(sheared, (1, 2, 0) if axis == 0 else (0, 2, 1))


def _turn(
    values: Values, angle: float, old: Values, new: Values, half: int, adjoint: bool
) -> Values:
    """Turn about y from a grid of shape `old` onto one of shape `new`, or apply the transpose."""
    turns = round(angle / 90)
    rest = math.radians(angle - 90 * turns)
    rows, _, columns = old[::-1] if turns % 2 else old
    deep = rows + 2 * (columns // 4 + 4)  # so that the first shear cuts nothing off
    shears = [
        (0, math.tan(rest / 2), rows, deep),
        (2, -math.sin(rest), columns, new[2]),
        (0, math.tan(rest / 2), deep, new[0]),
    ]
    values = values if adjoint else np.rot90(values, turns, (0, 2))
    for axis, slope, before, after in shears[:: -1 if adjoint else 1]:
        values = _shear(values, axis, slope, before, after, half, adjoint)
    return np.rot90(values, -turns, (0, 2)) if adjoint else values


def _rotation(
    volume: ArrayLike, angle: ArrayLike, axis: str, interpolation: str, adjoint: bool = False
) -> Values:
    """Each turn is an exchange of axes, and an angle about the y that this leaves."""
    values = np.array(volume, float)
    tilt, pitch, roll = np.fmod(checked_angles(angle, axis), 360)
    turns = [
        turn for turn in (([0, 1, 2], tilt), ([0, 2, 1], -pitch), ([1, 0, 2], -roll)) if turn[1]
    ]
    stages = []
    new = np.array(values.shape)
    for index, (order, degrees) in enumerate(turns):
        old, new = new, new.copy()
        i, _, j = order
        again = {k for later, _ in turns[index + 1 :] for k in later[::2]}
        # An axis that will turn again has room for everything.
        for k, source in zip((i, j), (j, i) if round(degrees / 90) % 2 else (i, j), strict=True):
            room = old[source] + 2 * (old[i + j - source] // 2 + 10)
            new[k] = room if k in again else values.shape[k]
        stages.append((order, degrees, old[order], new[order]))
    half = TAPS[interpolation] // 2
    for order, degrees, old, new in stages[:: -1 if adjoint else 1]:
        values = _turn(values.transpose(order), degrees, old, new, half, adjoint).transpose(order)
    return values


@defines(ops.rotate)
def rotate(**turn: Any) -> Values:
    """See `pcaet.ops.rotate`."""
    return _rotation(**turn)


@defines(ops.rotate_adjoint)
def rotate_adjoint(**turn: Any) -> Values:
    """See `pcaet.ops.rotate_adjoint`."""
    return _rotation(**turn, adjoint=True)


@defines(ops.bin_slices)
def bin_slices(volume: Values, factor: int) -> Values:
    """See `pcaet.ops.bin_slices`."""
    return np.add.reduceat(volume, range(0, len(volume), factor), dtype=float)


@defines(ops.bin_slices_adjoint)
def bin_slices_adjoint(slices: ArrayLike, factor: int, depth: int) -> Values:
    """See `pcaet.ops.bin_slices_adjoint`."""
    return np.asarray(slices, float)[np.arange(depth) // factor]


@defines(ops.project)
def project(factor: int, **turn: Any) -> Values:
    """See `pcaet.ops.project`."""
    return bin_slices(rotate(**turn), factor)


@defines(ops.project_adjoint)
def project_adjoint(slices: ArrayLike, factor: int, depth: int, **turn: Any) -> Values:
    """See `pcaet.ops.project_adjoint`."""
    return rotate_adjoint(bin_slices_adjoint(slices, factor, depth), **turn)
