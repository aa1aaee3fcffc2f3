"""From one tilt's images to its wave: reduce, register, fit, and judge the fit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..models.views import Views
from ..physics import counts, spectra
from ..physics.alignment import outliers
from ..physics.detector import Detector
from ..physics.geometry import Floats
from ..runtime.backend import Backend
from .fit import Fit, Flags, fit_wave
from .images import FocalSeries
from .registration import centred, register, rematch
from .wave import FreeWave, Settings, Wave

# How far the stated noise may be off before its excess counts as a failure of the fit.
_NOISE_ERROR = 0.3
# The noise was overrated if the residual shows less than this part of it.
_OVERRATED = 0.5


class Recovery(NamedTuple):
    """How one tilt's images were taken, and how well its wave fits them.

    `misfit` is each image's χ² per pixel. An image is `unmatched` if it could not be registered.
    `unexplained` is the part of the signal's power that the wave misses, and `gain` the counts for
    each electron: as given, unless the residual is far below that noise.
    """

    settings: Settings
    misfit: Floats
    unmatched: Flags
    gain: float
    unexplained: float
    settled: bool


def recover(
    backend: Backend,
    given: FocalSeries,
    stated: Settings,
    rings: Floats | None,
    tick: Callable[[], object],
) -> tuple[Wave, Recovery]:
    """The wave of `given`, in its own pixels.

    With `rings`, the defoci that Thon rings show, the `stated` settings are only a start.
    """
    half, whole = given.limits()
    series = given.reduced(whole)
    seen = series.seen
    settings, matched = stated, np.zeros_like(seen)
    if rings is not None:
        settings, matched = register(series, stated, rings, half)

    def fitted(settings: Settings) -> tuple[FreeWave, Fit]:
        # If no two images match, there is nothing better than to take them as stated.
        used = matched if matched.any() else seen
        if rings is not None and matched.any():
            settings = centred(settings, stated, rings, matched)
        specimen = FreeWave(backend, series, settings)
        return specimen, fit_wave(specimen, settings, used, matched, tick)

    specimen, fit = fitted(settings)
    poor = matched & outliers(fit.misfit)
    doubted = np.flatnonzero(seen & ~matched | poor).tolist()
    if 0 < 2 * len(doubted) < seen.sum():
        if poor.any():
            matched &= ~poor
            specimen, fit = fitted(fit.settings)
        for image in doubted:
            if (found := rematch(specimen, fit.settings, image)) is not None:
                fit.settings[image], matched[image] = found, True
        if matched[doubted].any():
            _, fit = fitted(fit.settings)

    used = matched if matched.any() else seen
    detector = series.views.detector
    gain = given.views.detector.gain
    # A specimen that fills the field hides the noise, which is then overrated; the residual is not.
    # The least is the rounding of single precision.
    if 1e-12 < fit.error < _OVERRATED * detector.variance:
        gain *= fit.error * detector.electrons
        detector = Detector(detector.vacuum, 1 / fit.error)
        series.views = replace(series.views, detector=detector)
        fit = fit_wave(FreeWave(backend, series, fit.settings), fit.settings, used, matched, tick)
    noise = detector.variance
    contrast = np.mean((series.means * series.contrasts)[used] ** 2, where=~series.ignored[used])
    missed = (fit.error - (1 + _NOISE_ERROR) * noise) / max(contrast - noise, noise / 10)
    unmatched = seen & ~matched & (rings is not None)
    wave = _in_frame(fit.wave, series.views.pixel_size, given.views)
    return wave, Recovery(
        fit.settings, fit.misfit, unmatched, gain, np.clip(missed, 0, 1), fit.settled
    )


def _in_frame(wave: Wave, sampling: float, views: Views) -> Wave:
    """The middle of a periodic wave in the images' own pixels, with zero phase at its rim."""
    from scipy import fft

    def series_terms(pixels: int, samples: int) -> Wave:
        places = spectra.centred(pixels) * views.pixel_size / sampling + (samples - 1) / 2
        return np.exp(2j * np.pi * np.outer(places, fft.fftfreq(samples))).astype(np.complex64)

    rows, columns = map(series_terms, views.image_shape, wave.shape)
    wave = rows @ fft.fft2(wave, norm="forward") @ columns.T
    return np.asarray(wave * np.exp(-1j * np.angle(wave[counts.rim(wave.shape)].sum())), "F")
