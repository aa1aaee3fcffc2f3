from __future__ import annotations

from typing import Any

from ..alignment.calibration import calibrate_camera, calibrate_lens
from ..models.resampling import default_voxel_size, resampled
from ..physics.series import TiltSeries, has_lens
from ..runtime import checks


class Prepared:
    stated: TiltSeries
    series: TiltSeries
    at: Any


def prepare(series: TiltSeries, *, camera: bool, lens: bool, voxel_size: float | None) -> Prepared:
    if has_lens(series.contrast) and camera:
        series = calibrate_lens(calibrate_camera(series))
    size = default_voxel_size(series) if voxel_size is None else voxel_size
    prepared = Prepared()
    prepared.series = resampled(series, checks.number("voxel_size", size, above=0))
    return prepared
