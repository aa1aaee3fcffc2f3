"""Berkeley's EMD files, as NCEM's programs, tomviz and HyperSpy write them. Velox's are others.

A group holds the dataset ``data``, and for each of its axes a dataset ``dimN`` of coordinates
with the attributes ``name`` and ``units``.
"""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import hdf5
from .metadata import (
    Contents,
    Metadata,
    Setting,
    angles_setting,
    angstroms,
    degrees,
    energy_setting,
    pixel_setting,
)
from .paths import Source
from .text import number

_DATASETS = ("data", "realslice")


@dataclass(frozen=True)
class _Axis:
    """One of the stored axes. Its coordinates are None if the file has none that fit it."""

    index: int
    name: str
    unit: str
    coordinates: NDArray[np.float64] | None

    @property
    def is_tilt(self) -> bool:
        return bool(degrees(self.unit) or re.search("angle|tilt|theta|alpha", self.name))

    @property
    def letter(self) -> str:
        """x or y if the name says so, and else nothing."""
        words = re.findall("[a-z]+", self.name.replace("width", "x").replace("height", "y"))
        return "x" if "x" in words else "y" if "y" in words else ""

    def step(self) -> float | None:
        """In Å; 0 if it is uneven or a placeholder, and None if the axis states no length."""
        unit = angstroms(self.unit)
        if unit is None or self.coordinates is None or len(self.coordinates) < 2:
            return None
        steps = np.diff(self.coordinates)
        step = float(steps.mean())
        return step * unit if step != 1 and np.allclose(steps, step, rtol=0.01, atol=0) else 0

    def rank(self) -> tuple[bool, ...]:
        """Sorts the axes as ``[tilt, defocus, y, x]``, by name and else by unit."""
        across = "focus" not in self.name
        length = across and bool(angstroms(self.unit))
        return not self.is_tilt, self.letter == "x", self.letter == "y", length, across


def write(path: Path, volume: NDArray[np.float32], voxel_size: float) -> None:
    """Write a ``[z, y, x]`` volume as tomviz does: ``[x, y, z]``, in nm. Its centre is at 0.

    tomviz reads only the types that it writes itself: 32 bits, with unsigned integers.
    """
    version = {"version_major": np.uint32(0), "version_minor": np.uint32(2)}
    with hdf5.writing(path, version) as file:
        group = file.create_group("data/tomography")
        group.attrs["emd_group_type"] = np.uint32(1)
        data = group.create_dataset("data", data=volume.T)
        data.attrs["name"] = "potential"
        for index, (name, size) in enumerate(zip("xyz", data.shape, strict=True), 1):
            steps = np.arange(max(size, 2)) - (size - 1) / 2  # It takes two to give the spacing.
            group[f"dim{index}"] = (steps * voxel_size / 10).astype(np.float32)
            group[f"dim{index}"].attrs.update(name=name, units="[n_m]")


def read(path: Path, *, volume: bool) -> Contents | None:
    """Open the largest volume or set of images, or return None if the file is of another format."""
    source = Source(path, "EMD")
    with hdf5.opened(source) as file, np.errstate(all="ignore"):
        name = _largest(file)
        if name is None:
            return None
        stored = file.lazy(name)
        axes = _axes(file.root[name].parent, stored.shape)
        source.check_units(axis.unit for axis in axes)
        # HyperSpy alone has the group "signals", and it reverses the axes as it writes them.
        axes = sorted(axes[::-1] if name.startswith("signals/") else axes, key=_Axis.rank)
        metadata = _geometry(axes, f"the axes of {path}")
        if volume:
            # Programs store the axes in either order, so only their names tell the hand.
            if [axis.name for axis in axes] != ["z", "y", "x"]:
                raise source.error(
                    "has no volume whose axes are named x, y and z", "name them, or save it as MRC"
                )
            metadata["depth"] = Setting(axes[0].step() or 0, str(path))
        if voltage := number(str(hdf5.first(file.root.get("microscope", file.root), "voltage"))):
            metadata["energy"] = energy_setting(voltage, f"the metadata of {path}")
    named = [axis.letter for axis in axes[-2:]] == ["y", "x"]
    guess = "the file does not name x and y, so its axes were taken as [image, y, x]"
    array = stored.transposed([axis.index for axis in axes])
    return Contents(array, metadata, top_row_first=True, notes={} if named else {"axes": guess})


def _largest(file: hdf5.Reader) -> str | None:
    """The name of the dataset with the most pixels."""
    sizes = {}

    def note(name: str, item: Any) -> None:
        marked = "emd_group_type" in item.parent.attrs or "dim1" in item.parent
        if marked and name.rpartition("/")[2] in _DATASETS and getattr(item, "ndim", 0) > 1:
            sizes[name] = item.size

    file.root.visititems(note)
    largest = [name for name in sizes if sizes[name] == max(sizes.values())]
    if len(largest) > 1:
        raise file.source.error(
            f"holds several sets of images ({', '.join(largest)})",
            "save the right one in a file of its own",
        )
    return largest[0] if largest else None


def _axes(group: Any, shape: tuple[int, ...]) -> list[_Axis]:
    first = 0 if "dim0" in group else 1  # Version 1 counts from 0.
    axes = []
    for index, size in enumerate(shape):
        item = group[f"dim{first + index}"]
        coordinates = None
        if item.dtype.kind in "iuf" and item.size in (2, size):
            coordinates = np.ravel(item).astype(np.float64)
            if len(coordinates) != size:  # Two values stand for even steps.
                coordinates = coordinates[0] + np.diff(coordinates) * np.arange(size)
        name, unit = (
            str(hdf5.first(item, n) or hdf5.first(item, f"dim_{n}")) for n in ("name", "units")
        )
        # A prefix is set off as in "[n_m]".
        axes.append(_Axis(index, name.strip().lower(), re.sub(r"[\[\]_ ]", "", unit), coordinates))
    return axes


def _geometry(axes: list[_Axis], source: str) -> Metadata:
    metadata = {}
    first = axes[0]
    if len(axes) > 2 and first.is_tilt and (tilts := first.coordinates) is not None:
        unit = degrees(first.unit)
        if unit or not np.array_equal(tilts, np.arange(len(tilts))):  # The default counts them.
            metadata["tilt_angles"] = angles_setting(tilts * (unit or 1), source)
    y, x = (axis.step() for axis in axes[-2:])
    if x is not None and y is not None:
        metadata["pixel_size"] = pixel_setting(x, y, source)
        if not (x and y):
            fault = "pixels of uneven sizes, or of exactly 1 unit, the usual placeholder"
            metadata["pixel_size"] = Setting(None, f"{source} have {fault}")
    return metadata
