"""The most probable wave of one focal series, by L-BFGS, and each image's settings with it."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..models.sensitivity import LOG_GAIN
from ..models.views import Views
from ..physics import counts, spectra
from ..physics.alignment import outliers
from ..physics.detector import Detector
from ..runtime.arrays import Flags, Floats
from ..runtime.backend import Backend
from ..solver import lbfgs
from .images import FocalSeries
from .linear import WaveBasis
from .registration import anchored, register, rematch
from .wave import FreeWave, Settings, Wave

_MOST_STEPS = 150
# The fit ends once three steps together lower the loss by less than this part of it. Images without
# noise are taken to have a third of that part of their contrast's power as noise.
_TOLERANCE = 3e-3
# How far the stated noise may be off. An excess beyond that counts as a failure of the fit, and a
# residual that is lower by that twice over shows that the noise was overrated.
_NOISE_ERROR = 0.3
# Stated settings stay unless they leave this many times the error of fitted ones. Right ones leave
# up to 1.02, and a drift of 0.3 Å in faint images 1.09.
_BETTER = 1.03


class Fit(NamedTuple):
    """How one tilt's images were taken, and how well its wave fits them.

    `misfit` is each image's χ² per pixel. The settings of the `free` images were fitted, and the
    `unmatched` ones fit no other. `error` is the variance of a pixel about the true model, going by
    the residual, and `unexplained` the part of the signal's power that the wave misses.
    """

    settings: Settings
    misfit: Floats
    free: Flags
    unmatched: Flags
    error: float
    unexplained: float
    settled: bool


class _Point(NamedTuple):
    values: lbfgs.Vector
    objective: float
    gradient: lbfgs.Vector
    wave: Wave
    settings: Settings


def recover(
    backend: Backend,
    given: FocalSeries,
    stated: Settings,
    rings: Floats,
    align: bool | None,
    tick: Callable[[], object],
) -> tuple[Wave, float, Fit]:
    """The wave of `given` in its own pixels, the counts for each electron, and the fit.

    Unless `align` is False the images are registered, helped by the defoci that Thon `rings` show.
    But the `stated` settings stay if they fit as well. The counts are as given, unless the residual
    is far below that noise. Each step calls `tick`.
    """
    half, whole = given.limits()
    series = given.reduced(whole)
    seen = series.seen

    def fitted(settings: Settings, free: Flags) -> tuple[FreeWave, Fit]:
        if align or free.any():
            settings = anchored(settings, stated, rings, free if free.any() else seen)
        specimen = FreeWave(backend, series, settings)
        return specimen, _fit_wave(specimen, settings, free, tick)

    def aligned(settings: Settings, matched: Flags) -> tuple[FreeWave, Fit]:
        """Images that do not fit are left out, and then sought with the full model."""
        specimen, fit = fitted(settings, matched)
        poor = matched & outliers(fit.misfit)
        matched = matched & ~poor
        doubted = np.flatnonzero(seen & ~matched).tolist()
        if not 0 < 2 * len(doubted) < seen.sum():
            return specimen, fit
        if poor.any():
            specimen, fit = fitted(fit.settings, matched)
        for image in doubted:
            if (found := rematch(specimen, fit.settings, image)) is not None:
                fit.settings[image], matched[image] = found, True
        return fitted(fit.settings, matched) if matched[doubted].any() else (specimen, fit)

    held = np.zeros_like(seen)  # No image is free.
    if align is False:
        specimen, fit = fitted(stated, held)
    else:
        settings, matched, certain = register(series, stated, rings, half)
        specimen, fit = aligned(settings, matched)
        # A lattice matches at many places, so the stated ones are tried too: free, and then held.
        rivals = [seen, held] if not certain else [] if align else [held]
        for rival in map(partial(fitted, stated), rivals):
            if rival[1].error < _BETTER * fit.error:
                specimen, fit = rival

    detector = series.views.detector
    gain = given.views.detector.gain
    # A specimen that fills the field makes the noise look too high, so the residual takes its
    # place. Below 1e-12 that is only the rounding of single precision.
    if 1e-12 < fit.error < (1 - _NOISE_ERROR) ** 2 * detector.variance:
        gain *= fit.error * detector.electrons
        series.views = replace(series.views, detector=Detector(detector.vacuum, 1 / fit.error))
        specimen, fit = fitted(fit.settings, fit.free)
    if align is not False and not matched.any() and seen.sum() < 3:  # Any two images fit.
        fit = fit._replace(unmatched=seen)
    return _in_frame(specimen, given.views), gain, fit


def _fit_wave(specimen: FreeWave, start: Settings, free: Flags, tick: Callable[[], object]) -> Fit:
    """Fit the wave to the images that are `free`, and their settings. The specimen keeps it.

    If none is free, all are used as they are.
    """
    series = specimen.series
    noise = series.views.detector.variance
    aligning = bool(free.any())
    used = free if aligning else series.seen
    # An image that is not used gets a gain of 0, and so gives no gradient.
    unlit = np.zeros_like(start)
    unlit[~used, LOG_GAIN] = -np.inf
    empty, by_wave = specimen.evaluate(np.ones(specimen.shape, np.complex64), start + unlit)
    basis = WaveBasis(specimen, by_wave)
    # Newton's step from the plane wave, which is the linear Wiener estimate.
    values = {"wave": -basis.gradient(by_wave)}
    if aligning:
        specimen.evaluate(basis.wave(basis.parts(values["wave"])), start + unlit, True)
        scales = specimen.sensitivity()[1][free].mean(axis=0) ** -0.5
        # Corrections have no mean, as the wave could make up for one.
        relative = np.diag(free) - np.outer(free, free) / free.sum()
        values["settings"] = np.zeros_like(start)

    def evaluate(values: lbfgs.Vector) -> _Point:
        settings = start + scales * (relative @ values["settings"]) if aligning else start
        parts = basis.parts(values["wave"])
        wave = basis.wave(parts)
        losses, by_wave = specimen.evaluate(wave, settings + unlit, aligning)
        gradient = {"wave": basis.gradient(by_wave, parts)}
        if aligning:
            gradient["settings"] = scales * (relative @ specimen.sensitivity()[0])
        return _Point(values, losses[used].sum() + basis.penalty(parts), gradient, wave, settings)

    def move(step: lbfgs.Vector) -> _Point:
        return evaluate({name: point.values[name] + step[name] for name in step})

    point = evaluate(values)
    memory: list[lbfgs.Secant] = []
    falls = [np.inf] * 3
    for _ in range(_MOST_STEPS):
        # Each secant pair is as large as two waves, and in this basis a few of them are enough.
        point, memory, fall = lbfgs.step(point, memory, move, pairs=5)
        tick()
        falls = [*falls[1:], fall]
        if settled := sum(falls) <= _TOLERANCE * (point.objective + empty @ used * _TOLERANCE / 3):
            break

    # The variance of an amplitude is a quarter of that of the intensity.
    squares = 4 * specimen.evaluate(point.wave, point.settings)[0]
    pixels = np.count_nonzero(~series.ignored, axis=(1, 2))
    # A fit with p unknowns to n values takes up p/n of any error, which is put back. Two images
    # without noise are fitted exactly, and leave nothing to scale up.
    count = pixels @ used
    error = float(squares @ used / max(count - basis.freedom, count / 10))
    misfit = squares / (noise * np.maximum(pixels, 1))
    contrast = np.mean((series.means * series.contrasts)[used] ** 2, where=~series.ignored[used])
    missed = (error - (1 + _NOISE_ERROR) * noise) / max(contrast - noise, noise / 10)
    unmatched = series.seen & ~used
    return Fit(point.settings, misfit, free, unmatched, error, np.clip(missed, 0, 1), bool(settled))


def _in_frame(specimen: FreeWave, views: Views) -> Wave:
    """The middle of the periodic wave in the images' own pixels, with zero phase at its rim."""
    scale = views.pixel_size / specimen.views.pixel_size

    def series_terms(pixels: int, samples: int) -> Wave:
        places = spectra.centred(pixels) * scale + (samples - 1) / 2
        return np.exp(2j * np.pi * np.outer(places, np.fft.fftfreq(samples))).astype(np.complex64)

    rows, columns = map(series_terms, views.image_shape, specimen.shape)
    wave = rows @ np.fft.fft2(specimen.wave, norm="forward") @ columns.T
    return np.asarray(wave * np.exp(-1j * np.angle(wave[counts.rim(wave.shape)].sum())), "F")
