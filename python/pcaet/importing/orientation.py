"""The tilt axis's direction and each image's place in the field.

No image is interpolated: whole quarter turns are taken from the pixels, and the rest is kept as
the Euler angle φ and as shifts.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..io import mrc
from ..io.cells import number
from ..io.formats import suffix
from ..io.metadata import Setting, abridged
from ..io.table import read_table
from ..physics import geometry
from ..physics.optics import ABERRATIONS
from ..runtime import checks
from ..runtime.checks import InputError, option
from .frames import Frames
from .layout import Layout
from .messages import Log

_AXES = {"y": 0.0, "x": -90.0, "-y": 180.0, "-x": 90.0}
# A transform that stretches by more than this part does not describe a rigid specimen.
_MOST_STRETCH = 0.05
# In pixels: how far an ignored stretch may move the images' edge without a warning.
_UNNOTICED = 0.25
# In degrees: an alignment corrects a microscope's stated axis by less.
_OTHER_AXIS = 20.0


@dataclass(frozen=True)
class Orientation:
    """How the images lie once they are turned.

    Attributes
    ----------
    layout
        With φ holding what the quarter turns leave.
    turns
        The ``k`` of ``numpy.rot90``, which turns an image's content by -90° from x to y.
    shifts
        ``[image, (x, y)]`` in the files' pixels.
    """

    layout: Layout
    turns: int
    shifts: NDArray[np.float64]


def orient(
    layout: Layout,
    axis: Setting | None,
    transforms: Path | None,
    sign: int,
    shape: tuple[int, ...],
    log: Log,
) -> Orientation:
    """Apply the sign of the tilts, IMOD's `transforms`, and the axis unless those turn."""
    if isinstance(sign, bool) or sign not in (1, -1):
        raise InputError(f"{option('tilt_sign')} must be 1 or -1, got {sign!r}")
    count = len(layout.angles)
    rolls = np.zeros(count)
    shifts = np.zeros((count, 2))
    source = None
    if transforms is not None:
        rolls, shifts = _transforms(transforms, layout, max(shape), log)
        source = str(transforms)
    stated = 0.0 if axis is None else _direction(axis.value)
    if axis is not None and not rolls.any():  # IMOD's coarse alignment only shifts.
        rolls = rolls + stated
        source = axis.source
    mean = float(np.angle(np.exp(1j * np.radians(rolls)).mean(), deg=True))
    if axis is not None and abs((stated - mean + 180) % 360 - 180) > _OTHER_AXIS:
        log.warn(
            f"{source} has the tilt axis at {mean:.1f}°, which was taken, but {axis.source} at "
            f"{stated:g}°"
        )
    turns = round(mean / 90)
    angles = layout.angles * [1, sign, sign]
    angles[:, 0] += ((rolls - 90 * turns + 180) % 360 - 180).round(9)
    if source is None:
        log.note("tilt axis", "y, as nothing says otherwise")
    else:
        turned = f"; the images were turned by {-90 * turns}°" if turns else ""
        log.note("tilt axis", f"{abridged(rolls.round(2))}° from y", source + turned)
    return Orientation(
        replace(layout, angles=angles).split_unequal_tilts(), turns, _turned(shifts, turns)
    )


def check_rows(
    frames: Frames, axis: Setting | None, transforms: object, flip: bool, log: Log
) -> None:
    """Warn where the order of the rows may give the mirror image."""
    stated = axis if axis and axis.source != option("tilt_axis") else None
    source = transforms or (stated and stated.source)
    oblique = transforms or (stated and stated.value % 90)
    if flip and any("rows" in stack.notes for stack in frames.stacks):
        log.warn(
            f"the rows of {frames.name} are already reversed as it is read, and "
            f"{option('flip_rows')} reverses them again"
        )
    elif flip and oblique and suffix(frames.paths[0]) in mrc.SUFFIXES:
        log.warn(
            f"{source} describes the rows as they are stored, and was not mirrored with them; "
            f"to change the hand, give {option('tilt_sign')} -1 and not {option('flip_rows')}"
        )
    if not flip and any(stack.top_row_first for stack in frames.stacks):
        log.note("rows", f"as stored, the top one first ({option('flip_rows')} gives IMOD's hand)")
        if source:
            log.warn(
                f"{source} counts rows from the bottom, as IMOD and SerialEM do, but {frames.name} "
                f"has its top row first; give {option('flip_rows')} unless they were reversed"
            )


