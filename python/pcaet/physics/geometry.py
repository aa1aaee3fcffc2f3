"""The orientation of the specimen in each view.

Inside the library a view is three *stage angles* in degrees, applied in this order: the tilt about
y, the pitch about x, and the roll about the beam. A single-axis series has only the first.
"""

import numpy as np
from numpy.typing import ArrayLike

from ..runtime import checks
from ..runtime.arrays import Floats
from ..runtime.checks import InputError

TILT, PITCH, ROLL = range(3)
X, Y, Z = range(3)


def about(axis: int, degrees: ArrayLike) -> Floats:
    """``[..., 3, 3]``: right-handed turns of a position (x, y, z) about one of those axes."""
    angles = np.radians(np.asarray(degrees, np.float64))
    first, second = (axis + 1) % 3, (axis + 2) % 3
    matrices = np.zeros((*angles.shape, 3, 3))
    matrices[..., axis, axis] = 1
    matrices[..., first, first] = matrices[..., second, second] = np.cos(angles)
    matrices[..., second, first] = np.sin(angles)
    matrices[..., first, second] = -np.sin(angles)
    return matrices


def checked_tilt_angles(tilt_angles: ArrayLike) -> Floats:
    """Return ``[tilt]`` angles, ``[tilt, 3]`` Euler angles or ``[tilt, 3, 3]`` rotations."""
    angles = checks.real_array("tilt_angles", tilt_angles).astype(np.float64)
    if angles.ndim == 0 or angles.shape[1:] not in ((), (3,), (3, 3)):
        raise InputError(
            f"tilt_angles must have the axes [tilt], [tilt, 3] for Euler angles or "
            f"[tilt, 3, 3] for matrices, got shape {angles.shape}"
        )
    if angles.ndim == 3:
        check_rotations("tilt_angles", angles)
    return angles


def check_rotations(name: str, matrices: Floats) -> None:
    """Refuse matrices ``[view, 3, 3]`` that stretch or mirror, beyond rounding to three digits."""
    bounded = np.clip(matrices, -2, 2)
    errors = np.abs(bounded @ bounded.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    for fault, bad in (("stretches", errors > 3e-3), ("mirrors", np.linalg.det(bounded) < 0)):
        if bad.any():
            which = f"matrix {np.argmax(bad)} of {name}" if len(matrices) > 1 else name
            raise InputError(f"{which} {fault} the specimen; give a rotation")


def stage_angles(tilt_angles: Floats) -> Floats:
    """``[tilt, (tilt, pitch, roll)]`` of any form of a series' ``tilt_angles``."""
    if tilt_angles.ndim == 1:
        return np.column_stack([tilt_angles, np.zeros((len(tilt_angles), 2))])
    matrices = tilt_angles
    if tilt_angles.ndim == 2:
        phi, theta, psi = tilt_angles.T
        matrices = about(Z, phi) @ about(Y, theta) @ about(X, psi)
    x, y, z = matrices[:, Z].T  # the beam, as the specimen sees it
    tilt, pitch = np.degrees([np.arctan2(-x, z), np.arctan2(y, np.hypot(x, z))])
    rest = matrices @ (about(X, pitch) @ about(Y, tilt)).transpose(0, 2, 1)
    roll = np.degrees(np.arctan2(rest[:, Y, X], rest[:, X, X]))
    # Rounding lets a matrix that is a plain tilt take the plain tilt's path.
    return np.column_stack([tilt, pitch, roll]).round(10)


def rotations(angles: Floats) -> Floats:
    """``[..., 3, 3]``: what stage angles do to a position (x, y, z)."""
    return about(Z, angles[..., ROLL]) @ about(X, angles[..., PITCH]) @ about(Y, angles[..., TILT])


def turning_axes(angles: Floats) -> Floats:
    """``[..., angle, (x, y, z)]``: the axis, fixed to the images, about which each angle turns."""
    roll = about(Z, angles[..., ROLL])
    tilt_axis = (roll @ about(X, angles[..., PITCH]))[..., Y]
    return np.stack([tilt_axis, roll[..., X], roll[..., Z]], axis=-2)


def as_tilt_angles(angles: Floats) -> Floats:
    """Stage angles as a series holds them: plain tilts, or matrices if any pitches or rolls."""
    return rotations(angles) if angles[:, PITCH:].any() else angles[:, TILT].copy()
