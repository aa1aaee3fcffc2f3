"""What a run finds out from the images before it starts, unless it is told."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..alignment.film import can_show_depth, can_show_film
from ..alignment.trial import predicted
from ..physics.geometry import TILT, stage_angles
from ..physics.series import TiltSeries, has_lens
from ..runtime.communicator import Communicator
from ..runtime.mpi import on_first_rank
from .diagnosis import is_hopeless
from .preparation import Prepared, prepare

# Reduced pixels. Images that are right lie under 0.2 from their predictions. The atoms find any
# drift that this misses, but only after a whole fit.
_DRIFT = 0.25
# The thicknesses that are compared, as parts of the field's width.
_THICKNESSES = 0.5 ** np.arange(4)
# In projections a film is noise, unless its atoms could pass for the specimen's: up to calcium.
_LIGHT = 20


class Survey(NamedTuple):
    """Whether a series is to be aligned, and whether its specimen rests on a film.

    If the specimen is a sheet that fills the field, it lies within `thickness` Å.
    """

    prepared: Prepared
    align: bool
    on_film: bool = False
    thickness: float | None = None

    def __str__(self) -> str:
        specimen = "a specimen on a film" if self.on_film else "no film"
        if self.thickness:
            specimen = f"a sheet that fills the field, within {self.thickness:g} Å"
        return f"{specimen}; the images are {'aligned' if self.align else 'taken as stated'}"


def survey(
    series: TiltSeries,
    align: bool | None,
    threads: int | None,
    numbers: Any = None,
    comm: Any = None,
) -> Survey:
    """With `align` None, the series is to be aligned if left-out tilts show it to have drifted.

    Nothing is sought where the dose cannot show any of the species with these atomic `numbers`.
    """
    prepared = prepare(series, camera=align, lens=bool(align))
    if numbers and is_hopeless(prepared, numbers):
        return Survey(prepared, bool(align))
    calibrated, angles = prepared.calibrated, stage_angles(series.tilt_angles)
    testable = align is None and can_show_depth(angles[:, TILT])
    if testable and on_first_rank(comm, lambda: predicted(calibrated, threads)).offset > _DRIFT:
        return survey(series, True, threads, numbers, comm)
    if not can_show_film(angles):
        return Survey(prepared, bool(align))
    coarse = prepared.coarse(Communicator())
    prepared = replace(prepared, first_alignment=coarse)
    if align:
        calibrated = coarse.apply(calibrated)

    def correlation(thickness: float) -> float:
        return on_first_rank(comm, lambda: predicted(calibrated, threads, thickness)).correlation

    choices = _THICKNESSES * series.images.shape[3] * series.pixel_size
    if not coarse.sheet:
        on_film = coarse.ring_offsets is not None or _has_bright_film(prepared.series, numbers)
        # Projections of a sheet of islands are uneven, but are predicted better with room beside
        # the default cylinder. So are images that are still to be aligned.
        comparable = not (on_film or align or has_lens(series.contrast))
        if not comparable or correlation(choices[0]) <= correlation(0):
            return Survey(prepared, bool(align), on_film)
    best = max(choices, key=correlation)
    # The slab that predicts best cuts off the specimen's faces, so the next one is taken.
    return Survey(prepared, bool(align), thickness=round(2 * best))


def _has_bright_film(series: TiltSeries, numbers: list[int] | None) -> bool:
    """Whether projections of light atoms have a background that follows the path, 1 / cos θ."""
    from scipy.ndimage import gaussian_filter

    if has_lens(series.contrast) or not numbers or min(numbers) > _LIGHT:
        return False
    paths = 1 / np.cos(np.radians(stage_angles(series.tilt_angles)[:, TILT]))
    # Smoothing shows a level of less than one count.
    images = (series.images[tilt][0].astype(float) for tilt in range(len(paths)))
    levels = [np.quantile(gaussian_filter(image, 2), 0.25) for image in images]
    return bool(np.ptp(levels) and np.corrcoef(paths, levels)[0, 1] > 0.8)
