"""The real arrays of a MATLAB file, and the settings that the paper's authors save in one."""

from pathlib import Path

import numpy as np

from .._cpu import REST_ENERGY
from ..runtime.checks import InputError, option
from . import hdf5
from .arrays import LazyArray, wrapped
from .metadata import Contents, Metadata, Setting, energy_setting, pixel_setting
from .paths import Source

_AMPLITUDES = "amplitude_measure"
_INTENSITIES = "intensity_measure"
_SETTINGS = ("tilt_angles", "defocus_stack", "pixel_size", "wavelength", "na")
# The beginnings of the names of MATLAB's numeric classes.
_NUMERIC = ("double", "single", "int", "uint")


def read(path: Path, variable: str | None, *, volume: bool) -> Contents:
    """Open a volume, or images with the settings that the paper's authors save beside them."""
    arrays = variables(path)
    if volume:
        names = [name for name, array in arrays.items() if array.ndim == 3]
        return Contents(arrays[_choose(path, names, variable, "3D real array")])
    names = [name for name, array in arrays.items() if array.ndim > 1 and min(array.shape[:2]) > 1]
    if variable is None:
        known = [name for name in (_INTENSITIES, _AMPLITUDES) if name in names][:1]
        stacks = [name for name in names if arrays[name].ndim > 2]
        names = known or stacks or [name for name in names if min(arrays[name].shape) > 3]
    name = _choose(path, names, variable, "image array")
    array = arrays[name]
    array = array.transposed([*range(array.ndim - 1, 1, -1), 0, 1])
    if name == _AMPLITUDES:
        dtype = np.result_type(array.dtype, np.float32)
        # What overflows is masked by the import.
        array = array.mapped(np.errstate(all="ignore")(lambda part: part.astype(dtype) ** 2), dtype)
    return Contents(
        array,
        _metadata(arrays, path),
        top_row_first=True,
        notes={"axes": f"{name} was taken as (y, x, image), as is usual in MATLAB"},
    )


def _choose(path: Path, names: list[str], variable: str | None, what: str) -> str:
    """The name `variable`, or else the only one of `names`, each of which is a `what`."""
    if not names:
        raise InputError(f"{path} holds no {what}", "save one as a variable of its own")
    fitting = [name for name in names if variable in (None, name)]
    if len(fitting) != 1:
        has = f"several {what}s" if fitting else f"no {what} {variable!r}"
        cure = f"give {option('variable')}, from: {', '.join(names)}"
        raise InputError(f"{path} holds {has}", cure)
    return fitting[0]


def _metadata(arrays: dict[str, LazyArray], path: Path) -> Metadata:
    settings = {key: np.asarray(arrays[key], np.float64) for key in _SETTINGS if key in arrays}
    metadata = {}
    if (angles := settings.get("tilt_angles")) is not None:
        metadata["tilt_angles"] = Setting(np.atleast_1d(angles.squeeze()), f"tilt_angles in {path}")
    if (overfocus := settings.get("defocus_stack")) is not None:
        defocus = -np.atleast_1d(overfocus.squeeze())
        # Like the images, a table has the tilt last, unless its shape says otherwise.
        if defocus.ndim == 2 and (angles is None or defocus.shape[1] == angles.size):
            defocus = defocus.T
        metadata["defocus"] = Setting(defocus, f"defocus_stack in {path}, with its sign reversed")
    if "pixel_size" in settings:
        y, x = np.resize(settings["pixel_size"], 2).tolist()
        metadata["pixel_size"] = pixel_setting(x, y, f"pixel_size in {path}", sure_of_unit=False)
    if "wavelength" in settings:
        momentum = 12398.42 / settings["wavelength"].flat[0]  # hc in eV Å, over λ
        energy = np.hypot(momentum, REST_ENERGY) - REST_ENERGY
        metadata["energy"] = energy_setting(energy, f"wavelength in {path}")
    if "na" in settings and 0 < (sine := float(settings["na"].flat[0])) < 1:
        metadata["aperture"] = Setting(float(f"{1e3 * sine:.6g}"), f"na in {path}")
    return metadata


def variables(path: Path) -> dict[str, LazyArray]:
    """Each variable that is a real array, indexed as MATLAB indexes it.

    Version 7.3 is HDF5, and stays unread. Older ones hold at most 2 GB in a variable.
    """
    import h5py
    from scipy.io import loadmat, whosmat

    source = Source(path, "a MATLAB file")
    if h5py.is_hdf5(path):
        with hdf5.opened(source) as file:
            found = {
                name: file.lazy(name).transposed()  # MATLAB's arrays are column-major.
                for name, item in file.root.items()
                if isinstance(item, h5py.Dataset)
                and "MATLAB_empty" not in item.attrs
                and hdf5.first(item, "MATLAB_class") not in ("logical", "char")
            }
    else:
        with source.reading(), path.open("rb") as stream:
            names = [name for name, _, kind in whosmat(stream) if kind.startswith(_NUMERIC)]
            stored = loadmat(stream, variable_names=names)
            found = {name: wrapped(source, stored[name]) for name in names}
    return {name: a for name, a in found.items() if a.dtype.kind in "iuf" and all(a.shape)}
