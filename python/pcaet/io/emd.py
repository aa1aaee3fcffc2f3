"""Berkeley's EMD files, as NCEM's programs, tomviz and HyperSpy write them. Velox's are others.

A group holds the dataset ``data``, and for each of its axes a dataset ``dimN`` of coordinates
with the attributes ``name`` and ``units``.
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import hdf5, titles
from .arrays import LazyArray
from .cells import number
from .metadata import (
    Contents,
    Metadata,
    Setting,
    abridged,
    angles_setting,
    angstroms,
    energy_setting,
    pixel_setting,
)
from .paths import Source

_DATASETS = ("data", "realslice")
# More coordinates than this are those of no axis of images.
_LONGEST_AXIS = 1 << 20
# Planes of x that are transposed at a time, which spares a copy of the whole volume.
_SLAB = 32


@dataclass(frozen=True)
class _Axis:
    """One of the stored axes. Its coordinates are None if the file has none that fit it."""

    index: int
    name: str
    unit: str
    coordinates: NDArray[np.float64] | None

    @property
    def is_tilt(self) -> bool:
        return bool(titles.degrees(self.unit) or re.search("angle|tilt|theta|alpha", self.name))


def write(path: Path, volume: NDArray[np.float32], voxel_size: float) -> None:
    """Write a ``[z, y, x]`` volume as tomviz does: ``[x, y, z]``, in nm. Its centre is at 0.

    tomviz reads only the types that it writes itself: 32 bits, with unsigned integers.
    """
    with hdf5.writing(path, new=True) as file:
        file.attrs.update(version_major=np.uint32(0), version_minor=np.uint32(2))
        group = file.create_group("data/tomography")
        group.attrs["emd_group_type"] = np.uint32(1)
        data = group.create_dataset("data", volume.shape[::-1], np.float32)
        data.attrs["name"] = "potential"
        for x in range(0, len(data), _SLAB):
            data[x : x + _SLAB] = volume[:, :, x : x + _SLAB].T
        for index, (name, size) in enumerate(zip("xyz", data.shape, strict=True), 1):
            steps = np.arange(max(size, 2)) - (size - 1) / 2  # It takes two to give the spacing.
            group[f"dim{index}"] = (steps * voxel_size / 10).astype(np.float32)
            group[f"dim{index}"].attrs.update(name=name, units="[n_m]")


def read(path: Path, *, volume: bool) -> Contents | None:
    """Open the largest volume or set of images, or return None if the file is of another format."""
    source = Source(path, "EMD")
    with hdf5.opened(source) as file:
        name = _largest(file)
        if name is None:
            return None
        stored = file.lazy(name)
        axes = _axes(file, name.rpartition("/")[0], stored.shape)
        if volume:
            return _volume(stored, axes)
        # HyperSpy alone has the group "signals", and it reverses the axes as it writes them.
        axes, known = _ordered(source, axes[::-1] if name.startswith("signals/") else axes)
        array = stored.transposed([axis.index for axis in axes])
        with np.errstate(all="ignore"):
            metadata = _geometry(axes, f"the axes of {path}") | _energy(file)
    guess = "the file does not name x and y, so its axes were taken as [image, y, x]"
    return Contents(array, metadata, top_row_first=True, notes={} if known else {"axes": guess})


def _volume(stored: LazyArray, axes: list[_Axis]) -> Contents:
    """Programs store the axes in either order, so only their names tell the hand."""
    axes = sorted(axes, key=lambda axis: axis.name, reverse=True)
    if [axis.name for axis in axes] != ["z", "y", "x"]:
        raise stored.source.error(
            "has no volume whose axes are named x, y and z", "name them, or save it as MRC"
        )
    long = [axis for axis in axes if stored.shape[axis.index] > 1]
    with np.errstate(all="ignore"):
        size = _spacing(long[::-1], f"the axes of {stored.source.path}")
    array = stored.transposed([axis.index for axis in axes])
    return Contents(array, {"voxel_size": size} if size else {})


def _text(item: Any, name: str) -> str:
    values = np.ravel(hdf5.optional(item, name, ""))
    value = values[0] if len(values) else ""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _largest(file: hdf5.Reader) -> str | None:
    """The name of the dataset with the most pixels."""
    import h5py

    sizes = {}
    for name in file.names():
        group, _, last = name.rpartition("/")
        if not isinstance(file.find(name), h5py.Dataset) or last not in _DATASETS:
            continue
        if "emd_group_type" in file.find(group).attrs or file.find(f"{group}/dim1") is not None:
            shape = file.dataset(name).shape
            sizes[name] = math.prod(shape) * (len(shape) > 1)
    ranked = sorted(sizes, key=lambda name: -sizes[name])
    if len(ranked) > 1 and sizes[ranked[0]] == sizes[ranked[1]]:
        raise file.source.error(
            f"holds several sets of images ({ranked[0]!r}, {ranked[1]!r})",
            "save the right one in a file of its own",
        )
    return ranked[0] if ranked else None


def _axes(file: hdf5.Reader, group: str, shape: tuple[int, ...]) -> list[_Axis]:
    first = 0 if file.find(f"{group}/dim0") is not None else 1  # Version 1 counts from 0.
    axes = []
    for index, size in enumerate(shape):
        name = f"{group}/dim{first + index}"
        if file.find(name) is None:
            axes.append(_Axis(index, "", "", None))
            continue
        item = file.dataset(name)
        coordinates = None
        if item.dtype.kind in "iuf" and size <= _LONGEST_AXIS and item.size in (2, size):
            with np.errstate(all="ignore"):
                coordinates = file.array(name).astype(np.float64).ravel()
                if len(coordinates) != size:  # Two values stand for even steps.
                    coordinates = coordinates[0] + np.diff(coordinates) * np.arange(size)
        # A prefix is set off as in "[n_m]".
        unit = re.sub(r"[\[\]_ ]", "", _text(item, "units") or _text(item, "dim_units"))
        title = _text(item, "name") or _text(item, "dim_name")
        axes.append(_Axis(index, " ".join(titles.words(title)), unit, coordinates))
    return axes


def _ordered(source: Source, axes: list[_Axis]) -> tuple[list[_Axis], bool]:
    """The axes as ``[tilt, defocus, y, x]``, and whether their names show y and x."""
    if len(axes) < 2 or any(axis.unit.endswith("eV") for axis in axes):
        raise source.not_images("a spectrum")
    if any(re.search(r"^1/|\^-1", axis.unit) for axis in axes):
        raise source.not_images("diffraction patterns")
    others = [axis for axis in axes if not axis.is_tilt and "focus" not in axis.name]
    rows, columns = (
        [axis for axis in others if names & set(axis.name.split())]
        for names in ({"y", "height"}, {"x", "width"})
    )
    known = len(rows) == len(columns) == 1 and rows[0] is not columns[0]
    lengths = [axis for axis in others if angstroms(axis.unit)]
    plane = rows + columns if known else next(a for a in (lengths, others, axes) if len(a) > 1)[-2:]
    leading = [axis for axis in axes if all(axis is not other for other in plane)]
    return sorted(leading, key=lambda axis: not axis.is_tilt) + plane, known


def _geometry(axes: list[_Axis], source: str) -> Metadata:
    metadata = {}
    *leading, rows, columns = axes
    if leading and leading[0].is_tilt and (tilts := leading[0].coordinates) is not None:
        unit = titles.degrees(leading[0].unit)
        if unit or not np.array_equal(tilts, np.arange(len(tilts))):  # The default counts them.
            metadata["tilt_angles"] = angles_setting(tilts * (unit or 1), source)
    size = _spacing([columns, rows], source)
    return metadata | ({"pixel_size": size} if size else {})


def _spacing(axes: list[_Axis], source: str) -> Setting | None:
    """The step in Å that x, y and perhaps z share; or None if they do not all state a length."""
    sizes = []
    for axis in axes:
        unit = angstroms(axis.unit)
        if unit is None or axis.coordinates is None or len(axis.coordinates) < 2:
            return None
        step = float(axis.coordinates[-1] - axis.coordinates[0]) / (len(axis.coordinates) - 1)
        if step == 1 or not np.allclose(np.diff(axis.coordinates), step, rtol=0.01, atol=0):
            fault = f"exactly 1 {axis.unit}, the usual placeholder" if step == 1 else "uneven sizes"
            return Setting(None, f"{source} have pixels of {fault}")
        sizes.append(step * unit)
    if len(sizes) == 3 and not math.isclose(sizes[0], sizes[2], rel_tol=1e-3):
        return Setting(None, f"{source} have unequal steps of {abridged(sizes)} Å")
    return pixel_setting(sizes[0], sizes[1], source) if len(sizes) > 1 else None


def _energy(file: hdf5.Reader) -> Metadata:
    group = file.find("microscope")
    voltage = None if group is None else number(_text(group, "voltage"))
    if not voltage:
        return {}
    return {"energy": energy_setting(voltage, f"the metadata of {file.source.path}")}
