"""Which image was taken at which tilt and defocus."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..io.metadata import Setting
from ..runtime import checks
from ..runtime.arrays import Flags, Floats, Indices
from ..runtime.checks import InputError, option
from . import naming
from .frames import Frames
from .messages import note
from .pairing import SAME_TILT

#: What stays the same from one image to the next, where a file holds several tilts and defoci.
ORDERS = ("tilt", "defocus")


class Layout(NamedTuple):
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

    numbers: Indices
    angles: Floats
    defocus: Floats


def arrange(frames: Frames, angles: Setting, defocus: Setting | None, order: str | None) -> Layout:
    """Match angles and defoci, each for every tilt or for every image, to the images."""
    orders = ORDERS if order is None else [checks.choice("order", order, ORDERS)]
    count = len(frames)
    views = angles.value if angles.value.ndim > 1 else np.outer(angles.value, [0, 1, 0]) + 0.0
    # Without a lens, each tilt may have several frames.
    values = defocus.value if defocus else np.zeros(max(count // len(views), 1))
    # The images at each tilt.
    depth = values.shape[-1]
    shape = frames.arrays[0].shape
    if len(shape) == 4:
        by_defocus = order == "defocus" and len(frames.arrays) == 1 and depth != shape[1]
        depth = shape[0] if by_defocus else shape[1]
    elif values.shape == (count,) == views.shape[:1]:
        # The most images at each tilt, such that they share one angle and differ in defocus.
        grids = (_sharing_angles(views, n, orders) for n in range(count, 1, -1) if count % n == 0)
        depth = next((g.shape[1] for g in grids if g is not None and spread(values, g)), 1)
    elif values.shape == (count,):
        depth = max(count // len(views), 1)
    elif not defocus and depth > 1 and order is None:
        _check_axes(frames, len(views))
    tilts = count // depth

    numbers = None
    if count % depth == 0 and values.shape in ((depth,), (count,), (tilts, depth)):
        if len(views) == count:
            numbers = _sharing_angles(views, depth, orders)
        elif len(views) == tilts:
            numbers = _grid(count, depth, order or _likely_order(frames, values, depth))
            views = for_each_image(numbers, views[:, None])
    if numbers is None:
        defoci = f", and {defocus.source} has {values.size} defoci" if defocus else ""
        raise InputError(
            f"{frames.name} has {count} images, but {angles.source} has "
            f"{len(views)} angles{defoci}",
            "give an angle for each tilt, and a defocus for each image of a tilt or of all; "
            f"save a stack as [image, y, x], with the images on its first axis, and give "
            f"{option('order')} if its defoci come first",
        )
    if min(tilts, depth) > 1:
        first = ", ".join(map(str, numbers[0]))
        note("order", f"images {first} are the first tilt ({option('order')} changes that)")
    if values.shape != (count,):
        values = for_each_image(numbers, values.reshape(-1, depth))
    return Layout(numbers, views, values)


def _check_axes(frames: Frames, tilts: int) -> None:
    """Refuse to take several frames for each tilt, if another axis may well count the tilts."""
    rows, columns = frames.shape
    last = len(frames) == rows and columns % tilts == 0
    if len(frames.arrays) == 1 and rows != columns and (tilts in frames.shape or last):
        raise InputError(
            f"{frames.name} has the shape {(len(frames), rows, columns)}, so the {tilts} tilts "
            "may not be on its first axis",
            f"save it as [image, y, x]; or if it is so already, give {option('order')}",
        )


def for_each_image(numbers: Indices, values: Floats) -> Floats:
    """``[image, ...]`` of values that broadcast to ``[tilt, defocus, ...]``."""
    result = np.empty((numbers.size, *values.shape[2:]))
    result[numbers] = values
    return result


def spread(values: Floats, numbers: Indices) -> float:
    """The most by which the images of one tilt differ."""
    return float(np.ptp(values[numbers], axis=1).max())


def _grid(count: int, depth: int, order: str) -> Indices:
    return np.arange(count).reshape(-1, depth, order="C" if order == "tilt" else "F")


def _sharing_angles(angles: Floats, depth: int, orders: Iterable[str]) -> Indices | None:
    """The grid whose tilts each have one angle. Each defocus may have its own order of them."""
    for order in orders:
        grid = _grid(len(angles), depth, order)
        if order == "defocus":
            grid = np.take_along_axis(grid, np.argsort(angles[grid, 1], axis=0, kind="stable"), 0)
            grid = grid[np.argsort(grid[:, 0])]
        if spread(angles, grid) <= 2 * SAME_TILT:
            return grid
    return None


def _likely_order(frames: Frames, defocus: Floats, depth: int) -> str:
    """By defocus if each has a file of its own, or comes first in the names, or a list shows it."""
    sizes, tilts = set(frames.lengths), len(frames) // depth
    if frames.arrays[0].ndim == 4:
        return "tilt"
    if defocus.shape == (len(frames),) and sizes != {depth}:
        # The runs must differ by twice as much as a steady drift of the focus would make them.
        runs = defocus.reshape(depth, tilts)
        if np.ptp(runs.mean(axis=1)) > 2 * (depth - 1) * np.ptp(runs, axis=1).max():
            return "defocus"
    named = sizes == {1} and naming.first_run(frames.paths) == tilts != depth
    return "defocus" if named or sizes == {tilts} else "tilt"


def excluded(layout: Layout, images: Any, tilts: Any) -> Flags:
    """``[image]``: true for those that are named, by their own numbers or by their tilts'."""
    flags = np.zeros(len(layout.angles), bool)
    for name, items, numbers in (
        ("exclude", images, np.arange(len(flags))),
        ("exclude_tilts", tilts, layout.numbers),
    ):
        for item in items if isinstance(items, Iterable) else [items]:
            if checks.integer(name, item, least=0) >= len(numbers):
                raise InputError(
                    f"{option(name)} has {item}", f"count from 0 to {len(numbers) - 1}"
                )
            flags[numbers[item]] = True
    if flags.all():
        raise InputError("every image is excluded", "leave some")
    if flags.any():
        note("excluded", f"images {np.flatnonzero(flags).tolist()}")
    return flags
