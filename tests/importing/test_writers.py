"""Axes, hand and sign, as each writer's specification has them."""

import struct
import sys
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile
from mrcfile.dtypes import get_ext_header_dtype
from PIL import Image

import pcaet
from damage import write_emd
from pcaet import InputError
from shared_data import shared_file

pytestmark = pytest.mark.filterwarnings("error")
ANGLES = [-40, -20, 0, 30, 40, 45]
TILT = (ANGLES, "angles", "[deg]")
Y = (0.04 * np.arange(20), "y", "[n_m]")
X = ([0, 0.04], "x", "[n_m]")


def patch(path, offset, data):
    with open(path, "r+b") as stream:
        stream.seek(offset)
        stream.write(data)


def stamp(path, flags):
    patch(path, 152, struct.pack("<4si", b"IMOD", flags))


@pytest.mark.parametrize(
    ("order", "axes", "group"),
    [
        ((0, 1, 2), [TILT, Y, X], "data/tomography"),
        ((2, 1, 0), [X, Y, TILT], "data/tomography"),
        ((0, 2, 1), [(np.radians(ANGLES), "", "[rad]"), X, Y], "data/a"),
        ((1, 2, 0), [(Y[0], "dim1", "nm"), (X[0], "dim2", "nm"), TILT], "data/a"),
        ((2, 1, 0), [(X[0], "", "[nm]"), (Y[0], "", "[nm]"), TILT], "signals/hyperspy"),
    ],
)
def test_a_berkeley_emd_is_read_by_its_axes_and_needs_no_other_package(
    load, counts, monkeypatch, order, axes, group
):
    monkeypatch.setitem(sys.modules, "rsciio.emd", None)
    write_emd("s.emd", counts.transpose(order), axes, group)
    series = load("s.emd", tilt_angles=None, pixel_size=None)
    np.testing.assert_array_equal(series.images[:, 0], counts)
    np.testing.assert_allclose(series.tilt_angles, ANGLES, atol=1e-4)
    assert series.pixel_size == 0.4


def test_hyperspys_own_emd_is_read(load, counts):
    emd = pytest.importorskip("rsciio.emd")
    axes = [
        {"name": "", "size": size, "scale": scale, "offset": 0, "units": unit, "navigate": False}
        for size, scale, unit in [(6, 10, "deg"), (20, 0.05, "nm"), (24, 0.05, "nm")]
    ]
    metadata = {"General": {"title": "a"}, "Signal": {"signal_type": ""}}
    signal = {"data": counts, "axes": axes, "metadata": metadata, "original_metadata": {}}
    emd.file_writer("s.emd", signal | {"attributes": {"_lazy": False}})
    series = load("s.emd", tilt_angles=None, pixel_size=None)
    np.testing.assert_array_equal(series.images[:, 0], counts)
    assert (series.tilt_angles[5], series.pixel_size) == (50, 0.5)


def test_tomvizs_default_spacing_is_no_pixel_size(load, counts):
    write_emd("s.emd", counts, [TILT, ([0, 1], "y", "[n_m]"), ([0, 1], "x", "[n_m]")])
    with pytest.raises(InputError, match=r"placeholder.*pixel_size"):
        load("s.emd", pixel_size=None)


def thermo_fisher(images, version=20140, axis=0):
    records = np.zeros(len(images), get_ext_header_dtype(b"FEI2"))
    records["Metadata size"], records["Tilt axis angle"] = records.itemsize, axis
    with mrcfile.new("s.mrc", images, overwrite=True) as file:
        file.set_extended_header(records)
        file.header.exttyp, file.header.nversion = b"FEI2", version


def test_rows_are_reversed_where_imod_reverses_them(load, counts):
    def rows():
        return load("s.mrc", crop=(2, 9, 0, 24)).images[:, 0]

    thermo_fisher(counts)
    np.testing.assert_array_equal(rows(), counts[:, ::-1][:, 2:9])
    stamp("s.mrc", 0)
    np.testing.assert_array_equal(rows(), counts[:, 2:9])
    thermo_fisher(counts, 20141)
    np.testing.assert_array_equal(rows(), counts[:, 2:9])
    patch("s.mrc", 68, struct.pack("<i", -2))
    np.testing.assert_array_equal(rows(), counts[:, ::-1][:, 2:9])
    np.testing.assert_array_equal(pcaet.load_volume("s.mrc", voxel_size=1)[0], counts[:, ::-1])


def test_thermo_fishers_tilt_axis_is_not_dropped_in_silence(load, counts):
    thermo_fisher(counts, axis=84)
    with pytest.raises(InputError, match=r"84.*give tilt_axis"):
        load("s.mrc")
    np.savetxt("s.xf", [[0.96, -0.28, 0.28, 0.96, 0, 0]] * 6)
    assert load("s.mrc", transforms="s.xf").tilt_angles[0, 0] == pytest.approx(-16.26, abs=0.01)


