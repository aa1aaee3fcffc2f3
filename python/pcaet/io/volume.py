"""A volume from any of the formats that tomography programs write."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..physics import slips
from ..runtime import checks
from ..runtime.arrays import Values
from ..runtime.checks import InputError
from . import formats
from .arrays import LazyArray
from .metadata import Metadata, Setting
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

    Each part is a finite and contiguous float32 array.
    """
    path = input_file(path)
    if voxel_size is not None:
        voxel_size = checks.number("voxel_size", voxel_size, above=0)
    contents = formats.read(path, variable, volume=True)
    data = contents.array
    name = f"the volume in {path}"
    checks.array_form(name, data, "z, y, x")
    voxel_size = voxel_size or _stored_voxel_size(path, contents.metadata)
    slips.check_pixel_size("voxel_size", voxel_size)

    def checked(part: Values) -> Values:
        with np.errstate(all="ignore"):  # What overflows is then refused.
            return checks.real_array(name, np.ascontiguousarray(part, np.float32))

    yield data.mapped(checked, np.float32), voxel_size


def _stored_voxel_size(path: Path, metadata: Metadata) -> float:
    """The pixels' size in the planes, if the step between the planes ("depth") is the same."""
    size = metadata.get("pixel_size", Setting(None, f"{path} holds no voxel size"))
    fault = size.source
    if size.value:
        if math.isclose(metadata.get("depth", size).value, size.value, rel_tol=1e-3):
            return float(size.value)
        fault = f"{path} has unequal or oblique voxel sides, which need resampling to cubes if true"
    raise InputError(fault, f"give {checks.option('voxel_size')} in Å")
