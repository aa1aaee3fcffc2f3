"""A tilt series in an HDF5 file."""

import re
from functools import partial
from typing import Any

import numpy as np

from ..physics import counts
from ..physics.optics import ABERRATIONS, FIELDS, UNITS, Microscope
from ..physics.series import (
    CONTRASTS,
    PHASE,
    PROJECTION,
    LazyStack,
    TiltSeries,
    check_series,
    has_lens,
)
from ..runtime import bars, checks
from ..runtime.arrays import Values
from . import hdf5
from .arrays import LazyArray
from .paths import StrPath

_FORMAT = "pcaet-series"
_DATASETS = (
    *("images", "tilt_angles", "defocus", "vacuum", "mask", "shifts"),
    *("mtf", "noise_spectrum"),
)
# Others' files may hold a "gain" with a meaning of their own, so these are stored with a prefix.
_CAMERA = ("gain", "noise_spectrum", "readout_noise")
_REQUIRED = ("images", "tilt_angles", "pixel_size")
_REQUIRED_WITH_LENS = (*_REQUIRED, "defocus", "energy")
_NUMBERS = ("pixel_size", "dose_per_image", "absorption")
_ATTRIBUTES = (*_NUMBERS, *UNITS, *ABERRATIONS)

# Other notations for aberrations (Cs, C3, C12a, A1, B2, ...), in lower case without punctuation.
_ABERRATION_LIKE = re.compile(
    r"(cs|cc|c\d+[ab]?|phi\d+|[abdrs]\d|coma)(angle|[mun]m)?"
    r"|(astigmatism|spherical|trefoil|aberration).*"
)


def _stored(name: str) -> str:
    """What a field is called in the file."""
    return f"pcaet_{name}" if name in _CAMERA else name


def _lazy(file: hdf5.Reader, name: str) -> LazyStack:
    array, label = file.lazy(name), file.label(name)
    checks.array_form(label, array, None)
    dtype = np.dtype(bool) if name == "mask" else array.dtype
    return LazyStack(array.shape, dtype, partial(_read_tilt, array, label, dtype))


def _read_tilt(array: LazyArray, label: str, dtype: np.dtype[Any], tilt: int) -> Values:
    return checks.real_array(f"tilt {tilt} of {label}", array[tilt]).astype(dtype, copy=False)


@checks.public
def load_series(path: StrPath, *, lazy: bool = False) -> TiltSeries:
    """Read a tilt series.

    Parameters
    ----------
    path
        An HDF5 file with ``format="pcaet-series"``.
    lazy
        Leave the images in the file, and read and check a tilt each time that it is indexed.
        The file must then stay as it is while the series is in use.

    Returns
    -------
    TiltSeries
        With the images in the type that the file holds.
    """
    with hdf5.read(path, _FORMAT) as file:
        contrast = _contrast(file)
        required = _REQUIRED_WITH_LENS if has_lens(contrast) else _REQUIRED
        _check_unread_names(file)
        values = {
            name: file.attribute(_stored(name))
            for name in _ATTRIBUTES
            if _stored(name) in file.root.attrs or name in required
        }
        for name in _DATASETS:
            if name in required or _stored(name) in file.root:
                if lazy and name in ("images", "mask") and file.dataset(name).ndim == 4:
                    values[name] = _lazy(file, name)
                else:
                    values[name] = file.array(_stored(name))
    aberrations = {name: values.pop(name) for name in ABERRATIONS if name in values}
    lens = {name: values.pop(name) for name in FIELDS if name in values}
    with checks.within(path):
        microscope = Microscope(aberrations=aberrations, **lens)
        return TiltSeries(microscope=microscope, contrast=contrast, **values)


def _contrast(file: hdf5.Reader) -> str:
    """In version 1 an attribute of that name is the writer's own, unless it claims projections."""
    claimed = hdf5.first(file.root, "contrast")
    if file.attribute("version") == 1 and PROJECTION not in str(claimed):
        return PHASE
    return checks.choice(file.label("contrast"), claimed, CONTRASTS)


def load_counts(path: StrPath, *, lazy: bool = False) -> TiltSeries:
    """`load_series` for a command that fits the images. It names the file if they are no counts."""
    series = load_series(path, lazy=lazy)
    if has_lens(series.contrast):
        with checks.within(path):
            counts.vacuum_level(series)
    return series


@checks.public
def save_series(path: StrPath, series: TiltSeries, *, progress: bool = False) -> None:
    """Write a tilt series as HDF5.

    Parameters
    ----------
    path
        The file to create or replace.
    series
        Its images keep their type.
    progress
        Whether to show a bar.
    """
    check_series(series)
    microscope = series.microscope
    attributes = {name: getattr(series, name) for name in _NUMBERS}
    # Version 2 adds the attribute "contrast". A reader of version 1 would take any other images for
    # phase contrast, so those, and only those, are stored as version 2.
    attributes |= {"version": 1} if series.contrast == PHASE else {"contrast": series.contrast}
    if has_lens(series.contrast) or microscope != Microscope():
        attributes |= {_stored(name): getattr(microscope, name) for name in UNITS}
    with hdf5.create(path, _FORMAT) as file:
        file.attrs.update({name: value for name, value in attributes.items() if value})
        file.attrs.update(microscope.aberrations)
        for name in _DATASETS:
            values = getattr(microscope if name in FIELDS else series, name)
            if len(getattr(values, "shape", ())) == 4:
                _write_stack(file, name, values, progress)
            elif values is not None:
                file[_stored(name)] = values


def _write_stack(file: hdf5.Group, name: str, stack: Values, progress: bool) -> None:
    item = file.create_dataset(
        name,
        stack.shape,
        stack.dtype,
        chunks=(1, 1, *stack.shape[2:]),
        shuffle=True,
        compression="gzip",
        compression_opts=1,  # Noise hardly compresses further at the slower levels.
    )
    for tilt in bars.bar(len(stack), f"writing {name}", progress):
        item[tilt] = stack[tilt]


def _check_unread_names(file: hdf5.Reader) -> None:
    """Refuse attributes that were meant to describe the microscope but would have no effect."""
    known = {_stored(name) for name in _ATTRIBUTES}
    spellings = {_plain(name): name for name in known.difference(_REQUIRED_WITH_LENS)}
    for name in sorted(set(file.root.attrs) - known):
        if _plain(name) in spellings:
            cure = f"rename it {spellings[_plain(name)]!r}"
        elif _ABERRATION_LIKE.fullmatch(_plain(name)):
            cure = "name aberrations Cnm in Å and phinm in radians (Cs is C30), or remove it"
        else:
            continue
        raise file.source.error(f"has the unknown attribute {name!r}", cure)


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()
