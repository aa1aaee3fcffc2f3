"""Which format a volume or a stack of images is in, going by its file's name."""

from dataclasses import replace
from pathlib import Path

from ..runtime.checks import InputError, option
from . import emd, matlab, mrc, result, tiff, vendors
from .arrays import npy
from .metadata import Contents
from .paths import suffix

IMAGE_SUFFIXES = (*mrc.SUFFIXES, *tiff.SUFFIXES, ".npy", ".mat", *vendors.READERS)


def read(path: Path, variable: str | None, *, volume: bool) -> Contents:
    """Open a volume, or else a stack of images. `variable` names an array of a MATLAB file."""
    kind = suffix(path)
    if variable is not None and kind != ".mat":
        raise InputError(f"{option('variable')} is for .mat files", f"leave it out for {path}")
    if kind in mrc.SUFFIXES:
        return mrc.read(path, volume=volume)
    if kind == ".mat":
        contents = matlab.read(path, variable, volume=volume)
    elif kind == ".npy":
        contents = Contents(npy(path))
    elif kind == ".emd" and (berkeley := emd.read(path, volume=volume)):
        contents = berkeley
    elif volume:
        return result.read_potential(path)
    elif kind in tiff.SUFFIXES:
        contents = tiff.read(path)
    elif kind in vendors.READERS:
        contents = vendors.read(path)
    else:
        cure = f"give one of {', '.join(IMAGE_SUFFIXES)}"
        raise InputError(f"{path} is in no format of images", cure)
    return replace(contents, processed=mrc.processing(path, ""))  # A copy keeps IMOD's name.
