from pathlib import Path

import mrcfile
import numpy as np
import pytest

from pcaet import InputError

pytestmark = pytest.mark.filterwarnings("error")

ANGLES = [-60.25, -30.5, 0, 10.75, 30, 60]
CLEAN = "".join(f"{angle:7.2f}\n" for angle in ANGLES)
MDOC = "PixelSpacing = 0.4\nVoltage = 200\n[T = Tilt axis angle = 2.5, binning = 1]\n" + "".join(
    f"\n[ZValue = {n}]\nTiltAngle = {angle}\n"
    "Defocus = 3\nTargetDefocus = -0.02\nExposureDose = 625\n"
    for n, angle in enumerate(ANGLES)
)
SPELLINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "title": lambda text: f"Série 12, 2 March (°)\n{text}".encode("cp1252"),
    "blank lines": lambda text: ("\n" + text.replace("\n", " \n\n")).encode(),
    "decimal commas": lambda text: text.replace(".", ",").encode(),
    "title and commas": lambda text: ("Angles, degrees\n" + text.replace(".", ",")).encode(),
    "unicode minus": lambda text: text.replace("-", "−").encode(),
}


def rows(form, title=""):
    return title + "".join(form.format(n=n, angle=angle) + "\n" for n, angle in enumerate(ANGLES))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_an_angle_file_reads_as_the_clean_one_does(load, counts, spelling):
    Path("a.tlt").write_bytes(SPELLINGS[spelling](CLEAN))
    assert load(counts, tilt_angles="a.tlt").tilt_angles.tolist() == ANGLES


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_an_mdoc_reads_as_the_clean_one_does(load, counts, spelling):
    Path("stack.npy.mdoc").write_bytes(SPELLINGS[spelling](MDOC))
    series = load(counts, tilt_angles=None, defocus=None, energy=None, pixel_size=None)
    assert series.tilt_angles.tolist() == [[2.5, angle, 0] for angle in ANGLES]
    assert (series.pixel_size, series.microscope.energy, series.dose_per_image) == (0.4, 2e5, 625)
    assert series.defocus.tolist() == [[200]] * 6


@pytest.mark.parametrize(
    "text",
    [
        rows("{angle} {n}"),
        rows("{n},{angle}"),
        rows("{angle}\t{n}").replace(".", ","),
        rows("{n};{angle};", "sep=;\nno;tilt (°);note\n").replace(".", ","),
        rows('"{angle}"').replace(".", ","),
        rows("85.3, {n}{n}, {angle}, image {n}.tif", "tilt axis, tilt index, Tilt Angle, file\n"),
        rows("0 {angle} 0"),
        rows("{angle},0,0", "theta,phi,psi\n"),
        rows("{angle}°  # image {n}", "# from the log\n"),
        CLEAN.replace("6", "６"),
        " ".join(map(str, ANGLES)),
    ],
)
def test_the_angles_are_found_in_a_table(load, counts, text):
    Path("a.csv").write_text(text, "utf-8")
    assert load(counts, tilt_angles="a.csv").tilt_angles.tolist() == ANGLES


def test_a_comma_between_whole_numbers_is_refused_if_one_of_them_counts(load, counts):
    Path("a.csv").write_text("-10,5\n0,5\n10,5\n")
    assert load(counts[:3], tilt_angles="a.csv").tilt_angles.tolist() == [-10.5, 0.5, 10.5]
    for text in ("-10,0\n0,1\n10,2\n", "0,0\n1,15\n2,30\n"):
        Path("a.csv").write_text(text)
        with pytest.raises(InputError, match="may part columns or be decimal signs; use semi"):
            load(counts[:3], tilt_angles="a.csv")


@pytest.mark.parametrize("bad", ["nan", "(60.25)", "60.25-", "-6O.25", "1e999", "1 2"])
@pytest.mark.parametrize(("line", "good"), [(2, "-60.25"), (5, "10.75")])
def test_a_line_that_is_no_angle_is_named(load, counts, bad, line, good):
    Path("a.tlt").write_text("angle\n" + CLEAN.replace(good, bad))
    with pytest.raises(InputError, match=f"line {line} of a.tlt"):
        load(counts, tilt_angles="a.tlt")


@pytest.mark.parametrize("angles", [[50, 30, 10, -10, -30, -50], [0, 3, -3, -6, 6, 9]])
def test_descending_and_dose_symmetric_angles_stay_with_their_images(load, counts, angles):
    series = load(counts, tilt_angles=angles)
    assert series.tilt_angles.tolist() == angles
    np.testing.assert_array_equal(series.images[:, 0], counts)


@pytest.mark.parametrize(
    ("images", "angles", "defocus", "cause"),
    [
        (60, 59, [100], "60 images.* 59 angles"),
        (60, 61, [100], "60 images.* 61 angles"),
        (60, 30, [100], "60 images.* 30 angles"),
        (180, 59, [100, 200, 300], "180 images.* 59 angles.* 3 defoci"),
        (60, 60, [100, 200, 300], "60 images.* 60 angles.* 3 defoci"),
        (61, 20, [100, 200, 300], "61 images.* 20 angles.* 3 defoci"),
    ],
)
def test_counts_that_do_not_match_are_both_given(load, images, angles, defocus, cause):
    with pytest.raises(InputError, match=cause):
        load(np.ones((images, 2, 2)), tilt_angles=np.arange(angles), defocus=defocus)


