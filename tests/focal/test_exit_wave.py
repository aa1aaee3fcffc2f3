import dataclasses

import numpy as np
import pytest

import pcaet
from focal_series import crystal, error, glass, middle, series_of
from pcaet.focal import fit

pytestmark = pytest.mark.filterwarnings("error")

PIXEL = 0.4
SHAPE = (96, 112)
DEFOCUS = np.array([-300.0, -150, 100, 250, 400, 600])
GLASS = glass((192, 192), PIXEL)


def drift(count, reach):
    """Shifts in Å along a line, with some jitter, and with mean zero."""
    shifts = np.linspace(-1, 1, count)[:, None] * [reach, -reach / 3]
    shifts += np.random.default_rng(2).normal(size=(count, 2))
    return shifts - shifts.mean(axis=0)


def test_a_strong_wave_is_recovered_on_every_device(device):
    wave = glass((72, 72), PIXEL, strength=0.6)
    series = series_of(wave, PIXEL, (40, 48), [-100, 50, 120, 200], electrons=10**6)
    result = pcaet.exit_wave(series, align=False, device=device.name)
    assert result.wave.shape == (1, 40, 48)
    assert result.wave.dtype == np.complex64
    assert result.alignment is None
    assert error(result.wave[0], wave, PIXEL) < 0.02


def test_the_stated_lens_camera_and_shifts_are_taken_out():
    aberrations = {"C30": -1e5, "C12": 40, "phi12": 0.5, "C21": 800, "phi21": 1}
    lens = pcaet.Microscope(
        80e3, 45, focal_spread=20, convergence=0.2, aberrations=aberrations, mtf=(1, 0.6, 0.3)
    )
    shifts = drift(6, 4) + np.array([3, -2])
    series = series_of(GLASS, PIXEL, SHAPE, DEFOCUS / 3, shifts, lens=lens, electrons=10**6)
    result = pcaet.exit_wave(dataclasses.replace(series, shifts=shifts[None]))
    assert error(result.wave[0], GLASS, PIXEL) < 0.02
    assert result.converged.all()


def test_images_without_noise_converge():
    result = pcaet.exit_wave(series_of(GLASS, PIXEL, SHAPE, DEFOCUS, electrons=0))
    assert error(result.wave[0], GLASS, PIXEL) < 0.01
    assert result.converged.all()


def test_fine_pixels_give_the_wave_in_those_pixels():
    wave = glass((301, 340), 0.12)
    series = series_of(wave, 0.12, (171, 200), DEFOCUS / 2, electrons=2000)
    assert error(pcaet.exit_wave(series).wave[0], wave, 0.12) < 0.04


def test_each_tilt_has_its_own_wave_with_vacuum_one():
    y, x = np.ogrid[-1:1:160j, -1:1:160j]
    waves = [glass((160, 160), PIXEL, seed=seed) ** (x**2 + y**2 < 0.1) for seed in (0, 1)]
    each = [series_of(wave, PIXEL, SHAPE, DEFOCUS, electrons=10**5) for wave in waves]
    images = np.concatenate([series.images for series in each])
    both = pcaet.TiltSeries(images, [0, 30], DEFOCUS, PIXEL, each[0].microscope)
    for found, true in zip(pcaet.exit_wave(both).wave, waves, strict=True):
        assert np.sqrt(np.mean(np.abs(found - middle(true, SHAPE)) ** 2)) < 0.02


@pytest.mark.parametrize("order", [np.s_[:], np.s_[::-1], [4, 0, 7, 2, 9, 5, 1, 8, 3, 6]])
def test_a_drifting_crystal_with_a_missing_frame_is_aligned(order):
    wave = crystal((320, 320), PIXEL)
    defocus = np.delete(100.0 * np.arange(11) - 350, 4) + np.random.default_rng(0).normal(0, 12, 10)
    told = 95 * (np.arange(10) - 4.5) + defocus.mean()
    shifts = drift(10, 15)
    series = series_of(wave, PIXEL, (128, 128), defocus[order], shifts[order], told=told[order])
    brightness = np.linspace(0.9, 1.1, 10)
    series = dataclasses.replace(series, images=series.images * brightness[:, None, None])
    result = pcaet.exit_wave(series, align=True)
    found = result.alignment
    np.testing.assert_allclose(found.shifts[0], shifts[order], atol=0.1)
    np.testing.assert_allclose(np.diff(found.defocus[0]), np.diff(defocus[order]), atol=10)
    np.testing.assert_allclose(found.vacuum[0], 400 * brightness, rtol=0.01)
    assert error(result.wave[0], wave, PIXEL) < 0.2
    assert result.converged.all()


