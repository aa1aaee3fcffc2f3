"""The defoci and the astigmatism that Thon rings show, and whether they overrule stated ones."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..alignment import film
from ..alignment.coarse import CoarseAlignment, coarse_alignment
from ..alignment.trial import predicted
from ..models.measurements import Measurements
from ..models.views import Views
from ..physics import counts, geometry
from ..physics.detector import Detector
from ..physics.series import TiltSeries
from ..runtime import checks
from ..runtime.arrays import Flags, Floats
from ..runtime.communicator import Communicator
from . import periodograms, polarity, thon
from .search import STEPS, Search

# With fewer rings than this, a specimen's own structure factor may pass for them.
_FEW_RINGS = 3
# The part by which an offset must raise the correlation with left-out tilts. Strong scatterers gain
# up to a seventh from a little more underfocus than they had.
_LEAST_GAIN = 0.2
_WRONG_SIGN = (
    "the defoci have the wrong sign, as the atoms have the opposite contrast; positive is "
    "underfocus, in which they are dark; check their order too"
)


@dataclass(frozen=True)
class LensCalibration:
    """What the rings show.

    Attributes
    ----------
    series
        With their defoci and astigmatism. A value that they confirm, or cannot tell, is the stated
        one exactly.
    determined
        ``[tilt, defocus]``: whether the rings tell the defocus.
    mistake
        What was wrong with the sign or the order of the stated defoci.
    signed
        Whether the rings tell underfocus from overfocus.
    fault
        Why the series is not to be trusted, if the atoms' contrast shows a wrong sign.
    coarse
        The alignment, if it was made to look for a support film.
    """

    series: TiltSeries
    determined: Flags
    mistake: str | None = None
    signed: bool = False
    fault: str | None = None
    coarse: CoarseAlignment | None = None


def calibrate_lens(series: TiltSeries, seen: Detector | None) -> LensCalibration:
    """`seen` is from `camera.estimate_noise`. Warns only of a sign or an order that it corrects."""
    unknown = LensCalibration(series, np.zeros(series.defocus.shape, bool))
    if (measured := periodograms.measure(series, seen)) is None:
        return unknown
    rings = thon.Rings(measured, series)
    found = _from_rings(series, rings, seen) or unknown
    clear = found.determined.mean() > 0.5 or found.fault
    # A support film has rings of its own, and no volume predicts it well.
    on_film = found.coarse and found.coarse.ring_offsets is not None and not found.coarse.sheet
    settled = clear and (on_film or (found.series.defocus == series.defocus).all())
    few = np.abs(series.defocus).max() < _FEW_RINGS * rings.period
    tilts = geometry.stage_angles(series.tilt_angles)[:, geometry.TILT]
    if few and film.can_show_depth(tilts) and not settled:
        found = _cross_validated(unknown, found, rings.period / 3, seen)
    if found.mistake:
        checks.warn(
            f"the Thon rings fit the stated defoci only with {found.mistake}, which is used; "
            "positive is underfocus"
        )
    return found


def _from_rings(
    series: TiltSeries, rings: thon.Rings, seen: Detector | None
) -> LensCalibration | None:
    """Search and fit twice: the first fit gives the second search a sharper filter."""
    measured = rings.measured
    lit = measured.samples.any(axis=(1, 2)).reshape(series.defocus.shape)
    stated = thon.astigmatism(series.microscope)

    search = Search(rings, series.defocus)
    if (astigmatism := search.astigmatism(stated)) is None:
        return None
    found = search.best(astigmatism)
    # The best guesses of many images give the background even if none is sure. Those of a few
    # would only confirm themselves.
    some = lit & (found.sure | (lit.sum() >= counts.SAMPLED_TILTS))
    if not (images := np.flatnonzero(some)).size:
        return None
    kept = np.linspace(0, len(images) - 1, periodograms.SAMPLED).astype(int)
    some.flat[np.delete(images, kept)] = False
    fit = thon.fit(rings, found.defocus, found.astigmatism, some)
    found = Search(rings, series.defocus, fit).best(fit.astigmatism)
    if not (sure := lit & found.sure).any():
        return None
    fit = thon.fit(rings, found.defocus, found.astigmatism, sure)

    # A particle's neighbouring frequencies are not independent, so the error is up to twice this.
    if abs(fit.astigmatism - stated) > 6 * fit.astigmatism_error + rings.period / STEPS / 2:
        series = replace(
            series, microscope=thon.with_astigmatism(series.microscope, fit.astigmatism)
        )

    def corrected(depths: Floats | float) -> tuple[TiltSeries, Flags]:
        """With the defoci that the rings give, if they come from these `depths`."""
        offsets = fit.defocus - found.listed - depths
        corrections, determined = _corrections(series, offsets, fit.error, rings.period)
        typical = np.median(corrections[determined])
        # Rings hardly tell a defocus from its opposite. So where the other tilts agree, they take
        # no one tilt through the focus.
        mirrored = np.sum((found.listed + typical) * (found.listed + corrections), axis=1) < 0
        mirrored &= np.median(np.abs(corrections - typical)) < rings.period / 2
        for odd in (found.outliers, mirrored):
            corrections[odd], determined[odd] = typical, True
        return replace(series, defocus=found.listed + corrections), determined

    # A support film's depth adds to the defocus.
    may_have_film = film.can_show_film(geometry.stage_angles(series.tilt_angles))
    coarse = _coarse(corrected(0)[0], seen) if may_have_film else None
    depths = coarse and coarse.ring_offsets
    series, determined = corrected(0 if depths is None else depths[:, None])
    # A sheet may be a net, whose holes stand out more than its atoms.
    doubtful = not found.signed and not (coarse and coarse.sheet)
    fault = _WRONG_SIGN if doubtful and polarity.is_inverted(series, measured) else None
    return LensCalibration(series, determined, found.mistake, found.signed, fault, coarse)


def _coarse(series: TiltSeries, seen: Detector | None) -> CoarseAlignment:
    views = Views.of(series, seen or Detector(counts.vacuum_level(series), math.inf))
    return coarse_alignment(Measurements(series, views), Communicator())


def _cross_validated(
    stated: LensCalibration, of_rings: LensCalibration, step: float, seen: Detector | None
) -> LensCalibration:
    """The defoci that best predict left-out tilts: the rings', or the stated ones with an offset.

    The offset is found by climbing in `step`s.
    """

    def trial(series: TiltSeries) -> float:
        return predicted(_coarse(series, seen).apply(series), 1).correlation

    series = stated.series
    first = most = trial(series)
    for change in (-step, step):
        while (found := trial(moved := replace(series, defocus=series.defocus + change))) > most:
            series, most = moved, found
        if most > first:
            break
    best = LensCalibration(series, ~stated.determined)
    if most - first <= _LEAST_GAIN * abs(first):
        best, most = stated, first
    changed = (of_rings.series.defocus != stated.series.defocus).any()
    return of_rings if changed and trial(of_rings.series) > most else best


def _too_large(squares: Floats, freedom: int, deviations: float) -> bool:
    """Whether a sum of squared standard scores lies this many `deviations` above its mean."""
    return freedom > 0 and squares.sum() > freedom + max(
        freedom, deviations * math.sqrt(2 * freedom)
    )


def _corrections(
    series: TiltSeries, offsets: Floats, errors: Floats, period: float
) -> tuple[Floats, Flags]:
    """``[tilt, defocus]``: what to add to the stated defoci, and the images that the rings tell.

    Nothing, if the stated values fit. Else one offset for each tilt, if the stated steps fit.
    Else each image's own. An image without a fit has an infinite error.
    """
    floor = period / STEPS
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
        [[all_uneven or _too_large(*row, 10)] for row in zip(squares, freedoms, strict=True)]
    )

    spread = np.sqrt(1 / total + floor**2)
    means[tilts] *= _moved(series, tilts, means[tilts], spread[tilts], period)
    corrections = np.where(uneven, offsets * fitted, means[:, None])
    return corrections, np.where(uneven, fitted, tilts[:, None])


def _moved(
    series: TiltSeries, tilts: Flags, offsets: Floats, errors: Floats, period: float
) -> Flags:
    """Which of `tilts` have another defocus than the stated one, given their rings' `offsets`.

    Rings give the defocus at the specimen, not at the tilt axis. A particle off the axis adds
    ``z cos θ - x sin θ``, and a film under it ``z / cos θ``; neither is an error of the lens.
    """
    angles = geometry.stage_angles(series.tilt_angles)[tilts, geometry.TILT]
    theta = np.radians(angles)
    half_field = max(series.images.shape[2:]) * series.pixel_size / 2
    # The specimen's own phase moves all the offsets alike.
    common = period / STEPS
    residuals = [offsets - np.clip(np.median(offsets), -common, common)]
    if film.can_show_depth(angles):
        for depth in (np.cos(theta), 1 / np.maximum(np.abs(np.cos(theta)), 0.1)):
            design = np.column_stack([depth, np.sin(theta)])
            place = np.linalg.lstsq(design / errors[:, None], offsets / errors)[0]
            residuals.append(offsets - design @ place.clip(-half_field, half_field))
    scores = np.minimum((residuals / errors) ** 2, 9)
    best = scores.sum(axis=1).argmin()
    slipped = np.abs(residuals[best]) > np.maximum(5 * errors, period / 2)
    return np.asarray(slipped | _too_large(scores[best], len(theta), 4))
