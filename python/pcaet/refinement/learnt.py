"""Images in any unit, whose noise is learnt: its growth with the brightness, and its spectrum."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..models.atom_sweep import sectors
from ..models.measurements import Measurements
from ..models.probe import Weighted
from ..models.views import Views
from ..physics import spectra
from ..physics.series import TiltSeries
from ..runtime.arrays import Floats, Images
from ..runtime.backend import Backend
from ..runtime.checks import InputError
from .information import Information
from .likelihood import Observed

# In Å: the images are smoothed over an atom to give each pixel's expected value.
_SMOOTHING = 0.7
# Pixels over which the weights fall to the edge, so that a steep spectrum does not leak.
_TAPER = 4
# Relative to the specimen's pixels. More weight on the vacuum would stress the background's errors.
_MOST_WEIGHT = 2.0
# The noise's power is kept above this part of its highest, as windows leak about as much.
_LEAST_POWER = 1e-4


class Learnt(Observed):
    """Weighted images whose noise has a variance of 1, as the amplitude of 1/4 electron has."""

    def __init__(self, series: TiltSeries, views: Views, backend: Backend) -> None:
        self.views = views
        self.electrons = 0.25
        self.packed, self._unit, self._offset = _weighted(Measurements(series, views))
        self.pixels = np.count_nonzero([each.weights for each in self.packed], (2, 3)).astype(float)

    def dispersion(self, deviance: float) -> float:
        return 1.0

    def unexplained(self, chi_squared: Floats) -> float:
        """Whatever is left counts as noise."""
        return 0.0

    def seen(self, information: Information, views: Views, positions: Floats) -> Floats:
        """Each tilt counts with the square of its weight at the site."""
        shape = np.array(views.image_shape[::-1])[:, None]
        seen = np.zeros((len(information.shares), len(positions)))
        each = zip(self.packed, information.rotations, views.shifts, sectors(views), strict=True)
        for measured, rotation, shifts, sector in each:
            places = (rotation[:2] @ positions.T + shifts[0, :, None]) / views.pixel_size
            x, y = np.clip(places + shape / 2, 0, shape - 1).astype(np.intp)
            seen[sector] += measured.weights[0, y, x] ** 2
        return np.asarray(np.maximum(seen.T / len(self.packed), 0.02 * information.shares))

    def compared(self, pairs: Iterable[tuple[Any, Images]]) -> tuple[float, Floats]:
        """The R factor, and each image's mean background in its own unit.

        R is ``Σ |measured - predicted| / Σ |measured|``, of the images less their backgrounds.
        """
        sums, levels = np.zeros(2), []
        for measured, predicted in pairs:
            seen = measured.weights > 0
            left = measured.residuals(predicted)[seen] / measured.weights[seen]
            sums += np.abs([left, predicted[seen] - left]).sum(axis=1)
            levels.append(np.sum(measured.images - predicted, (1, 2), np.float64, where=seen))
        backgrounds = self._offset + self._unit * np.array(levels) / np.maximum(self.pixels, 1)
        return float(sums[0] / sums[1]), backgrounds


def noise_spectrum(pairs: Iterable[tuple[Any, Images]]) -> list[float]:
    """The mean periodogram of what predicted images leave of the weighted ones, as a table."""
    from scipy.fft import rfft2

    power, pixels = np.zeros(()), 0
    for measured, predicted in pairs:
        power = power + np.sum(np.abs(rfft2(measured.residuals(predicted))) ** 2, axis=0)
        pixels += int(np.count_nonzero(measured.weights))
    table = spectra.Plane(predicted.shape[1:]).table(power) / pixels
    table[0] = table[1]  # Fitting the backgrounds has removed the power at zero frequency.
    return list(np.maximum(table, _LEAST_POWER * table.max()).tolist())


def _weighted(measurements: Measurements) -> tuple[list[Weighted], float, float]:
    """Each tilt's images with weights for a variance ``a + b μ``; and their unit and offset.

    That is shot noise on any gain and offset. The noise is what the Laplacian's mask leaves of the
    images (Immerkær, 1996). Shot noise is white, so the weights even out as the spectrum steepens.
    """
    from scipy.ndimage import gaussian_filter

    views = measurements.views
    images = np.array([measurements.read(tilt) for tilt in range(len(views.angles))])
    seen = np.isfinite(images)
    noise = np.diff(np.diff(images, 2, axis=2), 2, axis=3) / 6
    images[~seen] = 0
    blurred, cover = (
        gaussian_filter(part, _SMOOTHING / views.pixel_size, axes=(2, 3))
        for part in (images, seen.astype(np.float32))
    )
    expected = blurred / np.maximum(cover, 1e-6)
    known = np.isfinite(noise)
    levels, squares = expected[..., 1:-1, 1:-1][known], noise[known] ** 2
    if not squares.any():
        raise InputError("every image is blank or masked", "check the series")
    low, high = np.quantile(levels, [0.01, 0.99])
    groups = np.searchsorted(np.linspace(low, high, 9)[1:-1], levels)
    means, variances = (spectra.ring_means(part, groups) for part in (levels, squares))
    means, variances = means[variances > 0], variances[variances > 0]
    line = np.linalg.lstsq(np.vander(means, 2) / variances[:, None], np.ones(len(means)))[0]
    power = spectra.radial_power(images[:: -(-len(images) // 8), 0])
    whiteness = min(power[-4:].mean() / (power[-12:-8].mean() + 1e-300), 1) * (line[0] > 0)
    ratios = np.maximum(np.polyval(line, expected) / variances.min(), 1) ** whiteness
    # The unit is the noise where the specimen is.
    powers = seen * (expected - means.min()) ** 2 + 1e-300
    typical = powers.sum() / np.sum(powers / ratios)
    unit = np.sqrt(typical * variances.min())
    shape = views.image_shape
    weights = (
        seen
        * spectra.tukey(shape, 2 * _TAPER / min(shape))
        * np.minimum(np.sqrt(typical / ratios), _MOST_WEIGHT)
    )
    y, x = np.meshgrid(*map(spectra.centred, shape), indexing="ij")
    planes = np.array([np.ones(shape), y, x]).reshape(3, -1)

    def of_tilt(values: Images, factors: Images) -> Weighted:
        shapes = factors.reshape(len(factors), 1, -1) * planes
        grams = shapes @ shapes.swapaxes(1, 2) + 1e-9 * np.eye(3)
        basis = np.linalg.inv(np.linalg.cholesky(grams)) @ shapes
        return Weighted(*(part.astype(np.float32) for part in (values, factors, basis)))

    return list(map(of_tilt, (images - means.min()) / unit, weights)), unit, means.min()
