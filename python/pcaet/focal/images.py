"""One tilt's focal series, in pixels no finer than its information needs."""

from __future__ import annotations

import numpy as np

from ..alignment.reduction import coarser_views
from ..models.views import Views
from ..physics import counts, spectra
from ..runtime.arrays import Floats, Images

# Reduced images keep this many pixels a side.
_FEWEST_PIXELS = 64


class FocalSeries:
    """The `intensities` ``[image, y, x]`` of one tilt, negative where they are `ignored`.

    Of the `views`, only the microscope, the detector and the pixels count. The wave is to have no
    frequency beyond the `cutoff` in 1/Å.

    Attributes
    ----------
    seen
        ``[image]``: those that are not wholly ignored.
    means, contrasts
        Each image's mean ``[image, 1, 1]``, and the image over that, less 1. It is 0 if ignored.
    """

    def __init__(self, intensities: Images, views: Views, cutoff: float = np.inf) -> None:
        self.intensities = intensities
        self.views = views
        self.cutoff = cutoff
        self.ignored = intensities < 0
        self.seen = np.asarray(~self.ignored.all(axis=(1, 2)))
        self.means = np.maximum(counts.means(intensities, self.ignored), 1e-6)
        self.contrasts = np.where(self.ignored, 0, intensities / self.means - 1)

    def noise(self, q: Floats) -> Floats:
        """The noise's power at frequencies in 1/Å."""
        return self.views.detector.noise_power(2 * self.views.pixel_size * q)

    def limits(self) -> tuple[float, float]:
        """The frequencies in 1/Å below which lie half of the information, and all that matters."""
        q = spectra.FREQUENCIES / (2 * self.views.pixel_size)
        noise = q * self.noise(q)  # a ring's size goes with q
        signal = q * spectra.radial_power(self.contrasts[self.seen], 1) - noise
        # A frequency tells as much as the square of its Wiener factor.
        useful = np.maximum(signal, 0)
        information = np.cumsum(q * (useful / (useful + noise + 1e-30)) ** 2)
        half = np.argmax(information >= information[-1] / 2)
        # The signal beyond the second limit is less than the error of the noise level below it.
        whole = np.argmax(
            signal.sum() - np.cumsum(signal) <= spectra.NOISE_ERROR * np.cumsum(noise)
        )
        return float(q[half] + q[1]), float(q[whole] + q[1])

    def reduced(self, limit: float) -> FocalSeries:
        """In the largest pixels that hold frequencies up to `limit` in 1/Å."""
        views = self.views
        # A tenth of the band is spare. A factor near 1 would save less than it costs.
        factor = min(0.45 / (limit * views.pixel_size), min(views.image_shape) / _FEWEST_PIXELS)
        if factor <= 1.25:
            return self
        intensities = self.means * (1 + spectra.resample(self.contrasts, factor)).clip(0)
        if self.ignored.any():
            intensities[spectra.resample_mask(self.ignored, factor)] = counts.IGNORED
        return FocalSeries(
            intensities, coarser_views(views, factor), 0.5 / (views.pixel_size * factor)
        )
