"""A first alignment to a known specimen, by correlating the images with their predictions."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..models.measurements import Measurements
from ..models.views import Views
from ..physics.counts import Exposure
from ..physics.geometry import Floats
from ..physics.series import TiltSeries
from ..runtime.communicator import Communicator
from .coarse import coarse_views
from .correlation import Correlator, offsets
from .unknowns import Unknowns

# An image is moved if it agrees with its prediction less than this part as well as it could. The
# gradients measure smaller offsets better. An earlier alignment is trusted further than the model.
_UNALIGNED = 0.9
_ALIGNED = 0.3
# Å. Gradients cannot bring an image back from farther, where it has locked onto the wrong atoms.
_LATTICE_STEP = 1.0

#: Gives the intensities ``[defocus, y, x]`` of a tilt.
Predictor = Callable[[int], NDArray[np.float32]]


def first_corrections(
    series: TiltSeries,
    exposure: Exposure,
    unknowns: Unknowns,
    predictor_for: Callable[[Views], Predictor],
) -> Floats:
    """Corrections from which gradients can take over."""
    corrections = np.zeros(unknowns.size)
    images, angles, _ = unknowns.split(corrections)
    if series.shifts is None:  # never aligned, so the axis may be off too
        angles[:] = np.radians(
            coarse_views(Measurements(series), Communicator()).angles - unknowns.start.angles
        )
    views = unknowns.views(corrections)
    predict = predictor_for(views)
    correlator = Correlator(views.image_shape, views.pixel_size)
    for tilt, row in enumerate(images):
        predicted = predict(tilt)
        predicted -= predicted.mean(axis=(1, 2), keepdims=True)
        found, agreement = offsets(exposure.contrast(series, tilt), predicted, correlator)
        near = np.linalg.norm(found, axis=1) < _LATTICE_STEP
        astray = agreement < np.where(near & (series.shifts is not None), _ALIGNED, _UNALIGNED)
        row[astray, :2] = found[astray]
    return corrections
