"""Stacks in TIFF files, with the calibrations of ImageJ, OME and DigitalMicrograph."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from ..runtime.arrays import Values
from .arrays import Box, LazyArray, raw
from .metadata import LARGEST_PIXEL, Contents, Metadata, pixel_setting
from .paths import Source, silenced
from .quantities import angstroms

SUFFIXES = (".tif", ".tiff")
# The stored types whose values Pillow keeps. It swaps the bytes of other big-endian ones twice.
_PILLOW_TYPES = ("|b1", "|u1", "|i1", "<u2", ">u2", "<i2", "<u4", "<i4", "<f4")
_RESOLUTION_UNITS = {2: 2.54e8, 3: 1e8}  # The inch and the centimetre, in Å.
# DigitalMicrograph's private tags of the unit and the scale, for x and for y.
_DM_TAGS = (65003, 65009), (65004, 65010)


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    from tifffile import TiffFile

    # OME and Micro-Manager name other files, which tifffile would open.
    with (
        source.reading() as path,
        silenced("tifffile"),
        TiffFile(path, _multifile=False, is_mmstack=False, is_ndtiff=False) as file,
    ):
        yield file


def read(path: Path) -> Contents:
    """Open a stack of images, with their top row first and their true values."""
    source = Source(path, "TIFF")
    notes = {}
    with _opened(source) as file:
        page = file.pages.first
        array = _stored(source, file)
        if page.tags.valueof("Orientation", 1) > 1:
            raise source.error(
                "is stored turned or mirrored (the tag Orientation)", "save it upright"
            )
        if page.tags.valueof("PhotometricInterpretation") == 0:
            raise source.error(
                "shows 0 as white, so its contrast may be inverted",
                "save the counts with 0 as black, as ImageJ does after Invert LUT",
            )
        kind, *terms = map((file.imagej_metadata or {}).get, ("cf", "c0", "c1"))
        if kind:
            raise source.error("has a curved calibration of its values", "save them in 32 bits")
        if kind == 0 and terms != [0, 1]:  # a straight line, as for signed values
            offset, scale = np.array(terms, np.float32)
            dtype = np.int16 if terms == [-32768, 1] else np.float32
            array = array.mapped(lambda part: offset + scale * part, dtype)
            notes["values"] = f"{offset:g} + {scale:g} × those stored, as ImageJ calibrates them"
        return Contents(array, _calibration(source, file), top_row_first=True, notes=notes)


def _stored(source: Source, file: Any) -> LazyArray:
    """tifffile's series if the file is one whole series, and else the list of its pages."""
    first = file.pages.first
    if first.axes not in ("YX", "SYX") or first.dtype is None:
        raise source.error("holds colour or unusual pixels", "save the counts in greyscale")
    series, *others = file.series
    if not series.get_axes(True).endswith("YX"):
        raise source.error(f"names its axes {series.axes}", "save it with y and x last")
    shape = [n for n in series.shape[:-2] if n > 1] + list(series.shape[-2:])
    if not others and series.dataoffset is not None:  # Past 4 GB, ImageJ lists only one page.
        return raw(source, series.dataoffset, shape, first.dtype.newbyteorder(file.byteorder))
    pages = list(series)
    planes = math.prod(first.shape[:-2])  # in a page
    if others or None in pages:
        pages = [page.aspage() for page in file.pages if not page.keyframe.is_reduced]
        shape = [len(pages) * planes, *first.shape[-2:]]
        if any(sum(n > 1 for n in each.shape) > 3 for each in file.series):
            raise source.error(
                "has dimensions that are not those of its pages",
                "save the series alone in one file",
            )
    if any((page.shape, page.dtype) != (first.shape, first.dtype) for page in pages):
        raise source.error("holds images of several sizes or types", "save only the series")
    # tifffile fills what is missing with zeros.
    complete = all(all(page.databytecounts) for page in pages)
    if not complete or len(pages) * first.size != math.prod(shape):
        raise source.truncated()
    indices = [page.index for page in pages]

    def fetch(box: Box) -> Values:
        numbers = np.arange(len(indices) * planes).reshape(shape[:-2])[box[:-2]]
        images = []
        with _opened(source) as file:
            for page, plane in (divmod(number, planes) for number in numbers.flat):
                pixels = _decoded(source, file, indices[page]).reshape(planes, *shape[-2:])
                images.append(pixels[plane, *box[-2:]])
        return np.array(images)

    return LazyArray(source, tuple(shape), first.dtype, fetch)


def _decoded(source: Source, file: Any, index: int) -> Values:
    """A page's pixels. For LZW tifffile needs imagecodecs, but Pillow reads the usual kinds."""
    from tifffile import COMPRESSION, TIFF

    page = file.pages[index]
    if page.compression != COMPRESSION.LZW or page.compression in TIFF.DECOMPRESSORS:
        return np.asarray(page.asarray(maxworkers=1))
    stored = page.dtype.newbyteorder(file.byteorder)
    # Pillow gives the picture: it would rescale packed bits, or invert.
    as_stored = page.bitspersample in (1, 8 * stored.itemsize) and page.photometric == 1
    if stored.str not in _PILLOW_TYPES or not as_stored:
        raise source.error(
            f"has a kind of LZW-compressed {stored.name} pixels that needs the package imagecodecs",
            "run 'pip install imagecodecs', or save it without compression",
        )
    from PIL import Image

    with Image.open(file.filehandle.path, formats=["TIFF"]) as image:
        image.seek(index)
        return np.asarray(image)


def _calibration(source: Source, file: Any) -> Metadata:
    """The pixel size from DigitalMicrograph's tags, OME's text, or the resolution tags."""
    tag = file.pages.first.tags.valueof
    origin = f"the metadata of {source.path}"
    source.check_units([tag(unit) for unit, _ in _DM_TAGS])
    x, y = ((size := angstroms(tag(unit))) and size * tag(scale, 0) for unit, scale in _DM_TAGS)
    if x:  # Beside these tags, the resolution is a printer's.
        # A y that no image can have is a placeholder.
        return {"pixel_size": pixel_setting(x, y if y and y <= LARGEST_PIXEL else x, origin)}
    sizes = [
        float(pixels.attrib[side]) * (angstroms(pixels.get(f"{side}Unit", "um")) or 0)
        for pixels in ElementTree.XML(file.ome_metadata or "<none/>").iterfind("*/{*}Pixels")
        for side in pixels.attrib.keys() & {"PhysicalSizeX", "PhysicalSizeY"}
    ]
    if sizes:
        return {"pixel_size": pixel_setting(min(sizes), max(sizes), origin)}
    named = str((file.imagej_metadata or {}).get("unit"))
    # ImageJ writes µ and Å as Java escapes.
    named = named.encode("raw_unicode_escape").decode("raw_unicode_escape")
    unit = angstroms(named) or _RESOLUTION_UNITS.get(tag("ResolutionUnit"))
    if not (unit and (across := tag("XResolution"))):
        return {}
    x, y = (
        pixels and unit * length / pixels for pixels, length in (across, tag("YResolution", across))
    )
    return {"pixel_size": pixel_setting(x, y, origin)}
