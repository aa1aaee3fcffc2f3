"""Faults of a series that the images can confirm, with no atoms.

Each is undone in turn. It is confirmed if left-out tilts are then predicted better.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..alignment.reduction import reduced
from ..alignment.trial import Prediction, predicted
from ..models.measurements import Measurements
from ..models.views import Views
from ..physics import geometry, scattering, units
from ..physics.alignment import Alignment
from ..physics.series import TiltSeries, has_lens
from ..refinement.information import Information
from ..runtime.arrays import Flags, Indices
from ..runtime.communicator import Communicator
from .preparation import Prepared

# Standard deviations by which an atom must stand out of the noise for tracing to find most.
_VISIBLE = 6.0
_CHANCE = 0.05  # a correlation that small images of pure noise reach
_STAGE_ERROR = 2.5  # degrees rms, which is twice what a poor stage has
#: The cause and the cure of a fit that noise has spoilt.
TOO_LITTLE_DOSE = "the dose is too low to show single atoms; `pcaet plan` gives what they need"
#: Those of an alignment that `has_wandered`.
UNALIGNED = (
    "the images could not be aligned, as the fitted tilts scatter by degrees; align them with "
    "another program, or raise the dose or the defocus"
)


def confirmed_fault(series: TiltSeries, threads: int) -> str | None:
    """The fault whose cure most improves the prediction, if by over three standard errors."""
    tilts = geometry.stage_angles(series.tilt_angles)[:, geometry.TILT]
    if units.look_like_radians(tilts):
        return "the tilt angles look like radians; give them in degrees"
    if len(tilts) < 3 or not np.ptp(tilts):
        return "the tilts are too few or too alike to show depth; check the angles"
    stated = predicted(series, threads)
    cures = _cures(series, np.argsort(tilts))
    gains = {cause: _gain(stated, predicted(cured, threads)) for cause, cured in cures}
    return max(gains, key=gains.__getitem__) if max(gains.values()) > 0 else None


def _gain(stated: Prediction, trial: Prediction) -> float:
    return trial.correlation - stated.correlation - max(3 * trial.error, 3 * stated.error, _CHANCE)


def _cures(series: TiltSeries, by_tilt: Indices) -> Iterator[tuple[str, TiltSeries]]:
    from scipy.cluster import hierarchy

    if has_lens(series.contrast):
        cause = "the defoci have the wrong sign; positive is underfocus"
        yield cause, replace(series, defocus=-series.defocus)
    else:
        cause = "the contrast is inverted, as in bright field; make the atoms brighter than vacuum"
        yield cause, replace(series, images=-np.asarray(series.images, np.float32))
    # Seriation: the order in which each image is most like the next.
    series = replace(series, shifts=None)
    measurements = Measurements(series)
    views = measurements.views
    images = reduced(measurements, views, max(1 / views.pixel_size, 1), Communicator())[0]
    rows = images.reshape(len(images), -1)
    rows = rows - rows.mean(axis=1, keepdims=True)
    chain = hierarchy.leaves_list(hierarchy.linkage(rows, optimal_ordering=True))
    angles = series.tilt_angles[by_tilt[np.argsort(chain)]]
    cause = "the images are not in the order of the tilt angles; list the angles as they were taken"
    yield cause, replace(series, tilt_angles=angles)


def has_wandered(series: TiltSeries, alignment: Alignment) -> bool:
    """Whether the fitted tilts scatter about the stated ones by more than a stage errs.

    An image that has locked onto the wrong lattice planes gets a wrong tilt to match them. A linear
    trend, from a steady turn of the specimen or a wrong tilt step, is taken off first.
    """
    stated = geometry.stage_angles(series.tilt_angles)[:, geometry.TILT]
    trends = np.column_stack([np.vander(stated, 2), np.arange(len(stated))])
    errors = alignment.angles[:, geometry.TILT] - stated
    return bool(np.std(errors - trends @ np.linalg.lstsq(trends, errors)[0]) > _STAGE_ERROR)


def is_hopeless(prepared: Prepared, numbers: list[int]) -> bool:
    """Whether even a perfect model could show no atom of these species."""
    return has_lens(prepared.series.contrast) and bool(hidden(prepared, numbers, 1 / 2).all())


def hidden(prepared: Prepared, numbers: list[int], part: float = 1.0) -> Flags:
    """``[species]``: whether an atom has under this `part` of the contrast that tracing needs.

    Projections have no absolute scale, so there any may be hidden.
    """
    if not has_lens(prepared.series.contrast):
        return np.ones(len(numbers), bool)
    views = Views.of(prepared.series, prepared.detector)
    basis = scattering.basis(views.pixel_size / 2)
    kinds = basis.coefficients(np.array(numbers), np.full(len(numbers), scattering.THERMAL_SIGMA))
    curvatures = Information(views, views.detector.electrons, basis).of_change(kinds[0])
    return curvatures < (part * _VISIBLE) ** 2
