"""A series' images in the form that its imaging mode takes."""

import numpy as np

from ..physics import counts
from ..physics.series import TiltSeries
from ..runtime.arrays import Floats, Images
from ..runtime.communicator import Communicator
from .modes import mode_of
from .views import Views


class Measurements:
    """The images of a series, read a tilt at a time, and its `views`. See `Imaging`."""

    def __init__(self, series: TiltSeries, views: Views | None = None) -> None:
        self.series = series
        self.mode = mode_of(series)
        self.views = views or self.mode.views_of(series)

    def read(self, tilt: int) -> Images:
        return self.mode.read(self.series, self.views, tilt)

    def contrast(self, tilt: int) -> Images:
        return self.mode.contrast(self.series, self.views, tilt)

    def from_contrast(self, contrast: Images) -> Images:
        """An image with no contrast is ignored."""
        seen = contrast.any(axis=(1, 2), keepdims=True)
        return np.where(seen, self.mode.from_contrast(contrast), np.float32(self.mode.ignored))

    def gains(self, ranks: Communicator) -> Floats:
        """``[tilt, frame]``: the images' relative brightness, from which an alignment starts.

        Unless it is declared, that is each image's mean. One that is ignored keeps a gain of 1.
        """
        if self.series.vacuum is not None or "gain" not in self.mode.alignable:
            return self.views.gains
        means = np.zeros(self.series.defocus.shape)
        for tilt in range(ranks.rank, len(means), ranks.size):
            images = self.views.detector.intensities(self.series, tilt)
            means[tilt] = counts.means(images, images < 0).ravel()
        means = ranks.allreduce(means)
        return np.where(means > 0, means, 1)
