"""The tilt axis's direction and each image's place in the field.

No image is interpolated: whole quarter turns are taken from the pixels, and the rest is kept as
the Euler angle φ and as shifts.
"""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from ..io import mrc
from ..io.metadata import Setting, abridged
from ..io.paths import suffix
from ..io.table import read_table
from ..io.text import number
from ..physics.geometry import Y, Z, about, rotations, stage_angles
from ..physics.optics import ABERRATIONS
from ..runtime import checks
from ..runtime.arrays import Floats
from ..runtime.checks import InputError, option
from .frames import Frames
from .layout import Layout, for_each_image, spread
from .messages import note

# A transform that stretches by more than this part does not describe a rigid specimen.
_MOST_STRETCH = 0.05
# In degrees: images whose angles differ by more are views of their own.
_SAME_VIEW = 0.05


def direction(axis: object) -> float:
    """Degrees from +y towards -x."""
    if isinstance(axis, str):
        named = {"y": 0, "x": -90, "-y": 180, "-x": 90}.get(axis.lower().strip("+ "), number(axis))
        if named is None:
            raise InputError(
                f"{option('tilt_axis')} must be x, y, -x, -y or degrees from y, got {axis!r}"
            )
        axis = named
    return checks.number("tilt_axis", axis)


def orient(
    layout: Layout, axis: Setting | None, transforms: Path | None, sign: int, size: int
) -> tuple[Layout, int, Floats]:
    """Apply the tilts' sign and IMOD's `transforms`; and the `axis`, if those hold no rotation.

    Returns the layout, with φ holding what the quarter turns leave; those turns, as the ``k`` of
    ``numpy.rot90``; and the shifts ``[image, (x, y)]`` in the files' pixels, before the turns.
    """
    if abs(checks.number("tilt_sign", sign)) != 1:
        raise InputError(f"{option('tilt_sign')} must be 1 or -1, got {sign!r}")
    rolls = np.zeros(len(layout.angles))
    shifts = np.zeros((len(rolls), 2))
    source = ""
    if transforms:
        rolls, shifts = _transforms(transforms, layout, size)
        source = str(transforms)
    if axis and not rolls.any():  # IMOD's coarse alignment only shifts.
        if axis.value is None:
            raise InputError(
                axis.source,
                f"give {option('tilt_axis')}, which may be y, or an .xf as {option('transforms')}",
            )
        rolls += axis.value
        source = axis.source
    mean = float(np.angle(np.exp(1j * np.radians(rolls)).mean(), deg=True))
    turns = round(mean / 90)
    angles = layout.angles * [1, sign, sign]
    angles[:, 0] += ((rolls - 90 * turns + 180) % 360 - 180).round(9)
    told = f"{abridged(rolls.round(2))}° from y" if source else "y, as nothing says otherwise"
    note(
        "tilt axis", told, source + (f"; the images were turned by {-90 * turns}°" if turns else "")
    )
    numbers = layout.numbers
    if spread(angles, numbers) > _SAME_VIEW:
        numbers = numbers.reshape(-1, 1)
    return Layout(numbers, angles, layout.defocus), turns, shifts


def reverses_rows(
    frames: Frames, axis: Setting | None, transforms: Path | None, flip: bool | None
) -> bool:
    """By default, only if the files' `axis` or the transforms count the rows the other way."""
    source = transforms or (axis and axis.source)
    oblique = transforms or (axis and axis.value and axis.value % 90)
    if flip and oblique and suffix(frames.paths[0]) in mrc.SUFFIXES:
        raise InputError(
            f"{source} describes the rows as they are stored, and is not mirrored with them",
            f"to change the hand, give {option('tilt_sign')} -1 and not {option('flip_rows')}",
        )
    if flip is None and source and frames.stacks[0].top_row_first:
        note("rows", f"reversed, as {source} counts them from the bottom, like IMOD and SerialEM")
        flip = True
    if not flip and frames.stacks[0].top_row_first:
        note("rows", f"as stored, the top one first ({option('flip_rows')} gives IMOD's hand)")
    if transforms and frames.stacks[0].processed == "aligned":
        raise InputError(
            f"{frames.name} is aligned already, by its name, and transforms belong to a raw stack",
            f"give the raw one, under a name without ali, or leave out {option('transforms')}",
        )
    if transforms and frames.stacks[0].processed:
        checks.warn(f"{frames.name} has been moved already; transforms belong to the raw stack")
    return bool(flip)


def _transforms(path: Path, layout: Layout, size: int) -> tuple[Floats, Floats]:
    """Each image's roll and shift, from rows that map it to the aligned image about its centre."""
    if path.suffix.lower() == ".prexf":
        raise InputError(
            f"{path} aligns each image only with the one before it", "give the .prexg or the .xf"
        )
    table = read_table(path)
    rows = table.numbers(table.numeric)
    if rows.shape not in ((len(layout.numbers), 6), (len(layout.angles), 6)):
        raise InputError(
            f"{path} has {len(rows)} rows of {rows.shape[1]} for {len(layout.angles)} images",
            "give IMOD's 'a11 a12 a21 a22 dx dy' for each image or for each tilt",
        )
    if len(rows) < len(layout.angles):
        rows = for_each_image(layout.numbers, rows[:, None])
    matrices = rows[:, :4].reshape(-1, 2, 2)
    stretch = np.abs(np.linalg.svd(matrices, compute_uv=False) - 1).max()
    stretching = f"{path} stretches the images by up to {stretch:.2%}"
    if (np.linalg.det(matrices) < 0).any():
        raise InputError(f"{path} mirrors the images", "give transforms that only turn and shift")
    if not stretch <= _MOST_STRETCH:
        raise InputError(
            stretching, "align them again with a fixed magnification and no distortion"
        )
    if stretch * size / 2 > 0.25:
        checks.warn(f"{stretching}, over a quarter of a pixel at their edge; that was dropped")
    a11, a12, a21, a22 = rows[:, :4].T
    shifts = -np.linalg.solve(matrices, rows[:, 4:, None])[..., 0]
    return np.degrees(np.arctan2(a12 - a21, a11 + a22)), shifts.astype(float)


def final_shifts(layout: Layout, turns: int, shifts: Floats, centre: Floats) -> Floats:
    """The shifts once the images are turned, and the field's centre has moved to `centre`.

    The specimen's origin follows the centre along the tilt axis, but must stay on that axis.
    """
    turn = about(Z, 90 * turns)[:2, :2].round()
    axes = rotations(stage_angles(layout.angles))[:, :2, Y]
    moved = -centre @ turn
    return np.round(shifts @ turn + moved - np.mean(axes @ moved) * axes, 9)


def tilt_angles(angles: Floats) -> Floats:
    """Each tilt's mean of ``[tilt, defocus, (φ, θ, ψ)]``; only θ, if φ and ψ are all zero."""
    mean = angles[:, 0] + (angles - angles[:, :1]).mean(axis=1)
    return np.asarray(mean if mean[:, ::2].any() else mean[:, 1])


def aberrations(given: Mapping[str, float], turns: int) -> dict[str, float]:
    """Aberrations with their azimuths turned as the images are."""
    azimuths = {f"phi{name[1:]}" for name in given if turns} & {*ABERRATIONS}
    return {**given, **{name: given.get(name, 0.0) - turns * math.pi / 2 for name in azimuths}}
