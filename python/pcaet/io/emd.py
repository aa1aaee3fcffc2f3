"""Berkeley's EMD files, as NCEM's programs, tomviz and HyperSpy write them, but not Velox's.

A group holds the dataset ``data``, and for each of its axes a dataset ``dimN`` of coordinates
with the attributes ``name`` and ``units``.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import hdf5
from .metadata import Contents, Setting, angles_setting, energy_setting, pixel_setting
from .paths import Source
from .quantities import angstroms, degrees
from .text import number

_DATASETS = ("data", "realslice")
# An axis's role, by its name; and the order of the roles. An unnamed axis is a "length" or "other".
_ROLES = {
    "tilt": "angle|tilt|theta|alpha",
    "defocus": "focus",
    "x": "(?<![a-z])x(?![a-z])|width",
    "y": "(?<![a-z])y(?![a-z])|height",
    "z": "^z$",
}
_ORDER = ("tilt", "defocus", "other", "length", "z", "y", "x")


class _Axis:
    """One of the stored axes. Its coordinates are NaN if the file has none that fit it."""

    def __init__(self, item: Any, size: int) -> None:
        name, unit = (
            str(hdf5.first(item, n) or hdf5.first(item, f"dim_{n}")) for n in ("name", "units")
        )
        self.unit = unit = re.sub(r"[\[\]_ ]", "", unit)  # A prefix is set off as in "[n_m]".
        named = (role for role in _ROLES if re.search(_ROLES[role], name.strip().lower()))
        unnamed = "length" if angstroms(unit) else "other"
        self.role = "tilt" if degrees(unit) else next(named, unnamed)
        fits = item.dtype.kind in "iuf" and item.size in (2, size)
        values = np.ravel(item).astype(float) if fits else np.full(size, np.nan)
        # Two values stand for even steps.
        even = len(values) != size
        self.coordinates = values[0] + np.diff(values) * np.arange(size) if even else values
        step = (values[-1] - values[0]) / (len(values) - 1)
        usable = step != 1 and np.allclose(np.diff(values), step, rtol=0.01, atol=0)
        #: In Å; 0 if it is uneven, a placeholder, or no length.
        self.step = step * (angstroms(unit) or 0) if usable else 0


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
        group = file.root[name].parent
        start = 0 if "dim0" in group else 1  # Version 1 counts from 0.
        axes = [_Axis(group[f"dim{n}"], size) for n, size in enumerate(stored.shape, start)]
        source.check_units(axis.unit for axis in axes)
        # HyperSpy alone has the group "signals", and it reverses the axes as it writes them.
        unsorted = axes[::-1] if name.startswith("signals/") else axes
        *leading, y, x = ordered = sorted(unsorted, key=lambda axis: _ORDER.index(axis.role))
        origin = f"the axes of {path}"
        none = Setting(None, f"{origin} have no even steps of length, or the placeholder 1")
        size = pixel_setting(x.step, y.step, origin) if x.step * y.step else none
        metadata = {"pixel_size": size}
        if leading and (first := leading[0]).role == "tilt":
            tilts, unit = first.coordinates, degrees(first.unit)
            if unit or not np.array_equal(tilts, range(len(tilts))):  # The default counts them.
                metadata["tilt_angles"] = angles_setting(tilts * (unit or 1), origin)
        if volume:
            # Programs store the axes in either order, so only their names tell the hand.
            if [axis.role for axis in ordered] != ["z", "y", "x"]:
                raise source.error(
                    "has no volume whose axes are named x, y and z", "name them, or save it as MRC"
                )
            metadata["depth"] = Setting(first.step, origin)
        if voltage := number(str(hdf5.first(file.root.get("microscope", file.root), "voltage"))):
            metadata["energy"] = energy_setting(voltage, f"the metadata of {path}")
    guess = "the file does not name x and y, so its axes were taken as [image, y, x]"
    notes = {} if y.role + x.role == "yx" else {"axes": guess}
    array = stored.transposed([*map(axes.index, ordered)])
    return Contents(array, metadata, top_row_first=True, notes=notes)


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
