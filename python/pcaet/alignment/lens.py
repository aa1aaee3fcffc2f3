"""The defoci and the astigmatism that Thon rings show, and whether they overrule stated ones."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ..models.measurements import Measurements
from ..physics import counts, geometry
from ..physics.camera import Noise
from ..physics.series import TiltSeries
from ..runtime.communicator import Communicator
from . import polarity, spectra, thon
from .coarse import coarse_alignment
from .film import can_show_film
from .search import AS_STATED, Search
from .spectra import Array

# The images of the first fit, which only has to give the series' background and visibility.
_FIRST_FIT = 36
# With this many images, their best guesses give that background even if none is sure.
_MANY = 12
# What the weak-phase model may miss a defocus by, in periods of the rings: 0.2 rad of χ.
_MODEL_ERROR = 1 / 16
# With this many tilts, a specimen that lies off the tilt axis can be told from a wrong defocus.
_TILTS_FOR_DEPTH = 8
# Å: the pixels on which a film's depth is found. Finer ones take longer, and give the same.
_FILM_PIXEL = 0.8


@dataclass(frozen=True)
class Lens:
    """What the rings show. A value that they confirm, or cannot tell, is the stated one exactly.

    Attributes
    ----------
    defocus, determined
        ``[tilt, defocus]``: in Å, and whether the rings tell it.
    astigmatism
        As `thon.astigmatism`.
    mistake
        What is wrong with the sign or the order of the stated defoci, or `AS_STATED`.
    signed
        Whether the rings tell underfocus from overfocus.
    inverted
        Whether they do not, and the atoms' contrast speaks for the opposite sign.
    """

    defocus: Array
    determined: NDArray[np.bool_]
    astigmatism: complex
    mistake: str = AS_STATED
    signed: bool = False
    inverted: bool = False

    @property
    def mostly_determined(self) -> bool:
        """Whether at least half of the images show their defocus."""
        return bool(self.determined.mean() >= 0.5)


def estimate_lens(series: TiltSeries, noise: Noise | None) -> Lens:
    """Search and fit twice: the first fit gives the second search a sharper filter."""
    stated = thon.astigmatism(series.microscope)
    unknown = Lens(series.defocus, np.zeros(series.defocus.shape, bool), stated)
    measured = spectra.measure(series, noise)
    if measured is None:
        return unknown
    rings = thon.Rings(measured, series)
    seen = measured.samples.any(axis=(1, 2))

    search = Search(rings, series.defocus)
    found = search.best(stated, search.astigmatism(stated))
    used = np.flatnonzero(found.sure.ravel() & seen)
    if len(used) < _MANY <= seen.sum():
        used = np.flatnonzero(seen)
    if not used.size:
        return unknown
    used = used[np.linspace(0, len(used) - 1, min(len(used), _FIRST_FIT)).astype(int)]
    fit = thon.fit(rings, found.defocus.ravel(), found.astigmatism, used)

    found = Search(rings, series.defocus, fit).best(stated, fit.astigmatism)
    used = np.flatnonzero(found.sure.ravel() & seen)
    if not used.size:
        return unknown
    fit = thon.fit(rings, found.defocus.ravel(), found.astigmatism, used)

    offsets = fit.defocus.reshape(found.listed.shape) - found.listed
    errors = fit.error.reshape(offsets.shape)
    # A particle's neighbouring frequencies are not independent, so the error is up to twice this.
    tolerance = 6 * fit.astigmatism_error + _MODEL_ERROR * rings.period / 2
    astigmatism = fit.astigmatism if abs(fit.astigmatism - stated) > tolerance else stated
    microscope = thon.with_astigmatism(series.microscope, astigmatism)
    corrections, determined = _corrections(series, offsets, errors, rings.period)
    at_rings = replace(series, defocus=found.listed + corrections, microscope=microscope)
    if (by_film := _film_offsets(at_rings, noise)) is not None:
        offsets -= by_film[:, None]
        corrections, determined = _corrections(series, offsets, errors, rings.period)
    defocus = found.listed + corrections
    inverted = not found.signed and polarity.is_inverted(
        replace(series, defocus=defocus, microscope=microscope), measured.q[-1]
    )
    return Lens(defocus, determined, astigmatism, found.mistake, found.signed, inverted)


def _film_offsets(series: TiltSeries, noise: Noise | None) -> Array | None:
    """``[tilt]``: what a support film adds to the rings' defocus, if one fills the field."""
    if not can_show_film(geometry.stage_angles(series.tilt_angles)):
        return None
    level = counts.vacuum_level(series)
    return coarse_alignment(Measurements(series), Communicator(), _FILM_PIXEL).ring_offsets


