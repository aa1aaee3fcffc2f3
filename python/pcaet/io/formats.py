"""Which format a volume or a stack of images is in, going by its file's name."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from ..runtime.checks import InputError, option
from . import emd, matlab, mrc, npy, result, tiff, vendors
from .compression import suffix as suffix
from .metadata import Contents

IMAGE_SUFFIXES = (*mrc.SUFFIXES, *tiff.SUFFIXES, ".npy", ".mat", *vendors.READERS)


def read(path: Path, variable: str | None, *, volume: bool) -> Contents:
    """Open a volume, or else a stack of images. `variable` names an array of a MATLAB file."""
    contents = _read(path, variable, volume)
    if volume or suffix(path) in mrc.SUFFIXES:
        return contents
    return replace(contents, processed=mrc.processing(path, ""))  # A copy keeps IMOD's name.


def _read(path: Path, variable: str | None, volume: bool) -> Contents:
    kind = suffix(path)
    if kind == ".mat":
        return matlab.read(path, variable, volume=volume)
    if variable is not None:
        raise InputError(f"{option('variable')} is for .mat files", f"leave it out for {path}")
    if kind in mrc.SUFFIXES:
        return mrc.read(path, volume=volume)
    if kind == ".npy":
        return Contents(npy.read(path))
    if path.suffix.lower() == ".emd" and (contents := emd.read(path, volume=volume)):
        return contents
    if volume:
        return result.read_potential(path)
    if kind in tiff.SUFFIXES:
        return tiff.read(path)
    if path.suffix.lower() in vendors.READERS:
        return vendors.read(path)
    raise InputError(
        f"{path} is in no format of images", f"give one of {', '.join(IMAGE_SUFFIXES)}"
    )
