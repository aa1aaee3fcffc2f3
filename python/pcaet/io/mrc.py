"""Volumes and stacks of images in MRC files, with FEI's and SerialEM's extended headers."""

from __future__ import annotations

import re
import struct
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._version import __version__
from .arrays import Box, LazyArray, compressed, raw
from .compression import is_compressed, unpacking
from .mdoc import axis_metadata
from .metadata import Contents, Metadata, Setting, angles_setting, energy_setting, pixel_setting
from .paths import Source

SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali", ".map", ".rec", ".ccp4")
# Starts the first label of our files, in which a voxel size of 1 Å is no placeholder.
_LABEL = "pcaet "
_HEADER = 1024
_FOUR_BIT = 101
_TYPES = {0: "i1", 1: "i2", 2: "f4", 6: "u2", 12: "f2", _FOUR_BIT: "u1"}
_UNUSABLE = {3: "complex", 4: "complex", 16: "colour"}
_FIRST_VOLUME_STACK_GROUP = 401
_IMOD_STAMP = 1146047817
# Bits of IMOD's flags: bytes are stored less 128; each byte holds two pixels.
_SIGNED_BYTES = 1
_PACKED_BYTES = 16
_MRC_2014 = 20140
# In each image's record of FEI's older header, 32 floats in SI units but for the angle.
_OLD_FLOATS = 32
_OLD_TILT = 0
_OLD_AXIS = 10
_OLD_PIXEL = 11
_OLD_VOLTAGE = 13
# The bytes that each bit of SerialEM's flags adds to a record. The first is the tilt × 100.
_SERIALEM_SIZES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)


def write(path: Path, volume: NDArray[np.float32], voxel_size: float) -> None:
    """Write a ``[z, y, x]`` volume, placed so that the grid's centre is at (0, 0, 0)."""
    import mrcfile

    with mrcfile.new(path, volume, overwrite=True) as file:
        file.voxel_size = voxel_size
        file.header.origin = tuple(-(n - 1) / 2 * voxel_size for n in reversed(volume.shape))
        file.header.label[0] = f"{_LABEL}{__version__}: potential in V"


def read(path: Path, *, volume: bool) -> Contents:
    """Open a volume or a stack of images: ``[z, y, x]``, with an axis more for a stack of volumes.

    Microscopes omit the map id and the machine stamp, so the sizes must show what the file is.
    """
    source = Source(path, "MRC")
    with source.reading(), unpacking(path) as stream:
        header, order = _header(source, stream.read(_HEADER))
        length = int(header.nsymbt)
        if length < 0 or (length > source.size and not is_compressed(path)):
            raise source.truncated()
        source.require([length], 1, "the extended header")
        extended = stream.read(length)
        array = _array(source, header, order, stream=not volume and header.maps in (0, 3))
        notes = {}
        if _is_top_row_first(header, order):
            array = array.flipped(-2)
            notes["rows"] = "reversed, as IMOD reads an MRC file that has its top row first"
        if header.mode == 0 and (_imod_flags(header, order) or 0) & _SIGNED_BYTES:
            array = array.sign_toggled()
            notes["bytes"] = "128 was added, which IMOD subtracts as it writes them"
        array = _in_zyx_order(array, header)
    if volume:
        if header.ispg == 0 and header.nz == 1:
            raise source.error("holds a single image", "give a volume")
        return Contents(array, {"voxel_size": _voxel_size(header, path)})
    with np.errstate(all="ignore"):  # Unused records hold any bytes.
        metadata = _extended(header, order, extended, f"the extended header of {path}")
    stated = _pixel_size(header, f"the header of {path}")
    recorded = metadata.get("pixel_size")
    # Programs that bin a stack update the header and copy the extended header as it was.
    if recorded is None or recorded.value is None or (stated.value or 0) > 0.99 * recorded.value:
        metadata["pixel_size"] = stated
    labels = _labels(header)
    metadata |= axis_metadata(labels, f"the header of {path}")
    doubts = tuple(
        f"{path} has been mirrored ({step}), so its angles, axis and hand may not be as recorded"
        for step in re.findall(r"clip: flip\w*", labels)
    )
    return Contents(array, metadata, processing(path, labels), notes=notes, warnings=doubts)


