"""What a run finds out from the images before it starts, unless it is told."""

from __future__ import annotations

from ..alignment.trial import Prediction, Trial
from ..models.measurements import Measurements
from ..physics.series import TiltSeries
from ..runtime import devices
from ..runtime.blas import one_blas_thread


@one_blas_thread()
def predicted(series: TiltSeries, threads: int | None = None) -> Prediction:
    """How well a series of three tilts or more predicts those that are left out, as it stands."""
    return Trial(devices.for_device("cpu", threads), Measurements(series)).predict()
