import os
import struct
from pathlib import Path

import mrcfile
import numpy as np
import pytest

import pcaet

IMAGES = np.random.default_rng(0).poisson(100, (6, 20, 24)).astype(np.uint16)
LINE = "import s.mrc --tilt-angles a.tlt --energy 300000"


@pytest.fixture
def command(command):
    mrcfile.write("s.mrc", IMAGES, voxel_size=0.4)
    Path("a.tlt").write_text("-30\n0\n30\n")
    return command


def test_import_writes_the_counts_and_says_where_each_value_is_from(command):
    out, err = command(f"{LINE} --defocus -250 -1e3 -o out.h5")
    series = pcaet.load_series("out.h5")
    np.testing.assert_array_equal(series.images, IMAGES.reshape(3, 2, 20, 24), strict=True)
    assert series.defocus.tolist() == [[-250, -1000]] * 3
    for told in ("30°, from a.tlt", "0.4 Å, from the header of s.mrc", "eV, from --energy"):
        assert told in out
    assert not err


def test_the_cameras_curves_may_be_typed_as_for_simulate(command):
    command(f"{LINE} -q --defocus 100 200 --mtf 1,0.7,0.4 --noise-spectrum 1,0.5")
    camera = pcaet.load_series("series.h5").microscope
    assert (camera.mtf, camera.noise_spectrum) == ((1, 0.7, 0.4), (1, 0.5))


def test_every_setting_reaches_the_file(command):
    Path("d.txt").write_text("10 20\n30 40\n50 60\n")
    Path("mtf.txt").write_text("1\n0.5\n")
    out, _ = command(
        f"{LINE} -q --defocus d.txt --pixel-size 0.03nm --aperture 20 --focal-spread 15 "
        "--convergence 0.1 --aberration C30=1e4 --mtf mtf.txt --absorption 0.05 --dose 600 "
        "--tilt-sign -1 --tilt-axis -88 --crop 2 18 4 20 --exclude 0-1,5 --vacuum 99"
    )
    series = pcaet.load_series("series.h5")
    assert series.microscope == pcaet.Microscope(
        300e3, 20, focal_spread=15, convergence=0.1, aberrations={"C30": 1e4}, mtf=[1, 0.5]
    )
    assert (series.pixel_size, series.absorption, series.dose_per_image) == (0.3, 0.05, 100)
    assert series.tilt_angles.tolist() == [[2, 0, 0], [2, -30, 0]]
    assert series.defocus.tolist() == [[30, 40], [50, 60]]
    assert series.mask.mean(axis=(2, 3)).tolist() == [[0, 0], [0, 1]]
    assert (series.images.shape[2:], set(series.vacuum.flat), out) == ((16, 16), {99}, "")


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("--defocus 1A", "6 images, but a.tlt has 3 angles"),
        ("--defocus 0.01 0.02", "looks like µm; if it is, give 200, or else add the unit"),
        ("", "give --defocus"),
        ("--defocus 100 200 --energy 300", "keV"),
        ("--defocus 100 200 --exclude 1-x", "ranges such as"),
        ("--defocus 100 200 --exclude 0-99999999999", "from 0 to 5"),
        ("--defocus 100 200 --aberration Cs=1", "Cs is called C30"),
        ("--defocus 100 200 --tilt-axis z", "--tilt-axis must be"),
        ("--defocus absent.txt", "does not exist"),
        ("--defocus 100 200 -o s.mrc", "also an input"),
        ("--defocus 100 200 -o a.tlt", "also an input"),
        ("--defocus 100 200 -o out.mrc", "in .h5"),
    ],
)
def test_a_mistake_is_one_line_and_writes_nothing(command, more, cause):
    _, err = command(f"{LINE} {more}", status=2)
    assert cause in err
    assert err.count("\n") == 1
    assert sorted(os.listdir()) == ["a.tlt", "s.mrc"]


@pytest.mark.usefixtures("command")
def test_any_reader_finds_the_voxel_size_of_a_written_mrc():
    volume = np.ones((3, 4, 5), np.float32)
    pcaet.save_result("v.mrc", pcaet.Reconstruction(volume, np.ones(1), 0.37))
    header = struct.unpack_from("<10i6f3i", Path("v.mrc").read_bytes())
    assert header[:3] == header[7:10] == (5, 4, 3)
    np.testing.assert_allclose(np.divide(header[10:13], header[7:10]), 0.37, rtol=1e-6)
    assert header[13:] == (90, 90, 90, 1, 2, 3)
    assert mrcfile.validate("v.mrc")


@pytest.mark.parametrize(
    ("keywords", "named"),
    [
        ({"variable": "a"}, "variable"),
        ({"pixel_size": "small"}, "pixel_size"),
        ({"tilt_sign": 2}, "tilt_sign"),
        ({"exclude_tilts": 7}, "exclude_tilts"),
        ({"focal_spread": -1}, "focal_spread"),
        ({"tilt_axis": "x", "transforms": "a.xf"}, "tilt_axis"),
        ({"tilt_angles": "radians.tlt"}, "angle_unit"),
    ],
)
def test_an_error_names_the_keyword_in_python_and_the_flag_in_the_command(command, keywords, named):
    Path("radians.tlt").write_text("-0.7\n0.1\n0.8\n")
    keywords = {"tilt_angles": "a.tlt", "energy": 3e5, "defocus": "d.txt"} | keywords
    Path("d.txt").write_text("100\n200\n")
    with pytest.raises(pcaet.InputError, match=named) as caught:
        pcaet.import_series("s.mrc", **keywords)
    assert "--" not in str(caught.value)
    flags = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in keywords.items())
    assert f"--{named.replace('_', '-')}" in command(f"import s.mrc {flags}", status=2).err


def test_projections_are_imported_with_a_warning_that_names_an_unused_flag(command):
    _, err = command(f"{LINE} --contrast projection")
    assert "so --energy had no effect" in err
    assert pcaet.load_series("series.h5").contrast == "projection"
