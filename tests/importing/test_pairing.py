import warnings
from pathlib import Path

import mrcfile
import numpy as np
import pytest

from pcaet import InputError

pytestmark = pytest.mark.filterwarnings("error")
TAKEN = [0, 20, -20, 40, -40, 60]
SORTED = sorted(TAKEN)


def defocus(angle):
    return 300 + angle


def write(name, form, above="", angles=TAKEN):
    rows = (
        form.format(n=n, view=SORTED.index(a) + 1, a=a, df=defocus(a), um=-defocus(a) / 1e4)
        for n, a in enumerate(angles)
    )
    Path(name).write_text(above + "\n".join(rows) + "\n")
    return name


def files(counts, form="t_{a:.1f}.npy"):
    """A folder of images, each of which has its angle in its first pixel."""
    Path("d").mkdir()
    for angle, image in zip(TAKEN, counts, strict=True):
        image[0, 0] = 100 + angle
        np.save(Path("d", form.format(a=angle, word="abcdef"[SORTED.index(angle)])), image)
    return "d"


def assert_paired(series):
    assert (series.images[:, 0, 0, 0] - 100.0).tolist() == series.tilt_angles.tolist()
    assert series.defocus[:, 0].tolist() == defocus(series.tilt_angles).tolist()


SECTION = "\nTiltAngle = {a}\nTargetDefocus = {um}"
MDOC = "[ZValue = {n}]" + SECTION


@pytest.mark.parametrize(
    ("name", "form", "above"),
    [
        ("a.idoc", "[Image = t_{a:.1f}.npy]" + SECTION, "ImageSeries = 1\n"),
        ("a.mdoc", MDOC + "\nSubFramePath = X:\\raw\\T_{a:.1f}.TIF", ""),
        ("a.mdoc", MDOC + "\nSubFramePath = t_{a:.1f}_fractions.eer", ""),
        ("a.csv", "t_{a:.1f}.npy,{a},{df}", "file,tilt,defocus\n"),
    ],
)
def test_rows_that_name_their_files_are_paired_by_name(load, counts, name, form, above):
    folder = files(counts)
    assert_paired(load(folder, tilt_angles=write(name, form, above), defocus=None))
    Path("d/t_20.0.npy").rename("d/t_20.0_aligned.npy")
    Path("d/t_40.0.npy").unlink()
    assert_paired(load(folder, tilt_angles=name, defocus=None))
    np.save("d/t_5.0.npy", counts[0])
    with pytest.raises(InputError, match=r"no row of its own for d/t_5\.0\.npy"):
        load(folder, tilt_angles=name)


def test_rows_that_name_other_files_say_that_they_go_by_order(load, counts):
    write("a.idoc", "[Image = raw{n}.tif]" + SECTION, angles=SORTED)
    with pytest.warns(UserWarning, match="names other files.*by their order"):
        assert_paired(load(files(counts, "{word}.npy"), tilt_angles="a.idoc", defocus=None))


def test_angles_in_the_names_put_a_list_into_their_order(load, counts):
    listed = write("a.csv", "{a},{df}", "tilt,defocus\n")
    with pytest.warns(UserWarning, match="names of the files are in another order"):
        assert_paired(load(files(counts), tilt_angles=listed, defocus=None))
    Path("d/t_60.0.npy").unlink()
    with pytest.raises(InputError, match=r"run opposite.*tilt_sign"):
        load("d", tilt_angles=[40, 20, 0, -20, -40])
    assert load("d", tilt_angles=SORTED[:5], tilt_sign=-1).tilt_angles[0] == 40


def sorted_stack(counts, with_angles=False):
    counts[:, 0, 0] = np.add(100, SORTED)
    with mrcfile.new("s.mrc", counts) as file:
        if with_angles:
            file.set_extended_header(np.array(100 * np.array(SORTED), "<i2"))
    with open("s.mrc", "r+b") as stream:
        stream.seek(128)
        stream.write(np.array([2, 1], "<i2").tobytes())
    return "s.mrc"


def test_an_mdoc_follows_the_angles_in_the_header_and_an_option_only_warns(load, counts):
    stack = sorted_stack(counts, with_angles=True)
    with pytest.warns(UserWarning, match="another order, and the first was"):
        assert load(stack, tilt_angles=TAKEN).tilt_angles.tolist() == TAKEN
    write("s.mrc.mdoc", MDOC)
    with pytest.warns(UserWarning, match="another order, and the second was"):
        assert_paired(load(stack, tilt_angles=None, defocus=None))