def test_angles_that_look_like_radians_need_their_unit(load, counts):
    radians = np.radians(ANGLES)
    with pytest.raises(InputError, match=r"looks like radians.*angle_unit"):
        load(counts, tilt_angles=radians)
    np.savetxt("a.csv", radians, header="angle (rad)")
    for options in ({"tilt_angles": radians, "angle_unit": "radians"}, {"tilt_angles": "a.csv"}):
        np.testing.assert_allclose(load(counts, **options).tilt_angles, ANGLES)
    assert load(counts, tilt_angles=radians, angle_unit="degrees").tilt_angles[0] == radians[0]
    assert load(counts[:3], tilt_angles=[-3.01, 0, 2.99]).tilt_angles[0] == -3.01


def test_an_mdoc_of_other_images_gives_no_pixel_size(load, counts):
    sections = "".join(f"[ZValue = {n}]\nTiltAngle = {10 * n}\n" for n in range(6))
    for size in ("48 40", "48 48"):
        Path("s.mdoc").write_text(f"PixelSpacing = 0.25\nImageSize = {size}\n{sections}")
        with pytest.raises(InputError, match=r"another size.*give pixel_size"):
            load(counts, mdoc="s.mdoc", pixel_size=None)
        assert load(counts, mdoc="s.mdoc").pixel_size == 0.5


def test_an_energy_in_kev_is_refused(load, counts):
    with pytest.raises(InputError, match="for 300 keV give 300000"):
        load(counts, energy=300)


def test_a_pixel_size_that_looks_like_nm_needs_its_unit(load, counts):
    with pytest.raises(InputError, match=r"looks like nm; if it is, give 0\.5, or else 0\.05A"):
        load(counts, pixel_size=0.05)
    for text, size in {"0.05nm": 0.5, "0.05 Å": 0.05, "50pm": 0.5, "5e-1": 0.5, "1": 1}.items():
        assert load(counts, pixel_size=text).pixel_size == size
    for wrong in (0, -1, "0.5 inch", "nm"):
        with pytest.raises(InputError, match="pixel_size must be"):
            load(counts, pixel_size=wrong)


@pytest.mark.parametrize("size", [1e300, "1e-300A"])
def test_an_impossible_pixel_size_is_refused(load, counts, size):
    with pytest.raises(InputError, match=r"pixel size .* is impossible; give it in Å"):
        load(counts, pixel_size=size)


def test_everything_that_is_missing_is_asked_for_at_once(load, counts):
    with pytest.raises(InputError, match=r"tilt_angles.*defocus.*pixel_size.*energy"):
        load(counts, tilt_angles=None, defocus=None, energy=None, pixel_size=None)


def test_a_tlt_beside_the_stack_is_used_and_an_aligned_stack_is_not_turned_again(load, counts):
    mrcfile.write("s.ali", counts, voxel_size=0.8)
    Path("s.mdoc").write_text(MDOC)
    np.savetxt("s.tlt", np.add(ANGLES, 1))
    series = load("s.ali", tilt_angles=None, pixel_size=None)
    assert (series.tilt_angles.tolist(), series.pixel_size) == (np.add(ANGLES, 1).tolist(), 0.8)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MDOC[: MDOC.rindex("TiltAngle")], "image 5 .* no usable TiltAngle"),
        (MDOC.replace("= 10.75", "= ten"), "image 3 .* no usable TiltAngle"),
        (MDOC.replace("ZValue = 4", "ZValue = 3"), "its own number"),
        ("[FrameSet = 0]\n" + MDOC, "not a tilt series"),
        ("some text", "no usable TiltAngle"),
    ],
)
def test_a_bad_mdoc_is_refused_if_named_and_else_passed_over(load, counts, text, cause):
    Path("stack.mdoc").write_text(text)
    with pytest.raises(InputError, match=cause):
        load(counts, mdoc="stack.mdoc")
    with pytest.warns(UserWarning, match=f"{cause}.*not used"):
        assert load(counts).tilt_angles.shape == (6,)


@pytest.mark.parametrize(
    "text",
    ["10\n20\n30\n40\n50\n60\n", "10 20\n30 40\n50 60\n", "Defocus (nm)\n1\n2\n3\n4\n5\n6\n"],
)
def test_a_file_gives_each_image_its_defocus(load, counts, text):
    Path("d.txt").write_text(text)
    series = load(counts, tilt_angles=[0, 10, 20], defocus="d.txt")
    assert series.defocus.tolist() == [[10, 20], [30, 40], [50, 60]]


@pytest.mark.parametrize(
    "text", ["1\n0.75\n0.5\n", "0 1\n0.1 0.9\n0.5 0.5\n", "0,1\n.2,.9\n1,.5\n"]
)
def test_an_mtf_is_put_on_even_steps_to_nyquist(load, counts, text):
    Path("mtf.txt").write_text(text)
    assert load(counts, mtf="mtf.txt").microscope.mtf == pytest.approx([1, 0.75, 0.5])
