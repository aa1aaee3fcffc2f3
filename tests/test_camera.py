"""The camera: its fields, its noise in the simulator, and its estimate from images."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import pcaet
from films import CCD, film_series, vacuum_series
from pcaet.physics import camera, optics
from pcaet.physics.spectra import lookup
from pcaet.pipeline.preparation import prepare
from shared_data import shared_file


def calibrate_camera(series):
    return prepare(series, camera=True).calibrated


def ring_powers(images, edges):
    ripple = images - images.mean(axis=(-2, -1), keepdims=True)
    power = (np.abs(np.fft.fft2(ripple, norm="ortho")) ** 2).mean(axis=(0, 1))
    frequency = np.hypot(*optics.frequencies(power.shape, (0.5, 0.5)))
    return [power[(low < frequency) & (frequency < low + 0.1)].mean() for low in edges]


@pytest.mark.parametrize(
    ("values", "told"),
    [
        ({"gain": 0}, "gain must be greater than 0"),
        ({"readout_noise": -1}, "readout_noise must be at least 0"),
        ({"noise_spectrum": [7, 3]}, "divide the powers"),
        ({"noise_spectrum": [1, 0]}, "above 0"),
        ({"noise_spectrum": [1]}, "at least two"),
    ],
)
def test_an_impossible_camera_is_refused(values, told):
    with pytest.raises(pcaet.InputError, match=told):
        pcaet.Microscope(**values)


def test_a_file_keeps_the_camera_and_ignores_a_gain_of_its_writers(tmp_path):
    series = vacuum_series(replace(CCD, readout_noise=3), size=16)
    pcaet.save_series(tmp_path / "s.h5", series)
    with h5py.File(tmp_path / "s.h5", "r+") as file:
        assert file.attrs["version"] == 1
        file.attrs.update(gain="high", Gain=2.0, readout_noise=99.0)
        file["noise_spectrum"] = [5.0]
    assert pcaet.load_series(tmp_path / "s.h5").microscope == series.microscope


def test_simulated_noise_has_the_stated_spectrum():
    microscope = replace(CCD, readout_noise=9)
    images = vacuum_series(microscope, electrons=30).images
    edges = np.array([0.05, 0.3, 0.6, 0.85, 1.1])
    expected = 6 * 180 * lookup(microscope.noise_spectrum, edges + 0.05) + 81
    assert images.mean() == pytest.approx(180, rel=0.005)
    np.testing.assert_allclose(ring_powers(images, edges), expected, rtol=0.07)


def test_the_exposure_follows_the_camera():
    series = vacuum_series(replace(CCD, readout_noise=9), electrons=30)
    for stated in (series, replace(series, dose_per_image=None), replace(series, vacuum=180)):
        exposure = camera.detector_of(stated)
        assert (exposure.vacuum, exposure.electrons) == pytest.approx((180, 30), rel=0.01)
        expected = np.add(CCD.noise_spectrum, 81 / 36 / 30)
        np.testing.assert_allclose(exposure.noise_spectrum, expected, rtol=0.01)
    assert camera.detector_of(vacuum_series(pcaet.Microscope(gain=4))).noise_spectrum is None
    with pytest.raises(pcaet.InputError, match="at a gain of 6"):
        camera.detector_of(replace(series, dose_per_image=6 * series.dose_per_image))


def test_binning_at_import_gives_the_camera_of_the_bins(tmp_path):
    microscope = replace(CCD, readout_noise=9)
    np.save(
        tmp_path / "s.npy", vacuum_series(microscope, electrons=30).images.reshape(-1, 128, 128)
    )
    np.savetxt(tmp_path / "noise.txt", microscope.noise_spectrum)
    binned = pcaet.import_series(
        tmp_path / "s.npy",
        tilt_angles=range(0, 40, 5),
        defocus=[200, 400, 900],
        pixel_size=0.25,
        energy=300e3,
        gain=6,
        noise_spectrum=tmp_path / "noise.txt",
        readout_noise=9,
        bin_pixels=2,
    )
    assert (binned.microscope.gain, binned.microscope.readout_noise) == (6, 18)
    edges = np.array([0.1, 0.4, 0.8])
    expected = 6 * 720 * lookup(binned.microscope.noise_spectrum, edges + 0.05) + 18**2
    np.testing.assert_allclose(ring_powers(binned.images, edges), expected, rtol=0.08)


@pytest.mark.parametrize("make", [vacuum_series, film_series])
def test_gain_and_spectrum_are_found_with_and_without_vacuum(make):
    series = replace(make(CCD), microscope=pcaet.Microscope(), dose_per_image=None)
    found = calibrate_camera(series).microscope
    assert found.gain == pytest.approx(6, rel=0.15)
    at = np.array([0.6, 0.8, 1.0] if make is vacuum_series else [0.9, 1.0])  # beyond the film's
    power = found.gain * lookup(found.noise_spectrum, at)
    np.testing.assert_allclose(power, 6 * lookup(CCD.noise_spectrum, at), rtol=0.1)


def test_a_stated_dose_gives_the_gain_if_the_noise_agrees_and_goes_if_not():
    series = replace(vacuum_series(CCD), microscope=pcaet.Microscope())
    assert calibrate_camera(series).microscope.gain == pytest.approx(6, rel=0.01)
    with pytest.warns(UserWarning, match="in place of the stated"):
        found = calibrate_camera(replace(series, dose_per_image=3 * series.dose_per_image))
    assert found.dose_per_image is None


def test_a_read_out_noise_above_all_the_noise_is_dropped():
    series = replace(vacuum_series(CCD), microscope=pcaet.Microscope(readout_noise=100))
    with pytest.warns(UserWarning, match="the stated 100 is dropped"):
        found = calibrate_camera(series).microscope
    assert found.readout_noise is None
    assert found.gain == pytest.approx(6, rel=0.01)


def test_a_counting_camera_and_a_stated_one_are_left_as_they_are():
    counted = film_series(pcaet.Microscope())
    assert (
        prepare(replace(counted, dose_per_image=None), camera=True).calibrated.microscope.gain == 1
    )
    for series in (counted, film_series(CCD)):
        found = calibrate_camera(series)
        assert (found.microscope, found.dose_per_image) == (
            series.microscope,
            series.dose_per_image,
        )


def test_a_scintillator_whose_highest_frequencies_look_like_counts_is_told_from_them():
    series = vacuum_series(replace(CCD, gain=1 / CCD.noise_spectrum[-1]))
    noise = camera.estimate_noise(
        replace(series, images=series.images.round(), dose_per_image=None)
    )
    assert not noise.counted
    assert noise.gain == pytest.approx(series.microscope.gain, rel=0.15)


def test_masked_pixels_and_padding_do_not_lower_the_gain():
    series = vacuum_series(CCD)
    images = series.images.copy()
    images[..., :20] = images.mean()
    mask = np.zeros(images.shape[2:], bool)
    mask[100:] = True
    noise = camera.estimate_noise(replace(series, images=images * ~mask, mask=mask))
    assert noise.gain == pytest.approx(6, rel=0.15)


def test_noiseless_and_tiny_images_give_no_estimate():
    series = vacuum_series(CCD)
    assert camera.estimate_noise(replace(series, images=np.ones(series.images.shape))) is None
    assert camera.estimate_noise(replace(series, images=series.images[..., :8, :8])) is None


@pytest.mark.parametrize("name", ["scintillator", "laboratory"])
def test_the_gain_of_another_simulators_scintillator_is_found(name):
    series = pcaet.load_series(shared_file(f"realistic/{name}.h5"), lazy=True)
    assert camera.estimate_noise(series).gain == pytest.approx(7, rel=0.15)
