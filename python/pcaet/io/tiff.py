"""Stacks in TIFF files, with the calibrations of ImageJ, OME and DigitalMicrograph."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import ome
from .arrays import Box, LazyArray, raw
from .metadata import Contents, Metadata, angstroms, pixel_setting
from .paths import Source, silenced

SUFFIXES = (".tif", ".tiff")
_LZW = 5
# The stored types whose values Pillow keeps. It swaps the bytes of other big-endian ones twice.
_PILLOW_TYPES = ("|b1", "|u1", "|i1", "<u2", ">u2", "<i2", "<u4", "<i4", "<f4")
_RESOLUTION_UNITS = {2: 2.54e8, 3: 1e8}  # The inch and the centimetre, in Å.
_WHITE_IS_ZERO = 0
# For each value of the tag Orientation: the stored axes to reverse, and whether to transpose then.
_ORIENTATIONS = {
    2: ((-1,), False),
    3: ((-2, -1), False),
    4: ((-2,), False),
    5: ((), True),
    6: ((-2,), True),
    7: ((-2, -1), True),
    8: ((-1,), True),
}
# DigitalMicrograph's private tags, for x and for y.
_DM_UNITS = 65003, 65004
_DM_SCALES = 65009, 65010


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    from tifffile import TiffFile

    # These dialects name other files, which tifffile would open.
    alone: dict[str, Any] = {"is_ome": False, "is_mmstack": False, "is_ndtiff": False}
    with source.reading() as path, silenced("tifffile"), TiffFile(path, **alone) as file:
        yield file


def read(path: Path) -> Contents:
    """Open a stack of images."""
    source = Source(path, "TIFF")
    with _opened(source) as file:
        first = file.pages.first
        if first.axes not in ("YX", "SYX") or first.dtype is None:
            raise source.error("holds colour or unusual pixels", "save the counts in greyscale")
        pages = [page for page in _pages(source, file) if not page.is_reduced] or [first]
        if any((page.shape, page.dtype) != (first.shape, first.dtype) for page in pages):
            raise source.error("holds images of several sizes or types", "save only the series")
        for page in pages:
            ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
            if max(ends) > source.size or not all(page.databytecounts):
                raise source.truncated()
        series, *others = file.series
        if not others and series.dataoffset is not None:  # Past 4 GB, ImageJ lists only one page.
            shape = [n for n in series.shape[:-2] if n > 1] + list(series.shape[-2:])
            array = raw(source, series.dataoffset, shape, first.dtype.newbyteorder(file.byteorder))
        else:
            count = len(pages) * math.prod(first.shape[:-2])
            leading = [n for n in series.shape[:-2] if n > 1]
            if not others and math.prod(leading) > count:
                raise source.truncated()
            shape = (leading if math.prod(leading) == count else [count]) + list(first.shape[-2:])
            array = _paged(source, [page.index for page in pages], tuple(shape), first.dtype)
        images = ome.dimensions(first.description, first.samplesperpixel)
        contents = _interpreted(file, _by_ome_dimensions(array, pages, images), images)
        return contents if others else _by_named_axes(contents, series)


def _pages(source: Source, file: Any) -> Iterator[Any]:
    """Each page points to the next, and tifffile would follow a circle for ever."""
    seen = set()
    for page in file.pages:
        if page.offset in seen:
            raise source.truncated()
        seen.add(page.offset)
        yield page


def _by_ome_dimensions(
    array: LazyArray, pages: list[Any], images: list[dict[str, int]]
) -> LazyArray:
    """With the axes and the order of an OME description, if that is of just these pages."""
    if len(images) != 1 or math.prod(images[0].values()) != len(pages) or len(pages) == 1:
        return array
    first, sizes = pages[0], images[0]
    stored = [page.index for page in pages]
    order = ome.page_order(first.description, sizes, stored)
    if sorted(order) != stored:
        raise array.source.truncated()
    shape = (*sizes.values(), *first.shape)
    if order == stored and shape == array.shape:
        return array
    return _paged(array.source, order, shape, first.dtype)


def _interpreted(file: Any, array: LazyArray, images: list[dict[str, int]]) -> Contents:
    """The images with their top row first and their true values, as the tags describe them."""
    page = file.pages.first
    path = array.source.path
    notes = {}
    doubts = []
    axes, transposed = _orientation(page)
    for axis in axes:
        array = array.flipped(axis)
    if transposed:
        array = array.transposed([*range(array.ndim - 2), array.ndim - 1, array.ndim - 2])
    if axes or transposed:
        notes["axes"] = "put upright, as the tag Orientation says"
    imagej = file.imagej_metadata or {}
    function = [imagej.get(key) for key in ("cf", "c0", "c1")]
    if function == [0, -32768, 1] and array.dtype == np.uint16:
        array = array.sign_toggled()
        notes["values"] = "32768 was subtracted, which ImageJ adds to signed values"
    elif function[0] is not None and function != [0, 0, 1]:
        doubts.append(f"ImageJ's calibration of the values in {path} was not applied")
    if page.photometric == _WHITE_IS_ZERO:
        doubts.append(f"{path} shows 0 as white; its values were taken as counts all the same")
    if any(len(sizes) > 1 and (*sizes.values(),) != array.shape[: len(sizes)] for sizes in images):
        doubts.append(
            f"the OME dimensions in {path} are not those of its pages, which were taken as they "
            "are stored; check their order, or save the series alone in one file"
        )
    source = f"the metadata of {path}"
    metadata = _calibration(file, source)
    if scales := _digital_micrograph(array.source, page):
        metadata = {"pixel_size": pixel_setting(scales[0], scales[0], source)}
        if not math.isclose(*scales, rel_tol=1e-3):
            doubts.append(
                f"{source} has unequal pixels of {scales[1]:.6g} Å in y by {scales[0]:.6g} Å in "
                "x; they were taken to be square, and by default of the size in x"
            )
    return Contents(array, metadata, top_row_first=True, notes=notes, warnings=tuple(doubts))


def _by_named_axes(contents: Contents, series: Any) -> Contents:
    """With y and x last, where tifffile's description names other axes so."""
    names = [a for a, n in zip(series.axes, series.shape, strict=True) if n > 1 or a in "YX"]
    named = names.count("Y") == names.count("X") == 1 and len(names) == contents.array.ndim
    if not named or names[-2:] == ["Y", "X"]:
        return contents
    order = sorted(range(len(names)), key=lambda axis: "YX".find(names[axis]))
    notes = contents.notes | {"axes": f"put in order, as the file names them {series.axes}"}
    return replace(contents, array=contents.array.transposed(order), notes=notes)


