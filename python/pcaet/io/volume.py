"""A volume from any of the formats that tomography programs write."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..physics import slips
from ..runtime import checks
from ..runtime.checks import InputError
from . import formats
from .arrays import Box, LazyArray
from .metadata import Setting
from .paths import StrPath, input_file


@checks.public
def load_volume(
    path: StrPath, *, voxel_size: float | None = None, variable: str | None = None
) -> tuple[NDArray[np.float32], float]:
    """Read a volume and its voxel size.

    Parameters
    ----------
    path
        A result (HDF5), an MRC map (which may be gzipped), tomviz's ``.emd``, a ``.npy`` or a
        MATLAB ``.mat`` file.
    voxel_size
        In Å. Overrides the file's, and is needed where the file has none that is usable.
    variable
        Which array to take from a ``.mat`` file that holds several 3D arrays.

    Returns
    -------
    volume
        ``[z, y, x]``, contiguous float32.
    voxel_size
        In Å.
    """
    with open_volume(path, voxel_size=voxel_size, variable=variable) as (volume, size):
        return volume[...], size


@contextmanager
def open_volume(
    path: StrPath, *, voxel_size: float | None = None, variable: str | None = None
) -> Iterator[tuple[LazyArray, float]]:
    """As `load_volume`, but the volume stays in the file, and integers and slices read parts of it.

    Each part is a new, finite and contiguous float32 array. A compressed file is read whole.
    """
    path = input_file(path)
    if voxel_size is not None:
        voxel_size = checks.number("voxel_size", voxel_size, above=0)
    contents = formats.read(path, variable, volume=True)
    data = contents.array
    name = f"the volume in {path}"
    checks.array_form(name, data, "z, y, x")
    if voxel_size is None:
        stored = contents.metadata.get("voxel_size", Setting(None, f"{path} holds no voxel size"))
        if stored.value is None:
            raise InputError(stored.source, f"give {checks.option('voxel_size')} in Å")
        voxel_size = stored.value
    slips.check_pixel_size("voxel_size", voxel_size)

    def fetch(box: Box) -> NDArray[Any]:
        part = data[box]
        if part.dtype != np.float32 or not part.flags.carray:
            data.source.require(part.shape, 4, "the volume")
            with np.errstate(over="ignore", invalid="ignore"):  # What overflows is refused below.
                part = np.array(part, np.float32, order="C")
        return checks.real_array(name, part)

    yield replace(data, dtype=np.dtype(np.float32), fetch=fetch), voxel_size
