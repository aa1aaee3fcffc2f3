"""Cross-validation: how well a quick reconstruction predicts the tilts that were left out of it.

A fit to the same tilts would always favour the choice with more freedom.
"""

import math
from typing import NamedTuple

import numpy as np

from ..models.measurements import Measurements
from ..models.region import checked_region, slab_shape
from ..physics.geometry import TILT
from ..physics.spectra import Correlator
from ..runtime.backend import Backend
from ..runtime.communicator import Communicator
from ..solver.descent import Descent, Method, Monitor
from ..solver.loss import VoxelLoss
from .reduction import LARGEST, reduced

# Å. Such pixels still show the distances between atoms, and a volume of them is quick.
_PIXEL = 0.8
# Enough for positivity to tell a specimen from its negative.
_ITERATIONS = 3
_EVERY = 4  # of so many tilts, one is left out


class Prediction(NamedTuple):
    """Of the left-out tilts.

    Attributes
    ----------
    correlation, error
        The mean correlation of their images with the predicted ones, and its standard error.
    offset
        The lower quartile of how far the images lie from their predictions, in reduced pixels.
        Drift moves them all, while a film spoils only the steep ones.
    """

    correlation: float
    error: float
    offset: float


class Trial:
    """A series on reduced images, on which shapes of the volume can be compared."""

    def __init__(self, backend: Backend, measurements: Measurements) -> None:
        self._backend, self._measurements = backend, measurements
        views = measurements.views
        factor = max(max(views.image_shape) / LARGEST, _PIXEL / views.pixel_size, 1)
        self._contrasts, self._views = reduced(measurements, views, factor, Communicator())

    def predict(self, thickness: float | None = None) -> Prediction:
        """From the default cylinder, or a slab of this `thickness`. It takes three tilts."""
        views = self._views
        shape = thickness and slab_shape(views, thickness)
        region = checked_region(views, shape or None, "box" if shape else None, Communicator())
        images = list(map(self._measurements.from_contrast, self._contrasts))
        loss = VoxelLoss(self._backend, region.grid(views, None), images.__getitem__)
        left_out = np.argsort(views.angles[:, TILT], kind="stable")[1:-1:_EVERY].tolist()
        loss.order = [tilt for tilt in loss.order if tilt not in left_out]
        # A whole step would fit the noise of the last few tilts.
        descent = Descent(loss, Method(step=loss.default_step / 2))
        for _ in range(_ITERATIONS):
            descent.iterate(Monitor())

        loss.model.load(descent.estimate)
        correlator = Correlator(views.image_shape, views.pixel_size)
        correlations, offsets = [], []
        for tilt in left_out:
            pair = np.array([self._contrasts[tilt], loss.model.intensities(tilt)])
            pair -= pair.mean(axis=(2, 3), keepdims=True)
            correlations.append(np.vdot(*pair) / (math.prod(map(np.linalg.norm, pair)) + 1e-30))
            measured, predicted = correlator.spectra(pair)
            offsets += [np.hypot(*correlator.peak(p).shift) for p in measured * predicted.conj()]
        return Prediction(
            float(np.mean(correlations)),
            float(np.std(correlations)) / math.sqrt(len(left_out)),
            float(np.quantile(offsets, 0.25)) / views.pixel_size,
        )