def test_imods_directions_reverse_a_file_with_its_top_row_first(load, counts):
    tifffile.imwrite("s.tif", counts)
    np.savetxt("s.xf", [[1, 0, 0, 1, 0, 2]] * 6)
    series = load("s.tif", transforms="s.xf")
    np.testing.assert_array_equal(series.images[:, 0], counts[:, ::-1])
    assert series.shifts[0, 0].tolist() == [0, -1]
    for kept in (load("s.tif"), load("s.tif", transforms="s.xf", flip_rows=False)):
        np.testing.assert_array_equal(kept.images[:, 0], counts)


def test_only_an_aligned_stack_loses_its_axis_and_a_doubtful_one_is_refused(load, counts):
    for name in ("s.preali", "s_preali.mrc", "s_ali.mrc", "other.mrc"):
        with mrcfile.new(name, counts) as file:
            file.add_label("    Tilt axis angle = 5.5, binning = 1")
            file.add_label("NEWSTACK: Images copied, transformed")
    for name in ("s.preali", "s_preali.mrc"):
        assert load(name).tilt_angles[0].tolist() == [5.5, 0, 0]
    assert load("s_ali.mrc").tilt_angles.ndim == 1
    with pytest.raises(InputError, match=r"5\.5° may not hold.*give tilt_axis"):
        load("other.mrc")
    assert load("other.mrc", tilt_axis="y").tilt_angles.ndim == 1


def labelled(name, counts, *labels):
    with mrcfile.new(name, counts) as file:
        for label in ("    Tilt axis angle = 30.0, binning = 1", *labels):
            file.add_label(label)
    return name


def test_an_aligned_stack_is_known_by_its_name_in_any_format(load, counts):
    np.save("s_ali.npy", counts)
    sections = (f"[ZValue = {n}]\nTiltAngle = {10 * n}\n" for n in range(6))
    Path("s.mdoc").write_text("[T = Tilt axis angle = 30.0]\n" + "".join(sections))
    assert load("s_ali.npy", mdoc="s.mdoc").tilt_angles.ndim == 1
    assert load(counts, mdoc="s.mdoc").tilt_angles[0, 0] == 30
    assert load(labelled("2024_Ali_Pt.mrc", counts)).tilt_angles[0, 0] == 30


def test_a_mirror_between_the_images_and_their_axis_is_pointed_out(load, counts):
    with pytest.raises(pcaet.InputError, match=r"rows as they are stored.*give tilt_sign -1"):
        load(labelled("s.mrc", counts), flip_rows=True)
    assert load("s.mrc", flip_rows=True, tilt_axis=-30).tilt_angles[0, 0] == -30
    with pytest.raises(InputError, match=r"may not hold.*give tilt_axis"):
        load(labelled("f.mrc", counts, "clip: flipy"))


def test_imods_coarse_shifts_leave_the_axis_and_other_turns_overrule_it(load, counts):
    labelled("s.mrc", counts)
    for name, row in (("s.prexg", [1, 0, 0, 1, 0, 2]), ("s.xf", [0.96, -0.28, 0.28, 0.96, 0, 0])):
        np.savetxt(name, [row] * 6)
    series = load("s.mrc", transforms="s.prexg")
    assert (series.tilt_angles[0, 0], series.shifts[0, 0].tolist()) == (30, [0, -1])
    assert load("s.mrc", transforms="s.prexg", tilt_axis=5).tilt_angles[0, 0] == 5
    assert load("s.mrc", transforms="s.xf").tilt_angles[0, 0] == pytest.approx(-16.26, abs=0.01)
    with pytest.raises(InputError, match="only with the one before it"):
        load("s.mrc", transforms=Path("s.prexg").rename("s.prexf"))


def test_the_axes_of_aretomo_and_warp_are_not_dropped_in_silence(load, counts):
    rows = (f"{n} 85.3 1.0 {n} -2.5 1 1 1 0 {angle}\n" for n, angle in enumerate(ANGLES))
    title = "# AreTomo Alignment\n# SEC ROT GMAG TX TY SMEAN SFIT SCALE BASE TILT\n"
    Path("s.aln").write_text(title + "".join(rows))
    with pytest.raises(InputError, match="only the tilts are read; give tilt_axis"):
        load(counts, tilt_angles="s.aln")
    assert load(counts, tilt_angles="s.aln", tilt_axis="y").tilt_angles.tolist() == ANGLES
    with pytest.raises(InputError, match=r"STAR file.*other sign"):
        load(counts, tilt_angles=Path("s.aln").rename("s.tomostar"))