def test_an_image_in_focus_is_placed_by_its_second_order_contrast():
    wave = glass((192, 192), PIXEL, strength=0.5, absorption=0)
    lens = pcaet.Microscope(300e3, aperture=12)
    shifts = drift(5, 4)
    series = series_of(wave, PIXEL, SHAPE, [-400, -200, 0, 250, 500], shifts, lens=lens)
    found = pcaet.exit_wave(series, align=True).alignment
    np.testing.assert_allclose(found.shifts[0], shifts, atol=0.1)


@pytest.mark.parametrize("seed", [17, 10])
def test_an_image_in_focus_without_contrast_is_not_placed_by_chance(seed):
    wave = crystal((240, 240), PIXEL, seed=seed, strength=0.6)
    lens = pcaet.Microscope(300e3, focal_spread=20)
    shifts = drift(6, 4)
    defocus = 140.0 * np.arange(-3, 3)
    series = series_of(wave, PIXEL, (128, 128), defocus, shifts, lens=lens, electrons=100)
    with pytest.warns(UserWarning, match=r"left out.*\(0, 3\)"):
        found = pcaet.exit_wave(series, align=True).alignment
    np.testing.assert_allclose(found.shifts[0], shifts, atol=2)


@pytest.mark.parametrize("seed", range(2))
def test_a_strong_series_through_exact_focus_keeps_its_order_and_every_image(seed):
    wave = glass((256, 256), PIXEL, strength=0.5, seed=seed, absorption=0)
    lens = pcaet.Microscope(300e3, focal_spread=20)
    defocus = np.linspace(-300, 600, 7)
    shifts = drift(7, 6)
    series = series_of(wave, PIXEL, (160, 160), defocus, shifts, lens=lens, electrons=100)
    found = pcaet.exit_wave(series, align=True).alignment
    np.testing.assert_allclose(found.shifts[0], shifts, atol=0.1)
    np.testing.assert_allclose(found.defocus[0], defocus, atol=5)


def test_thon_rings_give_the_zero_of_focus():
    series = series_of(GLASS, PIXEL, (128, 128), DEFOCUS + 500, told=DEFOCUS + 700)
    result = pcaet.exit_wave(series)
    np.testing.assert_allclose(result.alignment.defocus[0], DEFOCUS + 500, atol=10)
    assert result.converged.all()


def test_a_bare_lattice_does_not_trade_its_focus_for_astigmatism():
    wave = crystal((240, 240), PIXEL, seed=39, strength=0.6)
    lens = pcaet.Microscope(300e3, focal_spread=20)
    series = series_of(wave, PIXEL, (128, 128), 94.0 * np.arange(-2, 3), lens=lens, electrons=100)
    with pytest.warns(UserWarning, match="no clear Thon rings"):
        found = pcaet.calibrate(series)
    assert np.array_equal(found.defocus, series.defocus)
    assert not found.microscope.aberrations


def test_a_sign_that_the_rings_show_to_be_wrong_is_corrected_without_aligning():
    lens = pcaet.Microscope(300e3, focal_spread=20, aberrations={"C30": 1e6})
    series = series_of(GLASS, PIXEL, SHAPE, [200, 350, 600], lens=lens, told=[-200, -350, -600])
    with pytest.warns(UserWarning, match="only with the opposite sign"):
        result = pcaet.exit_wave(series)
    assert result.cause is None
    assert error(result.wave[0], GLASS, PIXEL) < 0.3


def test_two_images_are_aligned():
    shifts = drift(2, 3)
    result = pcaet.exit_wave(series_of(GLASS, PIXEL, SHAPE, [200, 500], shifts), align=True)
    np.testing.assert_allclose(result.alignment.shifts[0], shifts, atol=0.05)
    assert error(result.wave[0], GLASS, PIXEL) < 0.4


