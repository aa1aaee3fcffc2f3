"""TIFF files whose pixels or axes tifffile alone does not give."""

import re
import struct

import numpy as np
import pytest
import tifffile
from PIL import Image

from pcaet import InputError
from pcaet.io import tiff

STACK = np.arange(2 * 5 * 6 * 7, dtype="u2").reshape(2, 5, 6, 7)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


@pytest.fixture
def no_imagecodecs(monkeypatch):
    monkeypatch.setattr(tifffile.TIFF, "DECOMPRESSORS", {})


def write_lzw(path, image, order):
    """One strip of literal codes, too few to outgrow nine bits."""
    codes = [256, *image.astype(image.dtype.newbyteorder(order)).tobytes(), 257]
    strip = np.packbits([int(bit) for code in codes for bit in f"{code:09b}"]).tobytes()
    height, width = image.shape
    tags = {256: width, 257: height, 258: 8 * image.itemsize, 259: 5, 262: 1, 273: 256}
    tags |= {278: height, 279: len(strip), 339: " uif".index(image.dtype.kind)}
    header = (b"II" if order == "<" else b"MM") + struct.pack(f"{order}HIH", 42, 8, len(tags))
    entries = b"".join(struct.pack(f"{order}HHIH2x", tag, 3, 1, n) for tag, n in tags.items())
    path.write_bytes((header + entries).ljust(256, b"\0") + strip)


@pytest.mark.parametrize("kind", ["<u1", ">u1", ">i1", "<u2", ">u2", "<i2", "<u4", "<i4", "<f4"])
def test_lzw_keeps_its_values(path, no_imagecodecs, kind):
    image = np.arange(-6, 6).reshape(3, 4).astype(kind[1:])
    write_lzw(path, image, kind[0])
    np.testing.assert_array_equal(tiff.read(path).array[...], image, strict=True)


@pytest.mark.parametrize("kind", [">i2", ">u4", ">i4", ">f4", "<f8", ">f8"])
def test_other_lzw_asks_for_imagecodecs(path, no_imagecodecs, kind):
    write_lzw(path, np.ones((3, 4), kind[1:]), kind[0])
    with pytest.raises(InputError, match="pip install imagecodecs"):
        tiff.read(path).array[...]


def test_an_lzw_mask_keeps_its_bits(path, no_imagecodecs):
    mask = np.eye(8, dtype=bool)
    Image.fromarray(mask).save(path, compression="tiff_lzw")
    np.testing.assert_array_equal(tiff.read(path).array[...], mask)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("axes", ["TZYX", "ZTYX", "CZYX"])
@pytest.mark.filterwarnings("error")
def test_ome_dimensions_are_axes(path, axes, compression):
    tifffile.imwrite(path, STACK, ome=True, metadata={"axes": axes}, compression=compression)
    contents = tiff.read(path)
    np.testing.assert_array_equal(contents.array[...], STACK, strict=True)


def test_ome_planes_are_put_in_their_places(path):
    tifffile.imwrite(path, STACK.swapaxes(0, 1), ome=True, metadata={"axes": "ZTYX"})
    places = "".join(f'<TiffData IFD="{n}" FirstT="{n % 2}" FirstZ="{n // 2}"/>' for n in range(10))
    text = re.sub('DimensionOrder="[A-Z]*"', 'DimensionOrder="XYZCT"', tifffile.tiffcomment(path))
    tifffile.tiffcomment(path, re.sub("<TiffData[^>]*>", places, text))
    np.testing.assert_array_equal(tiff.read(path).array[...], STACK, strict=True)


def test_ome_dimensions_of_other_pages_are_refused(path):
    with tifffile.TiffWriter(path, ome=True) as file:
        for _ in range(2):
            file.write(STACK, metadata={"axes": "TZYX"})
    with pytest.raises(InputError, match="not those of its pages"):
        tiff.read(path)
