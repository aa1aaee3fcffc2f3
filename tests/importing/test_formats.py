import gzip
import struct
import sys
import tracemalloc
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from mrcfile.dtypes import get_ext_header_dtype
from PIL import Image

import pcaet
from pcaet import InputError
from pcaet.importing.assembly import import_series

pytestmark = pytest.mark.filterwarnings("error")
ANGLES = [30, 20, 10, 0, -10, -20]


def mat_73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            file[name] = np.atleast_2d(array).T


def pages(path, images, **options):
    first, *rest = map(Image.fromarray, images)
    first.save(path, save_all=True, append_images=rest, **options)


def patch(path, offset, data):
    with open(path, "r+b") as stream:
        stream.seek(offset)
        stream.write(data)


WRITERS = {
    **dict.fromkeys(["s.mrc", "s.st", "s.ali", "S.MRCS", "s.mrc.gz"], mrcfile.write),
    "big_endian.mrc": lambda path, images: mrcfile.write(path, images.astype(">u2")),
    "s.npy": np.save,
    "s.tif": tifffile.imwrite,
    "big_endian.tiff": lambda path, images: tifffile.imwrite(path, images, byteorder=">"),
    "imagej.tif": lambda path, images: tifffile.imwrite(path, images, imagej=True, truncate=True),
    "deflate.tif": lambda path, images: tifffile.imwrite(path, images, compression="zlib"),
    "appended.tif": lambda path, images: [tifffile.imwrite(path, i, append=True) for i in images],
    "pillow.tif": pages,
    "lzw.tif": lambda path, images: pages(path, images, compression="tiff_lzw"),
    "v5.mat": lambda path, images: scipy.io.savemat(path, {"a": images.transpose(1, 2, 0)}),
    "v7.mat": lambda path, images: scipy.io.savemat(
        path, {"title": "x", "a": images.transpose(1, 2, 0), "b": {"c": 1}}, do_compression=True
    ),
    "v73.mat": lambda path, images: mat_73(path, {"a": images.transpose(1, 2, 0)}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_counts_as_they_are(load, counts, name):
    WRITERS[name](name, counts)
    np.testing.assert_array_equal(load(name).images, counts[:, None], strict=True)


@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_stack_is_refused_by_name(load, counts, name):
    WRITERS[name](name, counts)
    Path(name).write_bytes(Path(name).read_bytes()[:-1200])
    with pytest.raises(InputError, match=name):
        load(name)


@pytest.mark.parametrize("name", ["s.mrc.gz", "v7.mat"])
def test_a_compressed_stack_is_read_in_any_order(load, counts, name):
    WRITERS[name](name, counts)
    series = load(name, tilts=3, defocus=[100, 200], order="defocus", crop=(2, 9, 3, 20))
    expected = counts.reshape(2, 3, 20, 24).swapaxes(0, 1)[..., 2:9, 3:20]
    np.testing.assert_array_equal(series.images, expected)
    Path(name).write_bytes(Path(name).read_bytes()[:-1200])
    with pytest.raises(InputError, match=name):
        load(name)


@pytest.mark.parametrize("name", ["s.mrc", "s.npy", "s.tif", "deflate.tif", "s.mrc.gz", "v73.mat"])
def test_a_lazy_import_holds_a_small_part_of_the_stack(load, name):
    # Large enough to outweigh the readers' uncollected garbage, which varies from run to run.
    images = np.random.default_rng(0).random((60, 128, 128)).astype(np.float32) + 9
    WRITERS[name](name, images)
    WRITERS[name](f"few_{name}", images[:2])
    load(f"few_{name}", tilt_angles=[0, 9], lazy=True)  # so that importing modules is not counted
    tracemalloc.start()
    series = load(name, tilt_angles=np.arange(60), lazy=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.6 * images.nbytes
    np.testing.assert_array_equal(series.images[7], images[7:8])


@pytest.mark.parametrize("dtype", ["i1", "i2", "u2", "f2", "f4"])
def test_each_mrc_mode_keeps_its_type(load, counts, dtype):
    mrcfile.write("s.mrc", (counts // 2).astype(dtype))
    np.testing.assert_array_equal(
        load("s.mrc").images[:, 0], (counts // 2).astype(dtype), strict=True
    )


@pytest.mark.parametrize(("offset", "data"), [(152, b"IMOD"), (76, struct.pack("<2f", 0, 255))])
def test_mrc_bytes_are_unsigned_where_the_header_shows_it(load, counts, offset, data):
    images = (counts + 50).astype(np.uint8)
    mrcfile.write("s.mrc", images.view(np.int8))
    patch("s.mrc", offset, data)
    np.testing.assert_array_equal(load("s.mrc").images[:, 0], images, strict=True)


@pytest.mark.parametrize(("offset", "data"), [(12, b"\x65"), (152, b"IMOD\x10")])
def test_four_bit_mrc_is_refused(load, counts, offset, data):
    mrcfile.write("s.mrc", counts.astype(np.int8))
    patch("s.mrc", offset, data)
    with pytest.raises(InputError, match="4-bit values; save real ones of 8 bits"):
        load("s.mrc")


def test_an_mrc_axis_order_is_undone(load, counts):
    with mrcfile.new("s.mrc", counts.transpose(2, 0, 1)) as file:
        file.header.maps, file.header.mapr, file.header.mapc = 1, 3, 2
    np.testing.assert_array_equal(load("s.mrc").images[:, 0], counts)


def test_complex_and_colour_images_are_refused(load, counts):
    mrcfile.write("s.mrc", counts.astype(np.complex64))
    tifffile.imwrite("s.tif", np.ones((6, 8, 8, 3), np.uint8), photometric="rgb")
    for name, cause in [("s.mrc", "complex"), ("s.tif", "colour")]:
        with pytest.raises(InputError, match=f"{name} holds {cause}"):
            load(name)


@pytest.mark.parametrize("kind", [b"FEI1", b"FEI2", b""])
def test_an_fei_extended_header_gives_angles_pixel_size_and_energy(counts, kind):
    if kind:
        records = np.zeros(6, get_ext_header_dtype(kind))
        records["Metadata size"], records["HT"] = records.itemsize, 200e3
        records["Pixel size X"] = records["Pixel size Y"] = 0.4e-10
        records["Alpha tilt"] = ANGLES
    else:
        records = np.zeros((1024, 32), "f4")
        records[:6, 0], records[:6, 11], records[:6, 13] = ANGLES, 0.4e-10, 200e3
    with mrcfile.new("s.mrc", counts) as file:
        file.set_extended_header(records)
        file.header.exttyp, file.voxel_size = kind, 1.0
    patch("s.mrc", 128, struct.pack("<2h", 0, 0 if kind else 32))
    series = import_series("s.mrc", defocus=100)
    assert series.tilt_angles.tolist() == ANGLES
    assert (series.pixel_size, series.microscope.energy) == (0.4, 200e3)
    series = import_series("s.mrc", defocus=100, pixel_size=0.3, energy=8e4, tilt_angles=range(6))
    assert (series.pixel_size, series.microscope.energy, series.tilt_angles[5]) == (0.3, 8e4, 5)


def test_serialems_extended_header_gives_the_angles(load, counts):
    with mrcfile.new("s.st", counts) as file:
        file.set_extended_header(np.array([[100 * angle, 7, 7] for angle in ANGLES], "<i2"))
    patch("s.st", 128, struct.pack("<2h", 6, 5))
    assert load("s.st", tilt_angles=None).tilt_angles.tolist() == ANGLES


@pytest.mark.parametrize(
    ("size", "cause"),
    [(0, "size 0 Å"), (1, "placeholder"), (-10, "size -10 Å"), ((0.5, 0.6, 1), "unequal pixels")],
)
def test_a_doubtful_pixel_size_in_a_header_is_asked_for(load, counts, size, cause):
    mrcfile.write("s.mrc", counts, voxel_size=size)
    with pytest.raises(InputError, match=f"s.mrc .*{cause}.*pixel_size"):
        load("s.mrc", pixel_size=None)


def test_unequal_pixels_that_are_overridden_still_draw_a_warning(load, counts):
    mrcfile.write("s.mrc", counts, voxel_size=(0.5, 0.6, 1))
    with pytest.warns(UserWarning, match="unequal pixels"):
        assert load("s.mrc").pixel_size == 0.5


def test_unequal_pixels_are_not_mended_by_an_mdoc(load, counts):
    mrcfile.write("s.mrc", counts, voxel_size=(0.5, 0.6, 1))
    sections = (f"[ZValue = {n}]\nTiltAngle = {10 * n}\n" for n in range(6))
    Path("s.mdoc").write_text("PixelSpacing = 0.5\n" + "".join(sections))
    with pytest.raises(InputError, match=r"unequal pixels.*resample"):
        load("s.mrc", pixel_size=None)


def test_a_pixel_size_that_may_be_in_nm_is_taken_only_with_its_unit(load, counts):
    mrcfile.write("s.mrc", counts, voxel_size=(0.05, 0.05, 1))
    scipy.io.savemat("s.mat", {"images": counts.transpose(1, 2, 0), "pixel_size": 0.05})
    for name in ("s.mrc", "s.mat"):
        with pytest.raises(InputError, match=r"0\.05 Å, which looks like nm; give pixel_size"):
            load(name, pixel_size=None)
        assert load(name, pixel_size="0.05A").pixel_size == 0.05
    tifffile.imwrite("s.tif", counts, imagej=True, resolution=(200, 200), metadata={"unit": "nm"})
    assert load("s.tif", pixel_size=None).pixel_size == 0.05


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "resolution": (20, 20), "metadata": {"unit": "nm"}},
        {"imagej": True, "resolution": (2e4, 2e4), "metadata": {"unit": "\\u00B5m"}},
        {"resolution": (2e8, 2e8), "resolutionunit": "centimeter"},
        {"ome": True, "metadata": {"PhysicalSizeX": 5e-5, "PhysicalSizeY": 5e-5}},
        {"ome": True, "metadata": {"PhysicalSizeX": 50, "PhysicalSizeXUnit": "pm"}},
    ],
)
def test_a_tiffs_calibration_is_converted_to_angstroms(load, counts, options):
    tifffile.imwrite("s.tif", counts, **options)
    assert load("s.tif", pixel_size=None).pixel_size == 0.5


@pytest.mark.parametrize(
    "options",
    [
        {"resolution": (72, 72), "resolutionunit": "inch"},
        {"ome": True, "metadata": {"PhysicalSizeX": 5e-5, "PhysicalSizeY": 6e-5}},
    ],
)
def test_a_print_resolution_or_unequal_sides_give_no_pixel_size(load, counts, options):
    tifffile.imwrite("s.tif", counts, **options)
    with pytest.raises(InputError, match="pixel_size"):
        load("s.tif", pixel_size=None)


@pytest.mark.parametrize("write", [scipy.io.savemat, mat_73])
@pytest.mark.parametrize("name", ["amplitude_measure", "intensity_measure"])
@pytest.mark.parametrize(("tilts", "defoci"), [(3, 2), (6, 1), (1, 6)])
def test_the_authors_layout_needs_no_options(counts, write, name, tilts, defoci):
    intensities = counts.reshape(tilts, defoci, 20, 24) / 100
    stored = (np.sqrt(intensities) if "amplitude" in name else intensities).transpose(2, 3, 1, 0)
    arrays = {
        name: stored.squeeze(),
        "pot_stack": np.ones((4, 4, 4)),
        "tilt_angles": ANGLES[:tilts],
        "defocus_stack": 250.0 * np.arange(1, defoci + 1),
        "pixel_size": 0.5,
        "wavelength": 0.0196875,
        "na": 0.019,
    }
    write("paper.mat", arrays)
    series = import_series("paper.mat")
    np.testing.assert_allclose(series.images, intensities)
    assert series.tilt_angles.tolist() == ANGLES[:tilts]
    assert series.defocus.tolist() == [(-arrays["defocus_stack"]).tolist()] * tilts
    assert (series.pixel_size, series.microscope) == (0.5, pcaet.Microscope(300e3, 19))


def test_one_of_several_matlab_stacks_must_be_named(load, counts):
    scipy.io.savemat("s.mat", {"a": counts.T, "b": counts.T + 1})
    with pytest.raises(InputError, match="variable, from: a, b"):
        load("s.mat")
    assert load("s.mat", variable="b").images.sum() == (counts + 1).sum()


def test_a_vendors_file_without_the_optional_reader_names_it(load, monkeypatch):
    monkeypatch.setitem(sys.modules, "rsciio.digitalmicrograph", None)
    Path("s.dm4").write_bytes(bytes(100))
    with pytest.raises(InputError, match="pip install rosettasciio"):
        load("s.dm4")


def test_a_gzipped_stack_with_a_wrong_checksum_is_refused(load, counts):
    mrcfile.write("s.mrc", counts)
    packed = bytearray(gzip.compress(Path("s.mrc").read_bytes(), 0))
    packed[3000] ^= 1
    Path("s.mrc.gz").write_bytes(packed)
    with pytest.raises(InputError, match="CRC"):
        load("s.mrc.gz")