@pytest.mark.parametrize(
    ("with_header", "angles", "conflict"),
    [
        (True, np.negative(SORTED), "run opposite"),
        (True, np.multiply(SORTED, 1.5), "differ"),
        (False, TAKEN, "another order"),
    ],
)
def test_files_whose_angles_conflict_need_a_typed_list(load, counts, with_header, angles, conflict):
    stack = sorted_stack(counts, with_header)
    np.savetxt("s.tlt", angles)
    np.savetxt("s.rawtlt", SORTED)
    with pytest.raises(InputError, match=f"{conflict}.*give tilt_angles a plain list"):
        load(stack, tilt_angles=None)
    with warnings.catch_warnings(action="ignore"):
        assert load(stack, tilt_angles="s.tlt").tilt_angles.tolist() == list(angles)


def test_an_mdocs_defoci_follow_sorted_angles(load, counts):
    options = {"tilt_angles": SORTED, "mdoc": write("a.mdoc", MDOC), "defocus": None}
    with pytest.warns(UserWarning, match="another order"):
        assert_paired(load(sorted_stack(counts), **options))


@pytest.mark.parametrize(
    ("name", "form", "above"),
    [
        ("d.csv", "{a};{df}", "angle (deg);defocus\n"),
        ("d.csv", "{view},{df}", "image,defocus\n"),
        ("d.mdoc", MDOC, ""),
        ("c.txt", "{view}.0 {df} {df} 31.5 0.0 0.12 2.1", "# Output from CTFFind version 4.1.14\n"),
        ("s.defocus", "{view} {view} {a} {a} {df}e-1 {df}e-1 45", "1 0 0. 0. 0 3\n"),
    ],
)
def test_defoci_are_paired_by_their_angles_or_their_images_numbers(load, counts, name, form, above):
    assert_paired(load(sorted_stack(counts), tilt_angles=SORTED, defocus=write(name, form, above)))


def test_several_defoci_at_an_angle_keep_their_order(load, counts):
    Path("d.csv").write_text("tilt,defocus\n20.02,200\n19.99,100\n0,400\n0,300\n-20,600\n-20,500\n")
    for angles in ([-20, 20, 0], [-20, -20, 20, 20, 0, 0]):
        series = load(counts, tilt_angles=angles, defocus="d.csv")
        assert series.defocus.tolist() == [[600, 500], [200, 100], [400, 300]]


def test_a_row_too_many_is_left_out_and_one_too_few_is_refused(load, counts):
    stack = sorted_stack(counts)
    write("d.csv", "{a},{df}", "tilt,defocus\n")
    assert_paired(load(counts[:5], tilt_angles=SORTED[:5], defocus="d.csv"))
    listed = write("d.csv", "{a},{df}", "tilt,defocus\n", TAKEN[:5])
    with pytest.raises(InputError, match="number of rows at each angle"):
        load(stack, tilt_angles=SORTED, defocus=listed)


def test_a_name_needs_no_suffix(load, counts):
    listed = write("a.csv", "t_{a},{a},{df}", "image,tilt,defocus\n")
    assert_paired(load(files(counts, "t_{a}.npy"), tilt_angles=listed, defocus=None))


@pytest.mark.parametrize("title", ["file", "image_id", "SEC", "image"])
def test_the_numbers_of_images_may_have_gaps(load, counts, title):
    listed = write("a.csv", "{view}0,{a}", f"{title},tilt\n")
    assert load(counts, tilt_angles=listed).tilt_angles.tolist() == SORTED


def test_a_file_of_four_axes_may_have_its_defoci_first(load, counts):
    np.save("a.npy", counts.reshape(2, 3, 20, 24))
    with pytest.raises(InputError, match="give order if its defoci come first"):
        load("a.npy", 3, defocus=[100, 200])
    series = load("a.npy", 3, defocus=[100, 200], order="defocus")
    np.testing.assert_array_equal(series.images[1], counts[[1, 4]])


def test_a_stack_of_aligned_movies_keeps_its_tilt_axis(load, counts):
    with mrcfile.new("s_ali.mrc", counts) as file:
        file.add_label("Tilt axis angle = 5.0, binning = 1")
        file.add_label("alignframes: summed frames")
    assert load("s_ali.mrc").tilt_angles[0].tolist() == [5, 0, 0]


def test_angles_in_the_folders_names_put_a_list_into_their_order(load, counts):
    for angle, image in zip(SORTED, counts, strict=True):
        Path(f"tilt_{angle}").mkdir()
        np.save(f"tilt_{angle}/image.npy", image)
    with pytest.warns(UserWarning, match="names of the files are in another order"):
        series = load("*/image.npy", tilt_angles=TAKEN)
    assert series.tilt_angles.tolist() == SORTED
    np.testing.assert_array_equal(series.images[:, 0], counts)


def test_images_along_the_last_axis_are_named_as_the_cause(load, counts):
    np.save("a.npy", counts.transpose(1, 2, 0))
    with pytest.raises(InputError, match=r"save a stack as \[image, y, x\]"):
        load("a.npy")