def _direction(value: Any) -> float:
    if isinstance(value, str):
        named = _AXES.get(value.strip().lower().removeprefix("+"), number(value))
        if named is None:
            raise InputError(
                f"{option('tilt_axis')} must be x, y, -x, -y or degrees from y, got {value!r}"
            )
        value = named
    return checks.number("tilt_axis", value)


def _turned(vectors: NDArray[np.float64], turns: int) -> NDArray[np.float64]:
    return np.asarray(vectors @ geometry.about(geometry.Z, -90 * turns)[:2, :2].round().T)


def _transforms(
    path: Path, layout: Layout, size: int, log: Log
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each image's roll and shift, from rows that map it to the aligned image about its centre."""
    if path.suffix.lower() == ".prexf":
        raise InputError(
            f"{path} aligns each image only with the one before it", "give the .prexg or the .xf"
        )
    rows = read_table(path, "IMOD transforms").values
    if rows.shape[1] != 6 or np.abs(rows).max() > 1e6:
        raise InputError(f"{path} is no IMOD .xf file", "give rows of 'a11 a12 a21 a22 dx dy'")
    if len(rows) not in (len(layout.numbers), len(layout.angles)):
        raise InputError(
            f"{path} has {len(rows)} transforms for {len(layout.angles)} images",
            "give one for each image or for each tilt",
        )
    rows = layout.for_each_image(rows)
    matrices = rows[:, :4].reshape(-1, 2, 2)
    stretch = np.abs(np.linalg.svd(matrices, compute_uv=False) - 1).max()
    if (np.linalg.det(matrices) < 0).any():
        raise InputError(f"{path} mirrors the images", "give transforms that only turn and shift")
    if stretch > _MOST_STRETCH:
        raise InputError(
            f"{path} stretches the images by up to {stretch:.1%}",
            "align them again with the magnification fixed and no distortion",
        )
    if stretch * size / 2 > _UNNOTICED:
        log.warn(
            f"{path} stretches the images by up to {stretch:.2%}, or {stretch * size / 2:.1f} "
            "pixels at their edge; only its turns and shifts were kept"
        )
    a11, a12, a21, a22 = rows[:, :4].T
    shifts = -np.linalg.solve(matrices, rows[:, 4:, None])[..., 0]
    return np.degrees(np.arctan2(a12 - a21, a11 + a22)), np.asarray(shifts, np.float64)


def shifts(orientation: Orientation, centre: tuple[float, float]) -> NDArray[np.float64]:
    """``[image, (x, y)]`` in the files' pixels, once the field's centre has moved to `centre`.

    The specimen's origin follows the centre along the tilt axis, but must stay on that axis.
    """
    phi, theta, psi = orientation.layout.angles.T
    turn = geometry.about
    views = turn(geometry.Z, phi) @ turn(geometry.Y, theta) @ turn(geometry.X, psi)
    axes = views[:, :2, geometry.Y]
    moved = -_turned(np.array(centre), orientation.turns)
    return np.asarray(orientation.shifts + moved - np.mean(axes @ moved) * axes).round(9)


def tilt_angles(layout: Layout) -> NDArray[np.float64]:
    """Each tilt's angles as a series holds them: plain if they are no more than that."""
    each = layout.angles[layout.numbers]
    angles = each[:, 0] + (each - each[:, :1]).mean(axis=1)
    return np.asarray(angles if angles[:, ::2].any() else angles[:, 1])


def aberrations(given: Mapping[str, float], turns: int) -> dict[str, float]:
    """Aberrations with their azimuths turned as the images are."""
    turned = dict(given)
    for name in given:
        azimuth = f"phi{name[1:]}"
        if turns and name.startswith("C") and azimuth in ABERRATIONS:
            turned[azimuth] = given.get(azimuth, 0.0) - turns * math.pi / 2
    return turned