def test_masked_pixels_and_images_do_not_count():
    shifts = np.outer([-3, -2, -1, 0, 1, 3], [1.0, 0.5])
    series = series_of(GLASS, PIXEL, SHAPE, DEFOCUS, shifts, electrons=10**4)
    mask = np.zeros(series.images.shape, bool)
    mask[0, 1] = mask[0, 3, 30:50, 40:60] = True
    spoilt = dataclasses.replace(series, images=np.where(mask, 50_000, series.images), mask=mask)
    result = pcaet.exit_wave(spoilt, align=True)
    assert error(result.wave[0], GLASS, PIXEL) < 0.06
    np.testing.assert_allclose(result.alignment.shifts[0], shifts, atol=0.05)
    assert (result.alignment.misfit[0] == 0).tolist() == [False, True, False, False, False, False]


def test_an_image_of_something_else_is_flagged_and_left_out():
    series = series_of(GLASS, PIXEL, SHAPE, DEFOCUS)
    series.images[0, 3] = series.images[0, 3, ::-1].copy()
    with pytest.warns(UserWarning, match=r"\(0, 3\)"):
        result = pcaet.exit_wave(series, align=True)
    assert np.flatnonzero(result.alignment.flagged).tolist() == [3]
    assert error(result.wave[0], GLASS, PIXEL) < 0.2


def test_drift_that_is_not_fitted_is_not_called_converged():
    series = series_of(GLASS, PIXEL, SHAPE, DEFOCUS, drift(6, 5))
    with pytest.warns(UserWarning, match="does not explain the images.*alignment"):
        result = pcaet.exit_wave(series, align=False)
    assert not result.converged.any()
    assert result.unexplained[0] > 0.5


@pytest.mark.parametrize("count", [2, 3])
def test_a_drift_of_less_than_a_pixel_is_found_without_being_asked(count):
    shifts = 0.1 * drift(count, 3)
    result = pcaet.exit_wave(series_of(GLASS, PIXEL, SHAPE, [200, 500, 350][:count], shifts))
    np.testing.assert_allclose(result.alignment.shifts[0], shifts, atol=0.03)
    assert result.cause is None


@pytest.mark.parametrize("reach", [0, 0.3])
def test_a_perfect_lattice_gains_no_step_and_is_no_failure(reach):
    y, x = 2 * np.pi * np.mgrid[:96, :96] / 8
    wave = np.exp(0.4j * np.exp(np.cos(x) + np.cos(y) - 2))
    shifts = np.outer([-1, -0.5, 0, 0.5, 1], [reach, 0])
    series = series_of(wave, PIXEL, (64, 64), [100, 200, 320, 450, 600], shifts)
    result = pcaet.exit_wave(series, align=True)
    np.testing.assert_allclose(result.alignment.shifts[0], shifts, atol=0.03)
    assert result.cause is None


@pytest.mark.parametrize(("count", "cause"), [(2, "match no other"), (3, "does not explain")])
def test_unrelated_images_are_not_called_converged(count, cause):
    waves = [glass(SHAPE, PIXEL, seed=seed) for seed in range(count)]
    images = [series_of(wave, PIXEL, SHAPE, [300]).images[0, 0] for wave in waves]
    series = pcaet.TiltSeries([images], [0], [250, 300, 350][:count], PIXEL, pcaet.Microscope())
    with pytest.warns(UserWarning, match=cause):
        assert not pcaet.exit_wave(series).converged.any()


def test_a_fit_that_is_cut_short_is_not_called_converged(monkeypatch):
    monkeypatch.setattr(fit, "_MOST_STEPS", 2)
    with pytest.warns(UserWarning, match="still improving"):
        assert not pcaet.exit_wave(series_of(GLASS, PIXEL, SHAPE, DEFOCUS)).converged.any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"contrast": "projection"}, "holds projections"),
        ({"defocus": [200, 200]}, "single defocus"),
        ({"mask": np.arange(2 * 16 * 16).reshape(1, 2, 16, 16) < 256}, "neither masked nor blank"),
        ({"shifts": [[[0, 0], [1e9, 0]]]}, "check that their shifts are in Å"),
    ],
)
def test_a_series_that_has_no_wave_is_refused(changes, message):
    series = dataclasses.replace(series_of(GLASS, PIXEL, (16, 16), [200, 400]), **changes)
    with pytest.raises(pcaet.InputError, match=message):
        pcaet.exit_wave(series)
