"""What a stage does to a series before it fits it, and what it says if the fit then fails."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..alignment.calibration import calibrate_camera, calibrate_lens
from ..io.checkpoint import Checkpoint
from ..models.resampling import default_voxel_size, resampled
from ..physics.geometry import Floats
from ..physics.series import PHASE, TiltSeries
from ..runtime import checks


def prepared(
    series: TiltSeries,
    saved: Checkpoint,
    *,
    camera: bool,
    lens: bool,
    voxel_size: float | None = None,
) -> tuple[TiltSeries, dict[str, Any]]:
    """The series calibrated and resampled, and the entries that say so in a checkpoint's identity.

    A checkpoint goes on as it began: one that lacks these entries had neither step.
    """
    before = saved.saved_identity()
    identity: dict[str, Any] = {}
    if (
        series.contrast == PHASE
        and (camera or lens)
        and (not saved.found or "calibrated" in before)
    ):
        series = calibrate_camera(series) if camera else series
        series = calibrate_lens(series) if lens else series
        identity["calibrated"] = True
    if voxel_size is None:
        voxel_size = (
            before.get("voxel_size", series.pixel_size)
            if saved.found
            else default_voxel_size(series)
        )
    coarse = resampled(series, checks.number("voxel_size", voxel_size, above=0))
    if coarse is not series or "voxel_size" in before:
        identity["voxel_size"] = coarse.pixel_size
    return coarse, identity


def likely_cause(aligned: bool, misfit: Floats) -> str:
    """What to check first, from each image's χ² per pixel."""
    seen = misfit[misfit > 0]
    if not aligned:
        return (
            "most often the defoci, the shifts or the camera are not as stated, which "
            f"{checks.option('align')} finds; otherwise check the species and the optics"
        )
    if seen.size and np.quantile(seen, 0.25) - 1 < 0.2 * (seen.mean() - 1):
        return (
            "some images fit and others do not, so look at the worst; exclude them if they are "
            "spoilt, and else check the defoci, which are in Å"
        )
    return (
        "all the images misfit alike, so check the unit and the sign of the defoci, the pixel "
        "size, the energy and the species, and whether a film is in the field"
    )
