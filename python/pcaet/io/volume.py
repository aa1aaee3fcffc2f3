"""A volume from any of the formats that tomography programs write."""

import math

import numpy as np
from numpy.typing import NDArray

from ..physics import units
from ..runtime import checks
from ..runtime.arrays import Values
from ..runtime.checks import InputError
from . import formats
from .arrays import LazyArray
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
    volume, size = open_volume(path, voxel_size, variable)
    return volume[...], size


def open_volume(
    path: StrPath, voxel_size: float | None = None, variable: str | None = None
) -> tuple[LazyArray, float]:
    """As `load_volume`, but the volume stays in the file, and integers and slices read parts of it.

    Each part is a finite and contiguous float32 array.
    """
    path = input_file(path)
    contents = formats.read(path, variable, volume=True)
    data, name = contents.array, f"the volume in {path}"
    checks.array_form(name, data, "z, y, x")
    if voxel_size is None:
        size = contents.metadata.get("pixel_size", Setting(None, f"{path} holds no voxel size"))
        cure = f"give {checks.option('voxel_size')} in Å"
        if not (voxel_size := size.value):
            raise InputError(size.source, cure)
        if not math.isclose(contents.metadata.get("depth", size).value, voxel_size, rel_tol=1e-3):
            raise InputError(
                f"{path} has unequal or oblique voxel sides", f"resample it, or {cure}"
            )
    voxel_size = checks.number("voxel_size", voxel_size, above=0)
    units.check_pixel_size("voxel_size", voxel_size)

    def checked(part: Values) -> Values:
        with np.errstate(all="ignore"):  # What overflows is then refused.
            return checks.real_array(name, np.ascontiguousarray(part, np.float32))

    return data.mapped(checked, np.float32), voxel_size
