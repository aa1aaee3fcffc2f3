"""The kernels of images that are line integrals, as ``csrc/common/backend.hpp`` defines them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import ops
from ..runtime.arrays import Values
from ._arrays import defines
from .rigid import slope
from .rotation import rotate, rotate_adjoint, shift_matrix


def shift_planes(source: Values, offsets: Values, scale: float, shape: tuple[int, ...]) -> Values:
    """Planes sampled from `offsets` (y, x) on: summed into one, or one spread over all."""
    out = np.zeros(shape)
    for k, (y, x) in enumerate(offsets):
        along_y = shift_matrix(y, shape[1], source.shape[1], 3)
        along_x = shift_matrix(x, shape[2], source.shape[2], 3)
        out[k % len(out)] += scale * along_y @ source[k % len(source)] @ along_x.T
    return out


def _room(shape: tuple[int, ...]) -> int:
    """Zeros on each side that keep all of a volume on its grid as it turns."""
    return max(shape) + 9


def _views(shape: tuple[int, ...], angles: Any, shifts: Any) -> Iterator[tuple[Values, ...]]:
    """Each view's angle, and the matrices that shift and crop its image along y and along x."""
    room = _room(shape)
    for tilt, angle in enumerate(angles):
        moves = zip((0, 0) if shifts is None else shifts[tilt][::-1], shape[1:], strict=True)
        yield angle, *(shift_matrix(room - move, size, size + 2 * room, 3) for move, size in moves)


@defines(ops.projections)
def projections(volume: ArrayLike, tilt_angles: ArrayLike, shifts: ArrayLike | None) -> Values:
    """See `pcaet.ops.projections`."""
    shape = np.shape(volume)
    padded = np.pad(volume, _room(shape))
    images = [
        rows @ rotate(padded, angle).sum(axis=0) @ columns.T
        for angle, rows, columns in _views(shape, tilt_angles, shifts)
    ]
    return np.array(images)


@defines(ops.projections_adjoint)
def projections_adjoint(
    images: Values, tilt_angles: ArrayLike, depth: int, shifts: ArrayLike | None
) -> Values:
    """See `pcaet.ops.projections_adjoint`."""
    shape = (depth, *images.shape[1:])
    room = _room(shape)
    padded = sum(
        rotate_adjoint([rows.T @ images[tilt] @ columns] * (depth + 2 * room), angle)
        for tilt, (angle, rows, columns) in enumerate(_views(shape, tilt_angles, shifts))
    )
    return np.asarray(padded)[(slice(room, -room),) * 3]


def _detail(difference: Values, span: int) -> Values:
    """The mean of each pixel less its four neighbours at `span`. A pair with a NaN adds nothing."""
    padded = np.pad(difference, ((0, 0), (span, span), (span, span)), constant_values=np.nan)
    others = [np.roll(padded, step, axis) for axis in (1, 2) for step in (span, -span)]
    return np.asarray(np.nansum(padded - others, axis=0)[:, span:-span, span:-span] / 4)


def projection_misfit(
    images: Values, measured: Values, sparsity: float, span: int
) -> tuple[Values, Values, Values]:
    """The gradient by the images, and each one's loss and moments."""
    images = np.asarray(images, float)
    counted = ~np.isnan(measured)
    pixels = np.maximum(counted.sum(axis=(1, 2), keepdims=True), 1)
    background = np.nansum(measured - images, axis=(1, 2), keepdims=True) / pixels
    residual = np.where(counted, images + background - measured, 0)
    losses = np.sum(residual**2, axis=(1, 2), keepdims=True)
    gradient = 2 * counted * (residual + sparsity * np.sqrt(losses / pixels))
    moments = np.zeros((len(images), 5))
    moments[:, 0] = background.ravel()
    if span:
        gradient = 2 * _detail(images - measured, span)
        slopes = np.array([(counted * slope(images, axis))[:, 3:-3, 3:-3] for axis in (2, 1)])
        moments[:, 1:3] = -np.sum(slopes * gradient[:, 3:-3, 3:-3], axis=(2, 3)).T
        moments[:, 3:] = 2 * np.sum(slopes**2, axis=(2, 3)).T
    return gradient, losses.ravel(), moments
