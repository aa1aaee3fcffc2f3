"""Which format a volume or a stack of images is in, going by its file's name."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

from ..runtime.checks import InputError, option
from . import emd, matlab, mrc, npy, result, tiff, vendors
from .compression import suffix as suffix
from .metadata import Contents

IMAGE_SUFFIXES = (*mrc.SUFFIXES, *tiff.SUFFIXES, ".npy", ".mat", *vendors.READERS)


def read(where: str, path: Path, variable: str | None, *, volume: bool) -> Contents:
    """Open a volume, or else a stack of images. `variable` names an array of a MATLAB file."""
    contents = _read(where, path, variable, volume)
    if volume or suffix(path) in mrc.SUFFIXES:
        return contents
    return replace(contents, processed=mrc.processing(path, ""))  # A copy keeps IMOD's name.


def _read(where: str, path: Path, variable: str | None, volume: bool) -> Contents:
    kind = suffix(path)
    if kind == ".mat":
        return matlab.read(where, path, variable, volume=volume)
    if variable is not None:
        raise InputError(
            where, f"{option('variable')} is for .mat files", f"leave it out for {path}"
        )
    if kind in mrc.SUFFIXES:
        return mrc.read(where, path, volume=volume)
    if kind == ".npy":
        return Contents(npy.read(where, path))
    if path.suffix.lower() == ".emd" and (contents := emd.read(where, path, volume=volume)):
        return contents
    if volume:
        return result.read_potential(where, path)
    if kind in tiff.SUFFIXES:
        return tiff.read(where, path)
    if path.suffix.lower() in vendors.READERS:
        return vendors.read(where, path)
    raise InputError(
        where, f"{path} is in no format of images", f"give one of {', '.join(IMAGE_SUFFIXES)}"
    )
