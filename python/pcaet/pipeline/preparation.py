"""A series that is calibrated and resampled once, for all the stages of a run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..alignment.coarse import CoarseAlignment, coarse_alignment
from ..calibration.lens import calibrate_lens
from ..models.measurements import Measurements
from ..models.resampling import default_voxel_size, is_fine, resampled
from ..models.views import Views
from ..physics import counts, spectra
from ..physics.alignment import Alignment
from ..physics.camera import detector_of, estimate_noise, with_camera
from ..physics.detector import Detector
from ..physics.outliers import screened
from ..physics.series import TiltSeries, has_lens
from ..runtime import checks
from ..runtime.blas import one_blas_thread
from ..runtime.communicator import Communicator


@dataclass(frozen=True, eq=False)
class Prepared:
    """A series as it was `stated`, and the same images with their noise `calibrated`.

    Attributes
    ----------
    voxel_size
        In Å, of `series`. None is the coarsest that the images allow.
    seen
        The detector that the noise has shown, if it was measured.
    first_alignment
        The coarse alignment, if the calibration has made it.
    origin
        What it was before a stage aligned it.
    """

    stated: TiltSeries
    calibrated: TiltSeries
    voxel_size: float | None
    seen: Detector | None = None
    first_alignment: CoarseAlignment | None = None
    origin: TiltSeries | None = None

    @cached_property
    def series(self) -> TiltSeries:
        """Calibrated and resampled."""
        size = self.voxel_size or default_voxel_size(self.calibrated, self.seen)
        return resampled(self.calibrated, size)

    @cached_property
    def detector(self) -> Detector:
        """Of `series`, if it has a lens."""
        return detector_of(self.series)

    @one_blas_thread()
    def coarse(self, ranks: Communicator) -> CoarseAlignment:
        """The alignment that needs no model."""
        return self.first_alignment or coarse_alignment(Measurements(self.series), ranks)

    def aligned(self, alignment: Alignment) -> Prepared:
        """With the views that a stage has found."""
        stated, calibrated = map(alignment.apply, (self.stated, self.calibrated))
        return Prepared(stated, calibrated, self.voxel_size, self.seen, origin=self.calibrated)

    def within(self, thickness: float) -> Prepared:
        """Without the pixels that see a sheet of this `thickness` only beyond the untilted field.

        Too few tilts see that part to find its atoms, so a fit would explain it with false ones.
        """
        series = self.calibrated
        views = Views.of(series)
        y, x = (spectra.centred(size) * views.pixel_size for size in views.image_shape)
        tilt, _, roll = np.radians(views.angles).T[..., None, None, None]
        shift_x, shift_y = np.moveaxis(views.shifts, 2, 0)[..., None, None]
        across = (x - shift_x) * np.cos(roll) + (y[:, None] - shift_y) * np.sin(roll)
        mask = np.abs(across) > x[-1] * np.cos(tilt) + thickness / 2 * np.abs(np.sin(tilt))
        mask |= [counts.masked(series, each) for each in range(len(mask))]
        return replace(self, calibrated=replace(series, mask=mask))


@one_blas_thread()
def prepare(
    series: TiltSeries,
    *,
    camera: bool | None = False,
    lens: bool = False,
    voxel_size: float | None = None,
    ranks: Communicator | None = None,
) -> Prepared:
    """Calibrate the `camera` unless its gain is stated, and the `lens`, if the series has them.

    If `camera` is None, it is calibrated unless the images have the counts of a stated dose.
    """
    if voxel_size is not None:
        voxel_size = checks.number("voxel_size", voxel_size, above=0)
    series = screened(series, ranks)
    if not has_lens(series.contrast):
        return Prepared(series, series, voxel_size)
    vacuum = counts.vacuum_level(series)  # which refuses images that are not counts
    if camera is None:
        camera = not 0.5 < (series.dose_per_image or 0) * series.pixel_size**2 / vacuum < 2
    camera = camera and series.microscope.gain is None
    needed = camera or lens or (voxel_size is None and is_fine(series))
    seen = estimate_noise(series) if needed else None
    calibrated = with_camera(series, seen) if camera and seen else series
    if not (calibrated.microscope.gain or calibrated.dose_per_image):
        gain = detector_of(calibrated, seen).gain
        calibrated = replace(calibrated, microscope=replace(calibrated.microscope, gain=gain))
    if not lens:
        return Prepared(series, calibrated, voxel_size, seen)
    found = calibrate_lens(calibrated, seen)
    return Prepared(series, found.series, voxel_size, seen, found.coarse)