def _too_large(squares: Array, freedom: int, deviations: float) -> bool:
    """Whether a sum of squared standard scores lies this many `deviations` above its mean."""
    return freedom > 0 and squares.sum() > freedom + max(
        freedom, deviations * math.sqrt(2 * freedom)
    )


def _corrections(
    series: TiltSeries, offsets: Array, errors: Array, period: float
) -> tuple[Array, NDArray[np.bool_]]:
    """``[tilt, defocus]``: what to add to the stated defoci, and the images that the rings tell.

    Nothing, if the stated values fit. Else one offset for each tilt, if the stated steps fit.
    Else each image's own. An image without a fit has an infinite error.
    """
    floor = _MODEL_ERROR * period
    fitted = np.isfinite(errors)
    tilts = np.asarray(fitted.any(axis=1))
    weights = 1 / (errors**2 + (floor / 4) ** 2)
    total = np.where(tilts, weights.sum(axis=1), 1.0)
    means = (weights * offsets).sum(axis=1) / total

    squares = (offsets - means[:, None]) ** 2 / (errors**2 + floor**2)
    freedoms = fitted.sum(axis=1) - 1
    # In a test of the whole series, no one value counts for more than three standard errors.
    all_uneven = _too_large(np.minimum(squares, 9), int(freedoms[tilts].sum()), 5)
    uneven = np.array(
        [all_uneven or _too_large(*row, 10) for row in zip(squares, freedoms, strict=True)]
    )

    spread = np.sqrt(1 / total + floor**2)
    moved = np.zeros(len(means), bool)
    moved[tilts] = _moved(series, tilts, means[tilts], spread[tilts], period)
    corrections = np.where(uneven[:, None], offsets * fitted, (means * moved)[:, None])
    return corrections, np.where(uneven[:, None], fitted, tilts[:, None])


def _moved(
    series: TiltSeries, tilts: NDArray[np.bool_], offsets: Array, errors: Array, period: float
) -> NDArray[np.bool_]:
    """Which of `tilts` have another defocus than the stated one, given their rings' `offsets`.

    Rings give the defocus at the specimen, not at the tilt axis. A particle off the axis adds
    ``z cos θ - x sin θ``, and a film under it ``z / cos θ``; neither is an error of the lens.
    """
    theta = np.radians(geometry.stage_angles(series.tilt_angles)[tilts, geometry.TILT])
    half_field = max(series.images.shape[2:]) * series.pixel_size / 2
    # The specimen's own phase moves all the offsets alike.
    common = _MODEL_ERROR * period
    residuals = [offsets - np.clip(np.median(offsets), -common, common)]
    if len(theta) >= _TILTS_FOR_DEPTH and np.ptp(theta) > 1:
        for depth in (np.cos(theta), 1 / np.maximum(np.abs(np.cos(theta)), 0.1)):
            design = np.column_stack([depth, np.sin(theta)])
            place = np.linalg.lstsq(design / errors[:, None], offsets / errors)[0]
            residuals.append(offsets - design @ place.clip(-half_field, half_field))
    scores = [np.minimum((residual / errors) ** 2, 9) for residual in residuals]
    best = int(np.argmin([score.sum() for score in scores]))
    if _too_large(scores[best], len(theta), 4):
        return np.ones(len(theta), bool)
    return np.asarray(np.abs(residuals[best]) > np.maximum(5 * errors, period / 2))
