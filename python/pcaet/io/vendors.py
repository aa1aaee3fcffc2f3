"""The formats of DigitalMicrograph, TIA and Velox, through the optional RosettaSciIO."""

from __future__ import annotations

import glob
import importlib
import math
import struct
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import hdf5, titles
from .arrays import Box, LazyArray, native
from .compression import require_content
from .metadata import (
    Contents,
    Metadata,
    Setting,
    angles_setting,
    angstroms,
    energy_setting,
    pixel_setting,
)
from .paths import Source, silenced

#: RosettaSciIO's reader for each suffix.
READERS = {
    ".dm3": "digitalmicrograph",
    ".dm4": "digitalmicrograph",
    ".ser": "tia",
    ".emi": "tia",
    ".emd": "emd",
}
# The copies that RosettaSciIO makes of what it reads whole.
_COPIES = 3
# In mm. No objective lens has more.
_LARGEST_CS = 20
_SER_ITEM_SIZES = {1: 1, 2: 2, 3: 4, 4: 1, 5: 2, 6: 4, 7: 4, 8: 8, 9: 8, 10: 16}
_SER_SPECTRA = 0x4120


def read(path: Path) -> Contents:
    """Open the largest set of images in a file."""
    suffix = path.suffix.lower()
    source = Source(path, suffix[1:].upper())
    try:
        with silenced("rsciio"):
            reader = importlib.import_module(f"rsciio.{READERS[suffix]}").file_reader
    except ImportError:
        raise source.error(
            "needs the package rosettasciio",
            "run 'pip install rosettasciio', or export the images as MRC or TIFF",
        ) from None
    with source.reading(), silenced("rsciio"):
        if suffix == ".emd":
            hdf5.check_whole(source, _COPIES)
            signals = reader(str(path), select_type="images")
        elif READERS[suffix] == "tia":
            signals = _tia(reader, source)
        else:
            signals = reader(str(path), lazy=True)
        signal = _images(source, signals)
        metadata = _metadata(signal, f"the metadata of {path}")
        return Contents(_lazy(source, signal["data"]), metadata, top_row_first=True)


def _ser_files(path: Path) -> list[Path]:
    """The files that hold the images of an ``.emi``."""
    return sorted(path.parent.glob(f"{glob.escape(path.stem)}_[0-9].ser"))


def _tia(reader: Any, source: Source) -> list[dict[str, Any]]:
    """A ``.ser`` holds the images, and the ``.emi`` beside it the microscope's settings."""
    path = source.path
    if path.suffix.lower() == ".emi":
        if not _ser_files(path):
            raise source.error(f"keeps its images in {path.stem}_1.ser", "put that beside it")
        require_content(path, _COPIES)
        for part in _ser_files(path):
            _check_ser(Source(part, "SER"))
        return list(reader(str(path)))
    _check_ser(source)
    settings = path.with_name(f"{path.stem.rpartition('_')[0]}.emi")
    if settings.is_file() and _ser_files(settings) == [path]:
        with suppress(Exception):  # The images are of use without the settings.
            return _tia(reader, Source(settings, "EMI"))
    return list(reader(str(path)))


def _check_ser(source: Source) -> None:
    """RosettaSciIO allocates what the header declares before it finds that the file is shorter."""
    with source.reading() as path, path.open("rb") as stream:
        _, magic, version, kind, _, total, valid = struct.unpack("<3H4I", stream.read(22))
        if magic != 0x0197:
            raise ValueError("it does not start as a series does")
        if kind == _SER_SPECTRA:
            raise source.not_images("spectra")
        offset = struct.Struct("<I" if version <= 0x0210 else "<Q")
        (table,) = offset.unpack(stream.read(offset.size))
        (axes,) = struct.unpack("<I", stream.read(4))
        places = 1
        for _ in range(axes):
            places *= struct.unpack("<I20x", stream.read(24))[0]
            for _ in ("description", "unit"):
                stream.seek(struct.unpack("<I", stream.read(4))[0], 1)
        stream.seek(table)
        stream.seek(offset.unpack(stream.read(offset.size))[0] + 40)
        code, width, height = struct.unpack("<HII", stream.read(10))
        size = width * height * _SER_ITEM_SIZES[code]
    if valid * (size + 50) > source.size or places > total:
        raise source.truncated()
    source.require((total, size + 50), _COPIES)


def _images(source: Source, signals: list[dict[str, Any]]) -> dict[str, Any]:
    images = [
        signal
        for signal in signals
        if len(signal["axes"]) > 1
        and not any(str(axis.get("units")).endswith("eV") for axis in signal["axes"])
    ]
    if not images:
        has = "a spectrum, not images" if signals else "no images"
        raise source.error(f"holds {has}", "give a series of images")
    images.sort(key=lambda signal: -math.prod(signal["data"].shape))
    if len(images) > 1 and images[0]["data"].shape == images[1]["data"].shape:
        raise source.error(f"holds {len(images)} sets of images", "export one as MRC or TIFF")
    if str(images[0]["axes"][-1].get("units")).replace(" ", "").startswith("1/"):
        raise source.not_images("diffraction patterns")
    return images[0]


def _lazy(source: Source, data: Any) -> LazyArray:
    def fetch(box: Box) -> NDArray[Any]:
        with source.reading(), silenced("rsciio"):
            part = data[box]
            lazy = hasattr(part, "compute")
            return native(np.array(part.compute(scheduler="synchronous") if lazy else part))

    return LazyArray(source, tuple(map(int, data.shape)), data.dtype.newbyteorder("="), fetch)


def _metadata(signal: dict[str, Any], source: str) -> Metadata:
    metadata = {}
    *leading, rows, columns = signal["axes"]
    units = [angstroms(axis.get("units")) for axis in (columns, rows)]
    if units[0] and units[1]:
        x, y = float(columns["scale"]) * units[0], float(rows["scale"]) * units[1]
        metadata["pixel_size"] = pixel_setting(x, y, source)
    if energy := _tag(signal, "beam_energy"):
        metadata["energy"] = energy_setting(energy, source)
    with suppress(KeyError, TypeError, ValueError):
        tags = signal["original_metadata"]["ImageList"]["TagGroup0"]["ImageTags"]
        millimetres = float(tags["Microscope Info"]["Cs(mm)"])
        if 0 < abs(millimetres) < _LARGEST_CS:
            metadata["spherical_aberration"] = Setting(float(f"{millimetres * 1e7:.5g}"), source)
    shape = signal["data"].shape[:-2]
    if leading and (unit := titles.degrees(str(leading[0].get("units")))):
        angles = unit * (leading[0]["offset"] + leading[0]["scale"] * np.arange(shape[0]))
        metadata["tilt_angles"] = angles_setting(np.repeat(angles, math.prod(shape[1:])), source)
    elif (tilt := _tag(signal, "Stage.tilt_alpha")) is not None:
        metadata["tilt_angles"] = angles_setting(np.full(math.prod(shape), tilt), source)
    return metadata


def _tag(signal: dict[str, Any], name: str) -> float | None:
    """A number by its name in HyperSpy's metadata, to which RosettaSciIO maps the vendors' tags."""
    for tag, (target, convert) in signal.get("mapping", {}).items():
        if target.endswith(name):
            with suppress(KeyError, TypeError, ValueError):
                value = signal["original_metadata"]
                for key in tag.split("."):
                    # The map has an underscore where TIA's tags have a blank.
                    value = value[key if key in value else key.replace("_", " ", 1)]
                return float(convert(value) if convert else value)
    return None
