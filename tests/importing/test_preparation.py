import warnings
from dataclasses import replace

import numpy as np
import pytest

import pcaet
from pcaet import InputError
from pcaet.physics.counts import IGNORED, masked
from pcaet.physics.detector import Detector
from shared_data import shared_file
from specimens import small_series

pytestmark = pytest.mark.filterwarnings("error")


def again(load, series, images=None, **options):
    images = series.images if images is None else images
    return load(images, tilt_angles=series.tilt_angles, defocus=series.defocus, **options)


def test_counted_electrons_give_their_dose(load):
    truth = small_series()
    series = again(load, truth)
    assert series.dose_per_image == pytest.approx(truth.dose_per_image, rel=0.005)
    np.testing.assert_allclose(series.vacuum, truth.dose_per_image * 0.25, rtol=0.005)
    assert series.mask is None


def test_each_images_vacuum_and_the_detectors_gain_are_found(load, capsys):
    rng = np.random.default_rng(0)
    levels = np.linspace(200, 400, 6)
    series = load(7 * rng.poisson(levels[:, None, None], (6, 128, 128)), verbose=True)
    np.testing.assert_allclose(series.vacuum[:, 0], 7 * levels, rtol=0.005)
    dose = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("dose"))
    np.testing.assert_allclose(np.array(dose.split()[1:4:2], float), [800, 1600], rtol=0.1)
    assert series.dose_per_image is None


def test_a_given_dose_and_vacuum_win(load, counts):
    series = load(counts, dose=600, vacuum=90, bin_pixels=2, exclude=[0])
    assert (series.dose_per_image, set(series.vacuum.flat)) == (100, {360})


def test_a_detectors_hot_and_dead_pixels_are_masked_and_not_changed(load):
    images = small_series().images.astype(np.uint16)
    images[..., 5, 6], images[..., 24, 28], images[..., 40] = 65535, 0, 0
    images[..., 30, 20] *= 3
    bad = np.zeros(images.shape[2:], bool)
    bad[5, 6] = bad[24, 28] = bad[30, 20] = bad[:, 40] = True
    series = again(load, small_series(), images)
    np.testing.assert_array_equal(series.mask, bad)
    np.testing.assert_array_equal(series.images, images)
    assert series.dose_per_image == pytest.approx(small_series().dose_per_image, rel=0.005)
    assert again(load, small_series(), images, mask_defects=False).mask is None


def test_an_x_ray_is_masked_in_its_image_alone(load, counts):
    counts[2, 3:5, 7:9], counts[4, 0, 0] = 60_000, 700
    np.testing.assert_array_equal(load(counts).mask[:, 0], counts > 600)


@pytest.mark.parametrize("level", [0.005, 0.3, 3, 3000])
@pytest.mark.parametrize("gain", [1, 30])
def test_shot_noise_is_no_defect(load, level, gain):
    assert load(gain * np.random.default_rng(0).poisson(level, (8, 64, 64))).mask is None


def test_the_columns_of_a_crystal_on_its_zone_axis_are_no_defects(load):
    truth = pcaet.load_series(shared_file("series/needle_50000.h5"), lazy=True)
    images = truth.images[[0, 15, 29, 30, 31, 45]].reshape(18, 360, 360)
    assert images.max() > 6 * images.mean()
    assert load(images).mask is None


def test_nan_pixels_are_replaced_and_masked(load, counts):
    images = counts.astype(np.float32)
    images[1, 2, 3], images[4, :2], images[:, 9, 9] = np.inf, np.nan, np.nan
    with pytest.warns(UserWarning, match="55 NaN or infinite pixels"):
        series = load(images)
    good = np.isfinite(images)
    np.testing.assert_array_equal(series.mask[:, 0], ~good)
    np.testing.assert_array_equal(series.images[:, 0][good], images[good], strict=True)
    np.testing.assert_allclose(series.images[:, 0][~good], 100, atol=2)


@pytest.mark.parametrize("blank", [0, 4095, np.nan, np.eye(20, 24)])
def test_a_blank_image_is_masked_whole(load, counts, blank):
    images = counts.astype(np.float32)
    images[3] = blank
    with pytest.warns(UserWarning, match=r"images \[3\] are blank"):
        series = load(images)
    assert series.mask.mean(axis=(1, 2, 3)).tolist() == [0, 0, 0, 1, 0, 0]
    np.testing.assert_allclose(series.vacuum, 100, rtol=0.02)


@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "u4", "i8", "f2"])
def test_binning_sums_without_overflow(load, counts, dtype):
    top = 60_000 if dtype == "f2" else min(np.iinfo(dtype).max, 1 << 40)
    images = (top - counts.astype(int) % 50 * (top // 200)).astype(dtype)
    series = load(images, bin_pixels=4)
    expected = images.astype(float).reshape(6, 1, 5, 4, 6, 4).sum(axis=(3, 5))
    np.testing.assert_array_equal(series.images, expected)
    assert (series.pixel_size, series.shifts) == (2, None)


def test_a_bin_with_a_bad_pixel_is_masked_and_the_mtf_follows_the_bins(load, counts):
    counts[:, 5, 6] = 0
    series = load(counts, bin_pixels=2, mtf=[1, 0.6, 0.2])
    assert np.argwhere(series.mask).tolist() == [[2, 3]]
    assert series.microscope.mtf[-1] == pytest.approx(0.6 * np.cos(np.pi / 4))


def test_a_crop_keeps_the_tilt_axis_where_it_is(load, counts):
    series = load(counts, crop=(0, 10, 4, 24))
    np.testing.assert_array_equal(series.images[:, 0], counts[:, :10, 4:])
    assert series.shifts.tolist() == [[[-1, 0]]] * 6
    assert load(counts, crop=(0, 10, 4, 20)).shifts is None


@pytest.mark.parametrize(
    "options",
    [{"crop": (0, 21, 0, 5)}, {"crop": (5, 5, 0, 9)}, {"crop": (1, 2)}, {"bin_pixels": 11}],
)
def test_a_window_that_leaves_no_image_is_refused(load, counts, options):
    with pytest.raises(InputError, match=r"crop|bin less"):
        load(counts, **options)


def test_an_offset_never_wraps_around(load, counts):
    series = load(counts, offset=-80)
    np.testing.assert_array_equal(series.images[:, 0], counts.astype(int) - 80)
    assert series.images.min() < 0


def test_a_series_beyond_the_memory_is_refused_but_can_be_read_lazily(load, monkeypatch):
    np.save("s.npy", np.random.default_rng(0).integers(9, 99, (6, 600, 600)))
    monkeypatch.setattr("pcaet.runtime.memory.available", lambda: 18e6)
    monkeypatch.setattr("pcaet.importing.frames._WORKSPACE", 1)
    with pytest.raises(InputError, match=r"s\.npy needs about .* lazy=True"):
        load("s.npy")
    assert load("s.npy", lazy=True).images.shape == (6, 1, 600, 600)


@pytest.mark.parametrize(("brightness", "blank"), [(0.03, True), (0.08, False)])
def test_the_import_and_the_solver_agree_on_what_is_blank(load, counts, brightness, blank):
    images = counts.astype(np.float32)
    images[3] *= brightness
    with warnings.catch_warnings(action="ignore"):
        series = load(images, vacuum=100)
        ignored = Detector(100, 100).intensities(replace(series, mask=None), 3) == IGNORED
    assert masked(series, 3).all() == ignored.all() == blank