def _orientation(page: Any) -> tuple[tuple[int, ...], bool]:
    return _ORIENTATIONS.get(page.tags.valueof("Orientation"), ((), False))


def _digital_micrograph(source: Source, page: Any) -> tuple[float, float] | None:
    """The pixels' size in x and y in Å. Beside it, the resolution tags hold a printer's."""
    names = [str(page.tags.valueof(code, "")) for code in _DM_UNITS]
    if names[0].replace(" ", "").startswith("1/"):
        raise source.not_images("diffraction patterns")
    x, y = (
        (angstroms(name) or 0) * scale if isinstance(scale, float) else 0
        for name, scale in zip(names, map(page.tags.valueof, _DM_SCALES), strict=True)
    )
    return (x, y or x) if x else None


def _paged(
    source: Source, pages: list[int], shape: tuple[int, ...], dtype: np.dtype[Any]
) -> LazyArray:
    planes = math.prod(shape[:-2]) // len(pages)

    def fetch(box: Box) -> NDArray[Any]:
        source.require((planes, *shape[-2:]), 2 * dtype.itemsize, "a page")
        numbers = np.asarray(np.arange(len(pages) * planes).reshape(shape[:-2])[box[:-2]])
        with _opened(source) as file:
            images = [
                _decoded(source, file, pages[n // planes]).reshape(-1, *shape[-2:])[n % planes]
                for n in numbers.ravel().tolist()
            ]
        return np.array(images, dtype).reshape(*numbers.shape, *shape[-2:])[..., box[-2], box[-1]]

    return LazyArray(source, shape, dtype, fetch)


def _decoded(source: Source, file: Any, index: int) -> NDArray[Any]:
    from tifffile import TIFF

    page = file.pages[index]
    if page.is_tiled:
        source.require(page.chunks, 2 * page.dtype.itemsize, "a tile")
    if page.compression == _LZW and _LZW not in TIFF.DECOMPRESSORS:  # It needs imagecodecs.
        return _decoded_by_pillow(source, page, page.dtype.newbyteorder(file.byteorder))
    return np.asarray(page.asarray(maxworkers=1))


def _decoded_by_pillow(source: Source, page: Any, stored: np.dtype[Any]) -> NDArray[Any]:
    from PIL import Image, UnidentifiedImageError

    refusal = source.error(
        f"has a kind of LZW-compressed {stored.name} pixels that needs the package imagecodecs",
        "run 'pip install imagecodecs', or save it without compression",
    )
    packed = page.bitspersample not in (1, 8 * stored.itemsize)  # Pillow would rescale them.
    if stored.str not in _PILLOW_TYPES or packed or page.samplesperpixel > 1:
        raise refusal
    with source.reading() as path:
        try:
            with Image.open(path, formats=["TIFF"]) as image:
                image.seek(page.index)
                pixels = np.asarray(image)
        except UnidentifiedImageError:
            raise refusal from None
    # Pillow gives the picture, and not what is stored.
    axes, transposed = _orientation(page)
    inverted = page.photometric == _WHITE_IS_ZERO and pixels.itemsize == 1
    pixels = ~pixels if inverted else pixels
    return np.flip(pixels.T if transposed else pixels, axes)


def _calibration(file: Any, source: str) -> Metadata:
    page = file.pages.first
    if size := ome.pixel_size(page.description, source):
        return {"pixel_size": size}
    named = str((file.imagej_metadata or {}).get("unit"))
    # ImageJ writes µ and Å as Java escapes.
    named = re.sub(r"\\u([0-9A-Fa-f]{4})", lambda match: chr(int(match[1], 16)), named)
    unit = angstroms(named) or _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit"))
    if unit is None or "XResolution" not in page.tags:
        return {}
    across = page.tags.valueof("XResolution")
    fractions = across, page.tags.valueof("YResolution", across)
    x, y = (unit * length / pixels if pixels else 0 for pixels, length in fractions)
    return {"pixel_size": pixel_setting(x, y, source)}
