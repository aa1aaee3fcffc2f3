"""Which image was taken at which tilt and defocus."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..io.metadata import Setting
from ..runtime import checks
from ..runtime.checks import InputError, option
from . import naming
from .frames import Frames
from .messages import Log

#: What stays the same from one image to the next, where a file holds several tilts and defoci.
ORDERS = ("tilt", "defocus")
# In degrees: images within the first share a tilt; those within the second were meant to.
_SAME_VIEW = 0.05
_SAME_SETTING = 0.5


@dataclass(frozen=True)
class Layout:
    """The place of each image in a series.

    Attributes
    ----------
    numbers
        ``[tilt, defocus]``: the images' numbers in the files.
    angles
        ``[image, (φ, θ, ψ)]`` in degrees.
    defocus
        ``[image]`` in Å.
    """

    numbers: NDArray[np.intp]
    angles: NDArray[np.float64]
    defocus: NDArray[np.float64]

    def for_each_image(self, rows: NDArray[np.float64]) -> NDArray[np.float64]:
        """Rows that are given for each image or for each tilt, for each image."""
        return rows if len(rows) == len(self.angles) else _by_image(self.numbers, rows[:, None])

    def split_unequal_tilts(self) -> Layout:
        """With each image a tilt of its own, if the images of some tilt differ in their angles."""
        if _agree(self.angles, self.numbers, _SAME_VIEW):
            return self
        return replace(self, numbers=self.numbers.reshape(-1, 1))


def arrange(
    frames: Frames, angles: Setting, defocus: Setting | None, order: str | None, log: Log
) -> Layout:
    """Match angles and defoci, each for every tilt or for every image, to the images."""
    if order is not None:
        checks.choice("order", order, ORDERS)
    count = len(frames)
    views = angles.value
    if defocus is None:  # projections, of which each tilt may have several frames
        if count % len(views):
            raise InputError(
                f"{frames.name} has {count} images, but {angles.source} has {len(views)} angles",
                "give one angle for each image",
            )
        defocus = Setting(np.zeros(count // len(views)), angles.source)
    values = defocus.value
    if views.ndim == 1:
        views = np.column_stack([np.zeros(len(views)), views, np.zeros(len(views))])
    depth = _depth(frames, len(views), values, order)
    if depth is None:
        return Layout(_grouped(views, values, order), views, values)
    tilts = count // depth
    if count % depth or values.shape not in ((depth,), (count,), (tilts, depth)):
        raise InputError(
            f"{frames.name} has {count} images, which does not fit the {len(views)} angles of "
            f"{angles.source} and the {values.size} defoci of {defocus.source}",
            _cure(frames, len(views))
            or "give one defocus for each image of a tilt, or for each image of all",
        )
    if len(views) == count:
        numbers = _sharing_angles(views, depth, order)
    elif len(views) == tilts:
        numbers = _grid(tilts, depth, order or _likely_order(frames, values, depth))
        views = _by_image(numbers, views[:, None])
    else:
        numbers = None
    if numbers is None:
        made = f", which at the {depth} defoci of {defocus.source} make {tilts} tilts" * (depth > 1)
        raise InputError(
            f"{frames.name} has {count} images{made}, but {angles.source} has {len(views)} angles",
            _cure(frames, len(views))
            or "give one angle for each tilt, and one defocus for each image of a tilt",
        )
    if min(tilts, depth) > 1:
        first = ", ".join(map(str, numbers[0]))
        log.note("order", f"images {first} are the first tilt ({option('order')} changes that)")
    if values.shape != (count,):
        values = _by_image(numbers, values.reshape(-1, depth))
    return Layout(numbers, views, values)


def _cure(frames: Frames, angles: int) -> str | None:
    """For a single file that has as many angles along another axis than its first."""
    shape = frames.stacks[0].array.shape
    if len(frames.stacks) > 1 or shape[0] == angles:
        return None
    if len(shape) == 4 and shape[1] == angles:
        return f"if its first axis counts the defoci, give {option('order')} as defocus"
    if shape[-1] == angles:
        return "if its last axis counts the images, save it as [image, y, x]"
    return None


def _depth(
    frames: Frames, angles: int, defocus: NDArray[np.float64], order: str | None
) -> int | None:
    """The images at each tilt, or None if only their own angles and defoci can tell."""
    count = len(frames)
    shape = frames.stacks[0].array.shape
    if len(shape) == 4:
        by_defocus = order == "defocus" and len(frames.stacks) == 1
        return shape[0] if by_defocus and defocus.shape[-1] != shape[1] else shape[1]
    if defocus.shape != (count,):
        return int(defocus.shape[-1])
    if angles == count:
        return None
    return 1 if count % angles else count // angles


def _grid(tilts: int, depth: int, order: str) -> NDArray[np.intp]:
    numbers = np.arange(tilts * depth)
    return numbers.reshape(tilts, depth) if order == "tilt" else numbers.reshape(depth, tilts).T


def _by_image(numbers: NDArray[np.intp], values: NDArray[np.float64]) -> NDArray[np.float64]:
    result = np.empty((numbers.size, *values.shape[2:]))
    result[numbers] = values
    return result


def _agree(values: NDArray[np.float64], numbers: NDArray[np.intp], tolerance: float) -> bool:
    return bool(np.ptp(values[numbers], axis=1).max() <= tolerance)


def _sharing_angles(
    angles: NDArray[np.float64], depth: int, order: str | None
) -> NDArray[np.intp] | None:
    """The grid whose tilts each have one angle. Each defocus may have its own order of them."""
    grids = {name: _grid(len(angles) // depth, depth, name) for name in ORDERS}
    tried = [grids[name] for name in ([order] if order else ORDERS)]
    if order != "tilt":
        runs = grids["defocus"]
        ranked = np.take_along_axis(runs, np.argsort(angles[runs, 1], axis=0, kind="stable"), 0)
        tried.append(ranked[np.argsort(ranked[:, 0])])
    return next((grid for grid in tried if _agree(angles, grid, _SAME_SETTING)), None)


def _likely_order(frames: Frames, defocus: NDArray[np.float64], depth: int) -> str:
    """By defocus if each has a file of its own, or comes first in the names, or a list shows it."""
    sizes, tilts = set(frames.lengths), len(frames) // depth
    if frames.stacks[0].array.ndim == 4:
        return "tilt"
    if defocus.shape == (len(frames),) and sizes != {depth}:
        # The runs must differ by twice as much as a steady drift of the focus would make them.
        runs = defocus.reshape(depth, tilts)
        if np.ptp(runs.mean(axis=1)) > 2 * (depth - 1) * np.ptp(runs, axis=1).max():
            return "defocus"
    if sizes == {1}:
        return "defocus" if naming.first_run(frames.paths) == tilts != depth else "tilt"
    return "defocus" if sizes == {tilts} else "tilt"


def _grouped(
    angles: NDArray[np.float64], defocus: NDArray[np.float64], order: str | None
) -> NDArray[np.intp]:
    """The deepest grid whose tilts each have one angle and several defoci."""
    count = len(angles)
    for depth in (n for n in range(count, 1, -1) if count % n == 0):
        for name in [order] if order else ORDERS:
            grid = _grid(count // depth, depth, name)
            if _agree(angles, grid, _SAME_VIEW) and not _agree(defocus, grid, 0):
                return grid
    return _grid(count, 1, "tilt")


def excluded(layout: Layout, images: Any, tilts: Any, log: Log) -> NDArray[np.bool_]:
    """``[image]``: true for those that are named, by their own numbers or by their tilts'."""
    flags = np.zeros(len(layout.angles), bool)
    flags[_numbers("exclude", images, len(flags), "images")] = True
    flags[layout.numbers[_numbers("exclude_tilts", tilts, len(layout.numbers), "tilts")]] = True
    if flags.all():
        raise InputError("every image is excluded", "leave some")
    if flags.any():
        listed = ", ".join(f"{n} ({layout.angles[n, 1]:g}°)" for n in np.flatnonzero(flags))
        log.note("excluded", f"images {listed}")
    return flags


def _numbers(name: str, value: Any, count: int, what: str) -> list[int]:
    numbers = []
    for item in value if isinstance(value, Iterable) else [value]:
        numbers.append(checks.integer(name, item, least=0))
        if numbers[-1] >= count:
            raise InputError(
                f"{option(name)} has {item}, but the {what} are numbered from 0 to {count - 1}"
            )
    return numbers
