"""The real arrays of a MATLAB file.

Version 7.3 is HDF5. Versions 5 to 7 are parsed here, because `scipy.io.loadmat` trusts a file's
type codes: with each byte of a small file set to 0 or 255 in turn, SciPy 1.17.1 ended the process
with SIGSEGV on 2 of 223 files. Nor can it read a part of an array.
"""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..physics import optics
from ..runtime.checks import InputError, option
from . import hdf5
from .arrays import BLOCK, Box, LazyArray, compressed, raw
from .metadata import Contents, Metadata, Setting, energy_setting, pixel_setting
from .paths import Source

_AMPLITUDES = "amplitude_measure"
_INTENSITIES = "intensity_measure"
_SETTINGS = ("tilt_angles", "defocus_stack", "pixel_size", "wavelength", "na")
# A table with more numbers than this is none of the settings.
_LARGEST_SETTING = 1 << 20

_HEADER = 128
_MATRIX = 14
_COMPRESSED = 15
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_NUMERIC_CLASSES = range(6, 16)
_COMPLEX_OR_LOGICAL = 0x0A00
# Holds a variable's flags, sizes and name.
_PREAMBLE = 1024


def read(path: Path, variable: str | None, *, volume: bool) -> Contents:
    """Open a volume, or images with the settings that the paper's authors save beside them."""
    arrays = variables(path, stream=not volume)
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
    settings = {
        key: np.asarray(arrays[key], np.float64)
        for key in _SETTINGS
        if key in arrays and np.prod(arrays[key].shape, dtype=float) <= _LARGEST_SETTING
    }
    return Contents(
        _squared(array) if name == _AMPLITUDES else array,
        _geometry(settings, path) | _optics(settings, path),
        top_row_first=True,
        notes={"axes": f"{name} was taken as (y, x, image), as is usual in MATLAB"},
    )


def _choose(path: Path, names: Collection[str], variable: str | None, what: str) -> str:
    """The name `variable`, or else the only one of `names`, each of which is a `what`."""
    if not names:
        raise InputError(f"{path} holds no {what}", "save one as a variable of its own")
    if variable is None and len(names) == 1:
        return next(iter(names))
    if variable is None or variable not in names:
        has = f"several {what}s" if variable is None else f"no {what} {variable!r}"
        listed = " ".join(", ".join(names).split())
        raise InputError(f"{path} holds {has}", f"give {option('variable')}, from: {listed}")
    return variable


def _squared(amplitudes: LazyArray) -> LazyArray:
    dtype = np.result_type(amplitudes.dtype, np.float32)

    def fetch(box: Box) -> NDArray[Any]:
        with np.errstate(over="ignore", invalid="ignore"):  # What overflows is masked.
            return np.asarray(np.square(amplitudes[box], dtype=dtype))

    return replace(amplitudes, dtype=dtype, fetch=fetch)


def _geometry(settings: dict[str, NDArray[np.float64]], path: Path) -> Metadata:
    metadata = {}
    if (angles := settings.get("tilt_angles")) is not None:
        metadata["tilt_angles"] = Setting(np.atleast_1d(angles.squeeze()), f"tilt_angles in {path}")
    if (overfocus := settings.get("defocus_stack")) is not None:
        defocus = -np.atleast_1d(overfocus.squeeze())
        # Like the images, a table has the tilt last, unless its shape says otherwise.
        if defocus.ndim == 2 and (angles is None or defocus.shape[1] == angles.size):
            defocus = defocus.T
        metadata["defocus"] = Setting(defocus, f"defocus_stack in {path}, with its sign reversed")
    return metadata


def _optics(settings: dict[str, NDArray[np.float64]], path: Path) -> Metadata:
    metadata = {}
    if "pixel_size" in settings:
        y, x = np.resize(settings["pixel_size"], 2).tolist()
        metadata["pixel_size"] = pixel_setting(x, y, f"pixel_size in {path}")
    if "wavelength" in settings:
        wavelength = float(settings["wavelength"].flat[0])
        source = f"wavelength in {path}"
        energies = np.geomspace(5e6, 1e4, 4000)
        wavelengths = [optics.wavelength(energy) for energy in energies]
        if wavelengths[0] <= wavelength <= wavelengths[-1]:
            metadata["energy"] = energy_setting(
                float(np.interp(wavelength, wavelengths, energies)), source
            )
        else:
            metadata["energy"] = Setting(
                None, f"{source} is {wavelength:g}, which is no electron's in Å"
            )
    if "na" in settings and 0 < (sine := float(settings["na"].flat[0])) < 1:
        metadata["aperture"] = Setting(float(f"{1e3 * sine:.6g}"), f"na in {path}")
    return metadata


