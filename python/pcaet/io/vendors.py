"""The formats of DigitalMicrograph, TIA and Velox, through the optional RosettaSciIO."""

import glob
import importlib
import math
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..physics.units import LARGEST_CS
from . import hdf5
from .arrays import wrapped
from .metadata import Contents, Metadata, Setting, angles_setting, energy_setting, pixel_setting
from .paths import Source, silenced
from .quantities import angstroms, degrees

#: RosettaSciIO's reader for each suffix.
READERS = {
    ".dm3": "digitalmicrograph",
    ".dm4": "digitalmicrograph",
    ".ser": "tia",
    ".emi": "tia",
    ".emd": "emd",
}


def read(path: Path) -> Contents:
    """Open the largest set of images in a file."""
    suffix = path.suffix.lower()
    source = Source(_with_settings(path), suffix[1:].upper())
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
            with hdf5.opened(source):  # which refuses links out of the file
                signals = reader(str(path), select_type="images")
        else:
            signals = reader(str(source.path), lazy=READERS[suffix] != "tia")
        signal = _images(source, signals)
        metadata = _metadata(signal, f"the metadata of {path}")
        return Contents(wrapped(source, signal["data"]), metadata, top_row_first=True)


def _with_settings(path: Path) -> Path:
    """The ``.emi`` that has the settings for this ``.ser`` alone, or else the file itself."""
    stem = path.stem.rpartition("_")[0]
    settings = path.with_name(f"{stem}.emi")
    alone = list(path.parent.glob(f"{glob.escape(stem)}_[0-9].ser")) == [path]
    return settings if alone and settings.exists() else path


def _images(source: Source, signals: list[dict[str, Any]]) -> dict[str, Any]:
    """The largest signal, which must hold images."""
    if not signals:
        raise source.error("holds no images", "give images, and beside an .emi its .ser")
    first, *others = sorted(signals, key=lambda signal: -signal["data"].size)
    source.check_units(axis.get("units") for axis in first["axes"])
    if others and others[0]["data"].shape == first["data"].shape:
        raise source.error("holds several sets of images", "export one as MRC or TIFF")
    return first


def _metadata(signal: dict[str, Any], source: str) -> Metadata:
    metadata = {}
    *leading, rows, columns = signal["axes"]
    x, y = (angstroms(axis.get("units")) for axis in (columns, rows))
    if x and y:
        metadata["pixel_size"] = pixel_setting(x * columns["scale"], y * rows["scale"], source)
    if energy := _tag(signal, "beam_energy"):
        metadata["energy"] = energy_setting(energy, source)
    with suppress(KeyError, TypeError, ValueError):
        tags = signal["original_metadata"]["ImageList"]["TagGroup0"]["ImageTags"]
        millimetres = float(tags["Microscope Info"]["Cs(mm)"])
        if 0 < abs(millimetres) < LARGEST_CS:
            metadata["spherical_aberration"] = Setting(float(f"{millimetres * 1e7:.5g}"), source)
    shape = signal["data"].shape[:-2]
    if leading and (unit := degrees(leading[0].get("units"))):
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
