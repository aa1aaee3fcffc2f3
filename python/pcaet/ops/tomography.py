"""The line integrals of a volume in all the views of a tilt series."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .._cpu import SINC_TAPS
from ..physics import geometry
from ..runtime import checks
from ..runtime.arrays import Floats
from ..runtime.backend import Array, Backend
from ..runtime.checks import InputError
from ._call import Call, settings
from .orientation import Chain, rotation_steps
from .rotation import checked_angles


def checked_views(tilt_angles: ArrayLike, axis: str = "y") -> Floats:
    """``[tilt, (tilt, pitch, roll)]`` of a series' angles."""
    angles = geometry.checked_tilt_angles(settings("tilt_angles", tilt_angles))
    return np.array([checked_angles(angle, axis) for angle in angles])


def whole_field(shape: tuple[int, ...], plain: bool) -> tuple[int, int]:
    """The size of an image that holds all of a volume in any view, or in any `plain` tilt."""
    nz, ny, nx = shape
    span = math.ceil(math.sqrt(nz**2 + nx**2 + (0 if plain else ny**2))) + 4 * SINC_TAPS
    return ny if plain else span + (span - ny) % 2, span + (span - nx) % 2


def project_views(
    backend: Backend,
    views: Floats,
    source: Array,
    out: Array,
    adjoint: bool,
    taps: int = SINC_TAPS,
    factor: int | None = None,
) -> Array:
    """Fill `out` with a volume's images, of any size, or slices; or with the transpose."""
    kernels = backend.kernels
    if factor is None and not views[:, geometry.PITCH :].any() and source.shape[1] == out.shape[1]:
        kernel = kernels.line_integrals_adjoint if adjoint else kernels.line_integrals
        kernel(source, views[:, geometry.TILT].copy(), taps, out)
        return out
    chain = Chain(backend, taps)
    volume, stacks = (out, source) if adjoint else (source, out)
    field = stacks.shape[-2:]
    for tilt, view in enumerate(views):
        steps = rotation_steps(volume.shape, view, factor, field)
        slices = stacks[tilt].reshape(-1, *field)
        if adjoint:
            chain.adjoint(steps, slices, volume, add=1.0 if tilt else None)
        else:
            chain.forward(steps, volume, slices)
    return out


def shift_images(
    backend: Backend, shifts: ArrayLike, images: Array, out: Array, adjoint: bool
) -> Array:
    """Move each image by its shift into `out`, which has the same centre; or move it back."""
    moves = settings("shifts", shifts)
    if moves.shape != (len(images), 2):
        raise InputError(
            f"shifts has shape {moves.shape} for {len(images)} tilts", "give [tilt, (x, y)]"
        )
    corners = np.subtract(images.shape, out.shape)[1:] / 2 + (moves if adjoint else -moves)[:, ::-1]
    moved = backend.stack(out.shape)
    backend.kernels.shift_planes(backend.pack(images), backend.asarray(corners, float), 1, moved)
    backend.kernels.copy(moved, out)
    return out


@checks.public
def projections(
    volume: Array,
    tilt_angles: ArrayLike,
    *,
    shifts: ArrayLike | None = None,
    out: Array | None = None,
    threads: int | None = None,
) -> Array:
    """The line integrals ``[tilt, y, x]`` of a volume ``[z, y, x]``, in voxels.

    Each image is the sum along z of the turned volume, of which nothing is lost along the beam.

    Parameters
    ----------
    tilt_angles
        ``[tilt]`` in degrees about y, or ``[tilt, 3]`` or ``[tilt, 3, 3]``, as in
        `pcaet.TiltSeries`.
    shifts
        ``[tilt, (x, y)]``: how far the specimen is moved in each image, in voxels.
    """
    call = Call(threads, volume=volume, out=out)
    volume, views = call.array("volume", "z, y, x"), checked_views(tilt_angles)
    out = call.out((len(views), *volume.shape[1:]))
    if shifts is None:
        return project_views(call.backend, views, volume, out, False)
    whole = call.result((len(views), *whole_field(volume.shape, not views[:, 1:].any())), "f")
    project_views(call.backend, views, volume, whole, False)
    return shift_images(call.backend, shifts, whole, out, False)


@checks.public
def projections_adjoint(
    images: Array,
    tilt_angles: ArrayLike,
    depth: int,
    *,
    shifts: ArrayLike | None = None,
    out: Array | None = None,
    threads: int | None = None,
) -> Array:
    """The exact transpose of `projections`: images ``[tilt, y, x]`` to ``[depth, y, x]``."""
    call = Call(threads, images=images, out=out)
    images, views = call.array("images", "tilt, y, x"), checked_views(tilt_angles)
    if len(images) != len(views):
        raise InputError(f"{len(views)} tilt angles for {len(images)} images; give one for each")
    out = call.out((checks.integer("depth", depth), *images.shape[1:]))
    if shifts is not None:
        whole = call.result((len(views), *whole_field(out.shape, not views[:, 1:].any())), "f")
        images = shift_images(call.backend, shifts, images, whole, True)
    return project_views(call.backend, views, images, out, True)
