import numpy as np
import pytest

from pcaet.physics import spectra


def speckle(shape, seed=0):
    from scipy.ndimage import gaussian_filter

    return gaussian_filter(np.random.default_rng(seed).normal(size=shape), 1, mode="wrap")


def test_white_noise_has_its_variance_as_power_and_stays_white_when_resampled():
    images = np.random.default_rng(0).normal(5, 2, (40, 96, 128))
    np.testing.assert_allclose(spectra.radial_power(images)[3:], 4, rtol=0.15)
    coarse = spectra.resample(images, 1.6)
    assert coarse.shape == (40, 60, 80)
    assert coarse.mean() == pytest.approx(5, rel=1e-3)
    np.testing.assert_allclose(spectra.radial_power(coarse)[4:], 4 / 1.6**2, rtol=0.2)


def test_a_rescaled_table_keeps_its_values_at_each_frequency():
    assert spectra.rescaled(None, 2) is None
    assert spectra.rescaled((1, 0.5, 0.1), 2)[-1] == pytest.approx(0.5)


def test_the_information_limit_is_where_the_signal_ends():
    noise = np.ones(len(spectra.FREQUENCIES))
    power = noise + 3 * (spectra.FREQUENCIES <= 0.5)
    assert spectra.information_limit(power, noise) == pytest.approx(0.5, abs=0.02)
    assert spectra.information_limit(noise, noise) == 1


@pytest.mark.parametrize("shift", [(0, 0), (3.27, -1.5), (-6.04, 0.49)])
def test_a_peak_is_found_between_the_pixels(shift):
    plane = spectra.Plane((64, 81), 0.5)
    spectrum = np.fft.rfft2(speckle(plane.shape))
    product = spectrum * plane.moving(np.array(shift)) * spectrum.conj()
    found = plane.peak(product)
    np.testing.assert_allclose(found.shift, shift, atol=0.01)
    assert found.score > 3
    assert np.abs(plane.peak(product, reach=1).shift).max() < 1.4


def test_stretching_reads_an_image_at_scaled_places():
    y, x = np.meshgrid(spectra.centred(40), spectra.centred(50), indexing="ij")
    found = spectra.stretched(np.exp(-(x**2 + y**2) / 30), 0.8, np.array([1.5, -2.0]))
    np.testing.assert_allclose(
        found, np.exp(-((0.8 * (x + 1.5)) ** 2 + (y - 2) ** 2) / 30), atol=1e-3
    )


def test_a_false_link_does_not_move_the_places():
    places = np.random.default_rng(0).normal(0, 5, (8, 2))
    links = [(i, j) for i in range(8) for j in range(i + 1, min(i + 4, 8))]
    steps = np.array([places[i] - places[j] for i, j in links])
    steps[7] += 20
    found, misses = spectra.solve_links(links, steps, 8, 0.5)
    np.testing.assert_allclose(found, places - places.mean(axis=0), atol=0.02)
    assert np.linalg.norm(misses, axis=1).argmax() == 7
