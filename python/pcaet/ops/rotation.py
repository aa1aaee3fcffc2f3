"""Rotation, binning along z, and the two fused."""

import numbers

import numpy as np
from numpy.typing import ArrayLike

from .._cpu import LINEAR_TAPS, SINC_TAPS
from ..physics import geometry
from ..runtime import checks
from ..runtime.backend import Array, Backend
from ..runtime.checks import InputError
from ._call import Call, settings
from .orientation import Chain, rotation_steps

TAPS = {"sinc": SINC_TAPS, "linear": LINEAR_TAPS}

AXES = ("x", "y", "z")


def checked_taps(interpolation: str) -> int:
    """The length of an interpolation's filter."""
    return TAPS[checks.choice("interpolation", interpolation, TAPS)]


def checked_angles(angle: ArrayLike, axis: str) -> tuple[float, ...]:
    """The stage angles of an angle about `axis`, of Euler angles or of a matrix."""
    checks.choice("axis", axis, AXES)
    if not (angle is None or isinstance(angle, numbers.Number | str)):
        angle = settings("angle", angle)
    if not isinstance(angle, np.ndarray) or angle.ndim == 0:
        degrees = checks.number("angle", angle)
        return tuple(degrees if axis == name else 0.0 for name in "yxz")
    if angle.shape not in ((3,), (3, 3)):
        raise InputError(
            f"angle must be a number, three Euler angles or a 3 × 3 matrix, got shape {angle.shape}"
        )
    if axis != "y":
        raise InputError("Euler angles and matrices fix their own axis; leave axis out")
    if angle.ndim == 2:
        geometry.check_rotations("angle", angle[None])
    else:
        about = map(geometry.about, (geometry.Z, geometry.Y, geometry.X), angle)
        angle = np.linalg.multi_dot(list(about))
    # At a pitch of 90°, rounding errors alone would choose a tilt, and a roll to undo it.
    return tuple(geometry.stage_angles(angle.round(14)[None] + 0.0)[0].tolist())


def _bins(depth: int, factor: int) -> int:
    return -(-checks.integer("depth", depth) // checks.integer("factor", factor))


def _volume_to_slices(call: Call, factor: int) -> tuple[Array, Array]:
    """The call's ``volume``, and the array for its slices."""
    volume = call.array("volume", "z, y, x")
    return volume, call.out((_bins(len(volume), factor), *volume.shape[1:]))


def _slices_to_volume(call: Call, factor: int, depth: int) -> tuple[Array, Array]:
    """The call's ``slices``, and the array for their volume."""
    slices = call.array("slices", "slice, y, x")
    if len(slices) != (expected := _bins(depth, factor)):
        raise InputError(
            f"depth {depth} and factor {factor} make {expected} slices, "
            f"but slices has {len(slices)}"
        )
    return slices, call.out((int(depth), *slices.shape[1:]))


def turn(
    backend: Backend,
    angle: ArrayLike,
    source: Array,
    out: Array,
    adjoint: bool,
    factor: int,
    axis: str,
    interpolation: str,
    add: float | None = None,
) -> Array:
    """Fill `out` with `project` of a volume, or the transpose, for which `add` is `Chain`'s."""
    chain, shape = Chain(backend, checked_taps(interpolation)), (out if adjoint else source).shape
    steps = rotation_steps(shape, checked_angles(angle, axis), int(factor))
    if adjoint:
        chain.adjoint(steps, source, out, add=add)
    else:
        chain.forward(steps, source, out)
    return out


@checks.public
def rotate(
    volume: Array,
    angle: ArrayLike,
    *,
    axis: str = "y",
    interpolation: str = "sinc",
    out: Array | None = None,
    threads: int | None = None,
) -> Array:
    """Turn a volume about its centre, by exact quarter turns and three shears for each axis.

    Turns are right-handed: about y, a point moves to ``x' = x cos θ + z sin θ``,
    ``z' = -x sin θ + z cos θ``. The shape is kept, so whatever ends outside the grid is lost.

    Parameters
    ----------
    volume
        ``[z, y, x]``.
    angle
        θ in degrees. Or Euler angles ``(φ, θ, ψ)`` in degrees, for ``Rz(φ) Ry(θ) Rx(ψ)``; or a
        3 × 3 rotation matrix, which acts on positions (x, y, z).
    axis
        ``"x"``, ``"y"`` or ``"z"``, for a single angle.
    interpolation
        ``"sinc"`` (six taps) or ``"linear"``.
    """
    call = Call(threads, volume=volume, out=out)
    return turn(call.backend, angle, *_volume_to_slices(call, 1), False, 1, axis, interpolation)


@checks.public
def rotate_adjoint(
    volume: Array,
    angle: ArrayLike,
    *,
    axis: str = "y",
    interpolation: str = "sinc",
    out: Array | None = None,
    threads: int | None = None,
) -> Array:
    """The exact transpose of `rotate` on a volume ``[z, y, x]``, which is not its inverse."""
    call = Call(threads, volume=volume, out=out)
    return turn(call.backend, angle, *_volume_to_slices(call, 1), True, 1, axis, interpolation)


@checks.public
def bin_slices(
    volume: Array, factor: int, *, out: Array | None = None, threads: int | None = None
) -> Array:
    """Sum every `factor` planes of a volume ``[z, y, x]``. The last bin may be short."""
    call = Call(threads, volume=volume, out=out)
    volume, out = _volume_to_slices(call, factor)
    call.kernels.bin_slices(volume, factor, out)
    return out


@checks.public
def bin_slices_adjoint(
    slices: Array, factor: int, depth: int, *, out: Array | None = None, threads: int | None = None
) -> Array:
    """The transpose of `bin_slices`: repeat each slice `factor` times, to ``[depth, y, x]``."""
    call = Call(threads, slices=slices, out=out)
    slices, out = _slices_to_volume(call, factor, depth)
    call.kernels.bin_slices_adjoint(slices, factor, out)
    return out


@checks.public
def project(
    volume: Array,
    angle: ArrayLike,
    factor: int,
    *,
    axis: str = "y",
    interpolation: str = "sinc",
    out: Array | None = None,
    threads: int | None = None,
) -> Array:
    """``bin_slices(rotate(volume, angle), factor)``: slices ``[slice, y, x]`` of ``[z, y, x]``.

    The arguments are those of `rotate`. About y it is one pass, with no rotated volume.
    """
    call = Call(threads, volume=volume, out=out)
    volume, out = _volume_to_slices(call, factor)
    return turn(call.backend, angle, volume, out, False, factor, axis, interpolation)


@checks.public
def project_adjoint(
    slices: Array,
    angle: ArrayLike,
    factor: int,
    depth: int,
    *,
    axis: str = "y",
    interpolation: str = "sinc",
    out: Array | None = None,
    accumulate: bool = False,
    threads: int | None = None,
) -> Array:
    """The exact transpose of `project`: slices ``[slice, y, x]`` to a volume ``[depth, y, x]``.

    With `accumulate`, the result is added to `out`.
    """
    call = Call(threads, slices=slices, out=out)
    if accumulate and out is None:
        raise InputError("accumulate needs out, the volume to add to")
    slices, out = _slices_to_volume(call, factor, depth)
    add = 1.0 if accumulate else None
    return turn(call.backend, angle, slices, out, True, factor, axis, interpolation, add)
