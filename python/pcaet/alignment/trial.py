"""Cross-validation: how well a quick reconstruction predicts the tilts that were left out of it.

A fit to the same tilts would always favour the choice with more freedom.
"""

import math
from typing import NamedTuple

import numpy as np

from ..models.measurements import Measurements
from ..models.region import checked_region, slab_shape
from ..physics.geometry import TILT
from ..physics.series import TiltSeries
from ..physics.spectra import Correlator
from ..runtime import devices
from ..runtime.blas import one_blas_thread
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


@one_blas_thread()
def predicted(series: TiltSeries, threads: int | None = None, thickness: float = 0) -> Prediction:
    """Of a series of three tilts or more, from the default cylinder or a slab of `thickness` Å."""
    measurements, ranks = Measurements(series), Communicator()
    factor = max(max(series.images.shape[2:]) / LARGEST, _PIXEL / series.pixel_size, 1)
    contrasts, views = reduced(measurements, measurements.views, factor, ranks)
    shape = slab_shape(views, thickness) if thickness else None
    region = checked_region(views, shape, None, ranks)
    images = list(map(measurements.from_contrast, contrasts))
    loss = VoxelLoss(
        devices.for_device("cpu", threads), region.grid(views, None), images.__getitem__
    )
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
        pair = np.array([contrasts[tilt], loss.model.intensities(tilt)])
        pair -= pair.mean(axis=(2, 3), keepdims=True)
        correlations.append(np.vdot(*pair) / (math.prod(map(np.linalg.norm, pair)) + 1e-30))
        measured, predicted = correlator.spectra(pair)
        offsets += [np.hypot(*correlator.peak(p).shift) for p in measured * predicted.conj()]
    return Prediction(
        float(np.mean(correlations)),
        float(np.std(correlations)) / math.sqrt(len(left_out)),
        float(np.quantile(offsets, 0.25)) / views.pixel_size,
    )
