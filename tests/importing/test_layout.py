from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile

from pcaet import InputError

GRID = {"tilt_angles": [-30, 0, 30], "defocus": [100, -200]}


@pytest.mark.parametrize(
    "names",
    [
        ["i1", "i2", "i9", "i10", "i11", "i100"],
        ["i-1", "i-2", "i-9", "i-10", "i-11", "i-100"],
        ["t_-60", "t_-9.5", "t_-9.25", "t_0", "t_+3", "t_12"],
    ],
)
def test_one_file_for_each_image_is_taken_in_natural_order(load, counts, names):
    Path("set").mkdir()
    for name, image in zip(names, counts, strict=True):
        tifffile.imwrite(f"set/{name}.tif", image)
    Path("set/notes.txt").write_text("not an image")
    for stacks in (sorted(Path("set").glob("*.tif")), "set", "set/*.tif"):
        np.testing.assert_array_equal(load(stacks).images[:, 0], counts)


@pytest.mark.parametrize("names", [["df250.mrc", "df1000.mrc"], ["near.mrc", "far.mrc"]])
def test_one_file_for_each_defocus(load, counts, names):
    grid = counts.reshape(3, 2, 20, 24)
    for column, name in enumerate(names):
        mrcfile.write(name, grid[:, column])
    series = load(names, **GRID)
    np.testing.assert_array_equal(series.images, grid)
    assert series.defocus.tolist() == [[100, -200]] * 3


def test_a_few_files_that_are_put_in_order_draw_a_warning(load, counts):
    np.save("df1000.npy", counts[3:])
    np.save("df250.npy", counts[:3])
    with pytest.warns(UserWarning, match=r"natural order \(df250.npy, df1000.npy"):
        series = load(["df1000.npy", "df250.npy"], **GRID)
    np.testing.assert_array_equal(series.images[:, 0], counts[:3])


def test_one_file_for_each_tilt(load, counts):
    grid = counts.reshape(3, 2, 20, 24)
    for tilt, images in enumerate(grid):
        np.save(f"tilt{tilt}.npy", images)
    np.testing.assert_array_equal(load("tilt*.npy", **GRID).images, grid)


@pytest.mark.parametrize("form", ["t{0}_d{1}.npy", "d{1}_t{0}.npy"])
def test_the_names_show_whether_tilt_or_defocus_changes_first(load, counts, form):
    grid = counts.reshape(3, 2, 20, 24)
    for place in np.ndindex(3, 2):
        np.save(form.format(*place), grid[place])
    np.testing.assert_array_equal(load("*.npy", **GRID).images, grid)


@pytest.mark.parametrize("write", [np.save, mrcfile.write, tifffile.imwrite])
def test_a_file_with_four_axes_is_the_series(load, counts, write):
    name = {np.save: "s.npy", mrcfile.write: "s.mrc", tifffile.imwrite: "s.tif"}[write]
    write(name, counts.reshape(3, 2, 20, 24))
    np.testing.assert_array_equal(load(name, **GRID).images, counts.reshape(3, 2, 20, 24))
    with pytest.raises(InputError, match="6 images"):
        load(name, tilt_angles=[0, 10], defocus=[100, 200, 300])


@pytest.mark.parametrize(
    ("options", "first"),
    [
        ({}, [0, 1]),
        ({"order": "defocus"}, [0, 3]),
        ({"tilt_angles": [-30, -30, 0, 0, 30, 30]}, [0, 1]),
        ({"tilt_angles": [-30, 0, 30] * 2}, [0, 3]),
        ({"tilt_angles": [-30, 0, 30] * 2, "defocus": [100] * 3 + [-200] * 3}, [0, 3]),
    ],
)
def test_one_stack_is_sorted_into_tilts_and_defoci(load, counts, options, first):
    series = load(counts, **GRID | options)
    np.testing.assert_array_equal(series.images[0], counts[first])
    assert series.tilt_angles.tolist() == GRID["tilt_angles"]
    assert series.defocus.tolist() == [[100, -200]] * 3


def test_images_whose_angles_differ_are_tilts_of_their_own(load, counts):
    angles = [-30, -30.2, 0, 0.2, 30, 30]
    series = load(counts, tilt_angles=angles, defocus=[100, -200])
    assert (series.tilt_angles.tolist(), series.defocus.tolist()) == (angles, [[100], [-200]] * 3)


def test_an_excluded_image_is_masked_and_an_excluded_tilt_is_dropped(load, counts):
    series = load(counts, **GRID, exclude=[5], exclude_tilts=[1])
    assert series.tilt_angles.tolist() == [-30, 30]
    np.testing.assert_array_equal(series.images.reshape(4, 20, 24), counts[[0, 1, 4, 5]])
    assert series.mask.mean(axis=(2, 3)).tolist() == [[0, 0], [0, 1]]
    assert load(counts, exclude=[0, 2]).tilt_angles.tolist() == [10, 30, 40, 50]
    for numbers, cause in [([6], "from 0 to 5"), (range(6), "every image")]:
        with pytest.raises(InputError, match=cause):
            load(counts, exclude=numbers)


def test_files_that_do_not_belong_together_are_refused(load, counts):
    mrcfile.write("a1.mrc", counts[:3], voxel_size=0.5)
    mrcfile.write("a2.mrc", counts[3:], voxel_size=0.6)
    mrcfile.write("a3.mrc", counts[3:, 1:])
    for names, cause in [("12", "differ in pixel size"), ("13", "one size"), ("11", "twice")]:
        with pytest.raises(InputError, match=cause):
            load([f"a{n}.mrc" for n in names], pixel_size=None)