def variables(path: Path, *, stream: bool = False) -> dict[str, LazyArray]:
    """Each variable that is a real array, unread, and indexed as MATLAB indexes it.

    `stream` is as for `compressed`.
    """
    import h5py

    source = Source(path, "a MATLAB file")
    stored = _version_73(source) if h5py.is_hdf5(path) else _version_5(source, stream)
    # The arrays are column-major, so that read row by row they show their axes reversed.
    return {name: array.transposed() for name, array in stored.items() if all(array.shape)}


def _version_73(source: Source) -> dict[str, LazyArray]:
    import h5py

    found = {}
    with hdf5.opened(source) as file:
        for name in file.root:
            item = file.find(name)
            if isinstance(item, h5py.Dataset) and item.dtype.kind in "iuf":
                kind = hdf5.optional(item, "MATLAB_class", "")
                kind = kind.decode() if isinstance(kind, bytes) else kind
                if kind not in ("logical", "char") and "MATLAB_empty" not in item.attrs:
                    found[name] = file.lazy(name)
    return found


class _Inflating(io.RawIOBase):
    """The content of the zlib stream that starts at a file's position."""

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._state = zlib.decompressobj()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = b""
        while not data and not self._state.eof:
            given = self._state.unconsumed_tail or self._stream.read(BLOCK // 64)
            data = self._state.decompress(given, len(buffer))
            if not (data or given):
                raise EOFError("the compressed data ends early")
        buffer[: len(data)] = data
        return len(data)


@contextmanager
def _inflate(start: int, path: Path) -> Iterator[io.BufferedIOBase]:
    with path.open("rb") as stream:
        stream.seek(start)
        yield io.BufferedReader(_Inflating(stream))


def _version_5(source: Source, streamed: bool) -> dict[str, LazyArray]:
    """Each real array by name, unread, with its axes reversed and in the type it is stored in."""
    found = {}
    with source.reading() as path, path.open("rb") as stream:
        order = {b"IM": "<", b"MI": ">"}.get(stream.read(_HEADER)[_HEADER - 2 :])
        if order is None:
            raise ValueError("it has no header of version 5 or later")
        while tag := stream.read(8):
            kind, size = struct.unpack(f"{order}II", tag)
            start = stream.tell()
            if start + size > source.size:
                raise source.truncated()
            if kind not in (_MATRIX, _COMPRESSED):
                raise ValueError(f"byte {start - 8} starts no variable")
            if kind == _COMPRESSED:
                preamble = io.BufferedReader(_Inflating(stream)).read(_PREAMBLE)
            else:
                preamble = tag + stream.read(min(size, _PREAMBLE))
            if layout := _layout(preamble, order):
                name, offset, shape, dtype = layout
                if kind == _COMPRESSED:
                    inflate = partial(_inflate, start)
                    found[name] = compressed(source, inflate, offset, shape, dtype, stream=streamed)
                else:
                    found[name] = raw(source, start - 8 + offset, shape, dtype)
            stream.seek(start + size)
    return found


def _element(data: bytes, at: int, order: str) -> tuple[int, int, int, int]:
    """An element's type, the start and the size of its content, and the start of the next."""
    kind, size = struct.unpack_from(f"{order}II", data, at)
    if kind >> 16:  # Up to four bytes share the tag's eight.
        return kind & 0xFFFF, at + 4, kind >> 16, at + 8
    return kind, at + 8, size, at + 8 + size + -size % 8


def _layout(preamble: bytes, order: str) -> tuple[str, int, tuple[int, ...], np.dtype[Any]] | None:
    """The name, offset, reversed shape and type of a variable that is a real array."""
    _, start, _, at = _element(preamble, 8, order)
    (flags,) = struct.unpack_from(f"{order}I", preamble, start)
    if flags & 0xFF not in _NUMERIC_CLASSES or flags & _COMPLEX_OR_LOGICAL:
        return None
    _, start, size, at = _element(preamble, at, order)
    shape = struct.unpack(f"{order}{size // 4}I", preamble[start : start + size])
    _, start, size, at = _element(preamble, at, order)
    name = preamble[start : start + size].decode(errors="replace")
    kind, start, size, _ = _element(preamble, at, order)
    if kind not in _TYPES or size != math.prod(shape) * np.dtype(_TYPES[kind]).itemsize:
        raise ValueError(f"the size of {name!r} does not match its data")
    return name, start, shape[::-1], np.dtype(order + _TYPES[kind])
