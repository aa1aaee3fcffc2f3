"""Volumes and stacks of images in MRC files, with FEI's and SerialEM's extended headers."""

import re
import struct
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._version import __version__
from ..runtime.arrays import Values
from .arrays import LazyArray, raw
from .mdoc import axis_metadata
from .metadata import Contents, Metadata, Setting, angles_setting, energy_setting, pixel_setting
from .origin import MARK
from .paths import Source, silenced, unpacking

SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali", ".map", ".rec", ".ccp4")
# Starts the first label of our files, in which a voxel size of 1 Å is no placeholder.
_LABEL = "pcaet "
_UNUSABLE_MODES = {3: "complex", 4: "complex", 16: "colour", 101: "4-bit"}
_IMOD_STAMP = 1146047817
# Bits of IMOD's flags: bytes are stored less 128; each byte holds two pixels.
_SIGNED_BYTES = 1
_PACKED_BYTES = 16
_MRC_2014 = 20140
# An image's record in FEI's older header: 32 floats, in SI units but for the angles.
_OLD_FEI = np.dtype(
    {
        "names": ["Alpha tilt", "Tilt axis angle", "Pixel size X", "Pixel size Y", "HT"],
        "formats": ["f4"] * 5,
        "offsets": [0, 40, 44, 44, 52],
        "itemsize": 128,
    }
)
# The bytes that each bit of SerialEM's flags adds to a record. The first is the tilt × 100.
_SERIALEM_SIZES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)


def write(path: Path, volume: NDArray[np.float32], voxel_size: float) -> None:
    """Write a ``[z, y, x]`` volume, placed so that the grid's centre is at (0, 0, 0)."""
    import mrcfile

    with mrcfile.new(path, volume, overwrite=True) as file:
        file.voxel_size = voxel_size
        file.header.origin = tuple(-(n - 1) / 2 * voxel_size for n in reversed(volume.shape))
        file.header.label[0] = f"{_LABEL}{__version__}: potential in V {MARK.get()}".strip()


def read(path: Path, *, volume: bool) -> Contents:
    """Open a volume or a stack of images: ``[z, y, x]``, or with an axis more for many volumes."""
    from mrcfile.mrcinterpreter import MrcInterpreter

    source = Source(path, "MRC")
    with source.reading(), silenced("mrcfile"), unpacking(path) as stream:
        # mrcfile allocates whatever size the extended header is said to have, in either byte order.
        size = stream.read(96)[92:]
        if min(int.from_bytes(size), int.from_bytes(size, "little")) > 1 << 28:
            raise source.truncated()
        stream.seek(0)
        # Microscopes omit the map id and the machine stamp.
        file = MrcInterpreter(stream, permissive=True, header_only=True)
        header = file.header
        array, notes = _array(source, header)
        stated, depth = _spacings(header, f"the header of {path}")
        if volume:
            if header.ispg == 0 and header.nz == 1:
                raise source.error("holds a single image", "give a volume")
            return Contents(array, {"pixel_size": stated, "depth": depth})
        metadata = _extended(header, bytes(file.extended_header), f"the extended header of {path}")
    recorded = metadata.get("pixel_size")
    # Programs that bin a stack update the header and copy the extended header as it was.
    if recorded is None or recorded.value is None or (stated.value or 0) > 0.99 * recorded.value:
        metadata["pixel_size"] = stated
    labels = _labels(header)
    metadata |= axis_metadata(labels, f"the header of {path}")
    return Contents(array, metadata, processing(path, labels), notes=notes)


def processing(path: Path, labels: str) -> Literal["shifted", "aligned", "transformed"] | None:
    """IMOD labels its coarse and its final stack alike, so only their names tell them apart."""
    moved = re.search("transformed|clip: flip", labels)
    if "alignframes" in labels and not moved:  # Only movies were aligned.
        return None
    # "Ali" in mixed case is more likely a user's name.
    if stage := re.search(r"[._]((?i:pre))?(ali|ALI)([._]|$)", path.name):
        return "shifted" if stage[1] else "aligned"
    return "transformed" if moved else None