def test_imods_bytes_get_their_128_back(load, counts):
    images = (counts + 50).astype(np.uint8)
    mrcfile.write("s.mrc", (images.astype(int) - 128).astype("i1"))
    stamp("s.mrc", 1)
    np.testing.assert_array_equal(load("s.mrc").images[:, 0], images, strict=True)


def test_bytes_from_before_the_standard_are_unsigned(load, counts):
    mrcfile.write("s.mrc", counts.astype("u1").view("i1"))
    patch("s.mrc", 76, bytes(12))
    patch("s.mrc", 108, bytes(4))
    assert counts.max() > 127
    np.testing.assert_array_equal(load("s.mrc").images[:, 0], counts)


def test_feis_old_header_is_read_with_its_size_in_the_wrong_field(load, counts):
    records = np.zeros((1024, 32), "f4")
    records[:6, 0] = ANGLES
    with mrcfile.new("s.mrc", counts) as file:
        file.set_extended_header(records)
    patch("s.mrc", 128, struct.pack("<2h", 128, 32))
    assert load("s.mrc", tilt_angles=None).tilt_angles.tolist() == ANGLES


@pytest.mark.parametrize("orientation", range(2, 9))
def test_a_tiff_that_is_not_upright_is_refused(load, counts, orientation):
    Image.fromarray(counts[0]).save("s.tif", tiffinfo={274: orientation})
    with pytest.raises(InputError, match=r"Orientation.*save it upright"):
        load("s.tif", tilts=1)


@pytest.mark.parametrize("compression", [None, "tiff_lzw"])
def test_a_tiff_that_says_it_is_upright_is_read(load, counts, compression):
    Image.fromarray(counts[0]).save("s.tif", tiffinfo={274: 1}, compression=compression)
    np.testing.assert_array_equal(load("s.tif", tilts=1).images[0, 0], counts[0], strict=True)


def test_imagejs_signed_values_lose_their_offset(load, counts):
    tifffile.imwrite(
        "s.tif", counts + 32768, imagej=True, metadata={"cf": 0, "c0": -32768, "c1": 1}
    )
    np.testing.assert_array_equal(load("s.tif").images[:, 0], counts.astype("i2"), strict=True)


def test_imagejs_calibration_is_applied_if_it_is_a_line(load, counts):
    tifffile.imwrite("s.tif", counts, imagej=True, metadata={"cf": 0, "c0": 500, "c1": -0.5})
    np.testing.assert_array_equal(load("s.tif").images[:, 0], 500 - counts / 2)
    tifffile.imwrite("s.tif", counts, imagej=True, metadata={"cf": 4, "c0": 1, "c1": 0.01})
    with pytest.raises(InputError, match="curved calibration"):
        load("s.tif")


def test_a_tiff_with_zero_as_white_is_refused(load, counts):
    tifffile.imwrite("s.tif", counts, photometric="miniswhite")
    with pytest.raises(InputError, match="0 as white"):
        load("s.tif")


@pytest.mark.parametrize(("unit", "size"), [("nm", 0.5), ("1/nm", None)])
def test_digital_micrographs_tags_give_the_pixel_size(load, counts, unit, size):
    tags = [(65003, "s", 0, unit), (65004, "s", 0, unit), (65009, "d", 1, 0.05)]
    tifffile.imwrite("s.tif", counts, resolution=(72, 72), extratags=tags)
    if size:
        assert load(Path("s.tif"), pixel_size=None).pixel_size == size
    else:
        with pytest.raises(InputError, match="diffraction"):
            load("s.tif")


def test_digital_micrographs_unequal_pixels_are_refused(load, counts):
    tags = [(65003, "s", 0, "nm"), (65004, "s", 0, "nm"), (65009, "d", 1, 0.05)]
    tifffile.imwrite("s.tif", counts, extratags=[*tags, (65010, "d", 1, 0.06)])
    with pytest.raises(InputError, match=r"0\.6 Å in y by 0\.5 Å in x; resample"):
        load("s.tif", pixel_size=None)


def test_digital_micrographs_own_tiff_has_a_placeholder_in_y(load):
    path = shared_file("formats/test_loading_image_saved_with_DM_stack.tif")
    assert load(path, tilts=2, pixel_size=None, crop=(0, 8, 0, 8)).pixel_size == 1686.74


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize("axes", ["ZXY", "YXZ", "XYZ"])
def test_a_tiff_whose_axes_are_named_in_another_order_is_refused(load, counts, axes, compression):
    stored = counts.transpose(["ZYX".index(name) for name in axes])
    options = {"photometric": "minisblack", "compression": compression}
    tifffile.imwrite("s.tif", stored, metadata={"axes": axes}, **options)
    with pytest.raises(InputError, match=f"names its axes {axes}; save it with y and x last"):
        load("s.tif")