def processing(path: Path, labels: str) -> Literal["shifted", "aligned", "transformed"] | None:
    """IMOD labels its coarse and its final stack alike, so only their names tell them apart."""
    if "alignframes" in labels and "transformed" not in labels:  # Only movies were aligned.
        return None
    if stage := re.search(r"[._]((?i:pre))?(ali|ALI)([._]|$)", path.name):  # Ali is a person.
        return "shifted" if stage[1] else "aligned"
    return "transformed" if "transformed" in labels else None


def _imod_flags(header: Any, order: str) -> int | None:
    """None if IMOD did not write the file."""
    stamp, flags = struct.unpack_from(f"{order}ii", header.tobytes(), 152)
    return flags if stamp == _IMOD_STAMP else None


def _is_top_row_first(header: Any, order: str) -> bool:
    """The rule of IMOD's mrc_head_read. A copy that IMOD made has been reversed already."""
    thermo_fisher = bytes(header.exttyp).startswith(b"FEI") and header.nversion == _MRC_2014
    return bool(header.mapr == -2 or (thermo_fisher and _imod_flags(header, order) is None))


def _in_zyx_order(array: LazyArray, header: Any) -> LazyArray:
    stored = [int(header.maps), int(header.mapr), int(header.mapc)]  # 1 is x, 2 is y, 3 is z.
    stored[1] = 2 if stored[1] == -2 else stored[1]
    if not any(stored):
        return array
    if sorted(stored) != [1, 2, 3]:
        raise array.source.error(f"has the axis order {stored[::-1]}", "mend its header")
    extra = array.ndim - 3
    return array.transposed([*range(extra), *(extra + stored.index(n) for n in (3, 2, 1))])


def _header(source: Source, start: bytes) -> tuple[Any, str]:
    """The header, in the byte order that gives a known mode and the smaller sizes."""
    from mrcfile.dtypes import HEADER_DTYPE

    readings = []
    for order in "<>" if len(start) == _HEADER else "":
        header = np.frombuffer(start, HEADER_DTYPE.newbyteorder(order)).view(np.recarray)[0]
        sizes = [int(header.nx), int(header.ny), int(header.nz)]
        if int(header.mode) in _TYPES | _UNUSABLE and min(sizes) > 0:
            readings.append((sum(sizes), order, header))
    if not readings:
        raise source.error("is truncated or is not an MRC file", "copy it again")
    _, order, header = min(readings)
    if kind := _UNUSABLE.get(int(header.mode)):
        raise source.error(f"holds {kind} values", "give real ones")
    return header, order