def _array(source: Source, header: Any) -> tuple[LazyArray, dict[str, str]]:
    """The values and the rows as IMOD reads them, and notes on what that changed."""
    from mrcfile import utils

    stamp, flags = struct.unpack_from(f"{header.mode.dtype.byteorder}ii", header.tobytes(), 152)
    by_imod = stamp == _IMOD_STAMP
    flags = flags if by_imod and header.mode == 0 else 0
    packed = flags & (_PACKED_BYTES | _SIGNED_BYTES) == _PACKED_BYTES
    if kind := "4-bit" if packed else _UNUSABLE_MODES.get(int(header.mode)):
        raise source.error(f"holds {kind} values", "save real ones of 8 bits or more")
    dtype = utils.data_dtype_from_header(header)
    # Before the standard of 2014, programs wrote bytes that run to 255.
    unsigned = header.dmin >= 0 and (header.dmax > 127 or header.nversion // _MRC_2014 != 1)
    if header.mode == 0 and (by_imod or unsigned):
        dtype = np.dtype(np.uint8)
    shape = [int(header.nz), int(header.ny), int(header.nx)]
    if utils.spacegroup_is_volume_stack(header.ispg) and header.mz and not header.nz % header.mz:
        shape = utils.data_shape_from_header(header)
    notes = {}
    # The rule of IMOD's mrc_head_read. A copy that IMOD made has been reversed already.
    thermo_fisher = header.exttyp.item().startswith(b"FEI") and header.nversion == _MRC_2014
    rows = -1 if header.mapr == -2 or (thermo_fisher and not by_imod) else 1
    array = raw(source, header.nbytes + int(header.nsymbt), shape, dtype, rows)
    if rows < 0:
        notes["rows"] = "reversed, as IMOD reads an MRC file that has its top row first"
    if flags & _SIGNED_BYTES:
        array = array.mapped(lambda part: part + 128, np.uint8)  # modulo 256
        notes["bytes"] = "128 was added, which IMOD subtracts as it writes them"
    return _in_zyx_order(array, header), notes


def _in_zyx_order(array: LazyArray, header: Any) -> LazyArray:
    stored = [int(header.maps), abs(int(header.mapr)), int(header.mapc)]  # 1 is x, 2 y and 3 z.
    if not any(stored):
        return array
    if sorted(stored) != [1, 2, 3]:
        raise array.source.error(f"has the axis order {stored[::-1]}", "mend its header")
    extra = array.ndim - 3
    return array.transposed([*range(extra), *(extra + stored.index(n) for n in (3, 2, 1))])


def _labels(header: Any) -> str:
    return "\n".join(label.decode("latin-1") for label in header.label)


def _spacings(header: Any, source: str) -> tuple[Setting, Setting]:
    """The size of a pixel, and the step between the planes if that is at right angles to them."""
    counts = (int(header.mx), int(header.my), int(header.mz))
    x, y, z = (n and side / n for side, n in zip(header.cella.item(), counts, strict=True))
    ours = _labels(header).startswith(_LABEL)
    size = pixel_setting(x, y, source, sure_of_unit=ours)
    if x == y == 1 and not ours:
        size = Setting(None, f"{source} has a pixel size of exactly 1 Å, the usual placeholder")
    oblique = any(angle and abs(angle - 90) > 0.01 for angle in header.cellb.item())
    return size, Setting(np.nan if oblique else z, source)


def _extended(header: Any, extended: bytes, source: str) -> Metadata:
    """What the microscope's program recorded for each image."""
    from mrcfile.dtypes import get_ext_header_dtype

    if not extended or int(header.maps) not in (0, 3):
        return {}
    order = header.mode.dtype.byteorder
    kind = header.exttyp.item()
    integers, reals = struct.unpack_from(f"{order}hh", header.tobytes(), 128)
    # Some of FEI's programs put a record's size in bytes where the number of its integers belongs.
    old_fei = 4 * reals == _OLD_FEI.itemsize and integers in (0, _OLD_FEI.itemsize)
    flagged = sum(size for bit, size in enumerate(_SERIALEM_SIZES) if reals >> bit & 1)
    if kind in (b"FEI1", b"FEI2"):
        record = get_ext_header_dtype(b"FEI1")  # FEI2's records start with the same.
        step = struct.unpack_from(f"{order}I", extended)[0] or get_ext_header_dtype(kind).itemsize
    elif old_fei or (kind != b"SERI" and _labels(header).lstrip().lower().startswith("fei")):
        record = _OLD_FEI
        step = record.itemsize
    elif reals & 1 and integers == flagged:
        record = np.dtype("i2")
        step = integers
    else:
        return {}
    if step < record.itemsize or len(extended) < step * int(header.nz):
        return {}
    rows = np.ndarray(int(header.nz), record.newbyteorder(order), extended, strides=step)
    return (
        _fei(rows, source) if record.names else {"tilt_angles": angles_setting(rows / 100, source)}
    )


def _fei(rows: Values, source: str) -> Metadata:
    names = "Pixel size X", "Pixel size Y", "HT", "Tilt axis angle"
    x, y, voltage, axis = (float(rows[0][name]) for name in names)
    metadata = {
        "tilt_angles": angles_setting(rows["Alpha tilt"], source),
        "pixel_size": pixel_setting(x * 1e10, (y or x) * 1e10, source),
        "energy": energy_setting(voltage, source),
    }
    if 0 < abs(axis) <= 360:
        doubt = f"{source} has a tilt axis angle of {axis:.4g}° in an unknown convention"
        metadata["tilt_axis"] = Setting(None, doubt)
    return metadata