def _array(source: Source, header: Any, order: str, *, stream: bool) -> LazyArray:
    mode = int(header.mode)
    width = int(header.nx)
    if mode == 0 and _is_packed(header, order):
        mode = _FOUR_BIT
        width *= 2
    depth = int(header.mz)
    dtype = np.dtype("u1" if mode == 0 and _unsigned(header, order) else order + _TYPES[mode])
    shape = [int(header.nz), int(header.ny), -(-width // 2) if mode == _FOUR_BIT else width]
    if header.ispg >= _FIRST_VOLUME_STACK_GROUP and depth > 0 and shape[0] % depth == 0:
        shape[:1] = shape[0] // depth, depth
    offset = _HEADER + int(header.nsymbt)
    if is_compressed(source.path):
        data = compressed(source, unpacking, offset, shape, dtype, stream=stream)
    else:
        data = raw(source, offset, shape, dtype)

    def nibbles(box: Box) -> NDArray[Any]:
        pairs = data[box[:-1]]
        return np.stack([pairs & 15, pairs >> 4], -1).reshape(*pairs.shape[:-1], -1)[..., box[-1]]

    return replace(data, shape=(*shape[:-1], width), fetch=nibbles) if mode == _FOUR_BIT else data


def _is_packed(header: Any, order: str) -> bool:
    flags = _imod_flags(header, order) or 0
    return flags & (_PACKED_BYTES | _SIGNED_BYTES) == _PACKED_BYTES


def _unsigned(header: Any, order: str) -> bool:
    """Whether bytes run to 255, as programs wrote them before the standard of 2014."""
    if (flags := _imod_flags(header, order)) is not None:
        return not flags & _SIGNED_BYTES
    standard = _MRC_2014 <= header.nversion < 2 * _MRC_2014
    return bool(header.dmin >= 0 and (header.dmax > 127 or not standard))


def _labels(header: Any) -> str:
    return "\n".join(label.decode("latin-1") for label in header.label)


def _spacings(header: Any) -> list[float]:
    """Along x, y and z in Å, as the header has them."""
    counts = (int(header.mx), int(header.my), int(header.mz))
    return [side / n if n else 0.0 for side, n in zip(header.cella.item(), counts, strict=True)]


def _voxel_size(header: Any, path: Path) -> Setting:
    sizes = _spacings(header)
    listed = " × ".join(f"{size:g}" for size in sizes)
    if not all(0 < size < np.inf for size in sizes):
        fault = f"the impossible voxel size {listed} Å"
    elif not np.allclose(sizes, sizes[0], rtol=1e-3, atol=0):
        fault = f"unequal voxel sides of {listed} Å, which need resampling to cubes if true"
    elif any(angle and abs(angle - 90) > 0.01 for angle in header.cellb.item()):
        fault = "oblique axes, which need resampling to cubes if true"
    elif sizes[0] == 1 and not _labels(header).startswith(_LABEL):
        fault = "a voxel size of exactly 1 Å, the usual placeholder"
    else:  # The header is float32: further digits are rounding error.
        return Setting(float(f"{sizes[0]:.6g}"), str(path))
    return Setting(None, f"{path} has {fault}")


def _pixel_size(header: Any, source: str) -> Setting:
    x, y, _ = _spacings(header)
    if x == y == 1 and not _labels(header).startswith(_LABEL):
        return Setting(None, f"{source} has a pixel size of exactly 1 Å, the usual placeholder")
    return pixel_setting(x, y, source)


def _extended(header: Any, order: str, extended: bytes, source: str) -> Metadata:
    count = int(header.nz)
    kind = bytes(header.exttyp)
    integers, reals = struct.unpack_from(f"{order}hh", header.tobytes(), 128)
    if not extended or int(header.maps) not in (0, 3):
        return {}
    if kind in (b"FEI1", b"FEI2"):
        return _thermo_fisher(kind, order, extended, count, source)
    # Some of FEI's programs put a record's size in bytes where the number of its integers belongs.
    old = reals == _OLD_FLOATS and integers in (0, 4 * _OLD_FLOATS)
    if old or (kind != b"SERI" and _labels(header).lstrip().lower().startswith("fei")):
        if len(extended) >= 4 * _OLD_FLOATS * count:
            rows = np.frombuffer(extended, f"{order}f4", _OLD_FLOATS * count)
            rows = rows.reshape(count, -1).astype(np.float64)
            first = rows[0, [_OLD_PIXEL, _OLD_PIXEL, _OLD_VOLTAGE, _OLD_AXIS]]
            return _microscope(rows[:, _OLD_TILT], first.tolist(), source)
    elif reals & 1 and len(extended) >= integers * count:
        flagged = sum(size for bit, size in enumerate(_SERIALEM_SIZES) if reals >> bit & 1)
        if integers == flagged:
            tilts = np.ndarray(count, f"{order}i2", extended, strides=integers)
            return {"tilt_angles": angles_setting(tilts / 100, source)}
    return {}


def _thermo_fisher(kind: bytes, order: str, extended: bytes, count: int, source: str) -> Metadata:
    from mrcfile.dtypes import get_ext_header_dtype

    record = get_ext_header_dtype(b"FEI1", order)  # FEI2's records start with the same.
    size = int.from_bytes(extended[:4], "little" if order == "<" else "big")
    size = size or get_ext_header_dtype(kind).itemsize
    if size < record.itemsize or len(extended) < size * count:
        return {}
    rows = np.ndarray(count, record, extended, strides=size)
    names = "Pixel size X", "Pixel size Y", "HT", "Tilt axis angle"
    return _microscope(rows["Alpha tilt"], [float(rows[0][name]) for name in names], source)


def _microscope(angles: object, first: list[float], source: str) -> Metadata:
    x, y, voltage, axis = first
    metadata = {
        "tilt_angles": angles_setting(angles, source),
        "pixel_size": pixel_setting(x * 1e10, (y or x) * 1e10, source),
        "energy": energy_setting(voltage, source),
    }
    if 0 < abs(axis) <= 360:
        doubt = f"{source} has a tilt axis angle of {axis:.4g}° in an unknown convention"
        metadata["tilt_axis"] = Setting(None, doubt)
    return metadata
