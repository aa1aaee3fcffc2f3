"""From one view's images to its wave: reduce, register, fit, and judge the fit."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..alignment.focal import focus_offset, register, search_limit, trial_changes
from ..physics import counts
from ..physics.alignment import outliers
from ..physics.geometry import Floats
from ..runtime.backend import Backend
from .fit import Fit, fit_wave
from .images import FocalImages, Settings
from .model import Wave, WaveModel
from .rematching import rematch

# The noise was overrated if the residual shows less than this part of it.
_OVERRATED = 0.5
# Less is the rounding of single precision.
_LEAST_NOISE = 1e-12


class Recovery(NamedTuple):
    """One view's wave, in the images' own pixels, and how well it fits.

    `misfit` is each image's χ² per pixel. An image is `unmatched` if it could not be registered.
    `noise` is the power at zero frequency, as given unless the residual is far below that.
    """

    wave: Wave
    settings: Settings
    misfit: Floats
    unmatched: NDArray[np.bool_]
    noise: float
    unexplained: float
    settled: bool


def recover(
    backend: Backend,
    given: FocalImages,
    stated: Settings,
    rings: Floats | None,
    tick: Callable[[], object],
) -> Recovery:
    """The wave of `given`.

    With `rings`, the defoci that Thon rings show, the `stated` settings are only a start.
    """
    view = _recover(backend, given, stated, rings, tick)
    # A specimen that fills the field hides the noise, which is then overrated; the residual is not.
    if view.noise < given.noise[0]:
        given = dataclasses.replace(given, noise=np.full(2, view.noise))
        view = _recover(backend, given, stated, rings, tick)._replace(noise=view.noise)
    return view


def _recover(
    backend: Backend,
    given: FocalImages,
    stated: Settings,
    rings: Floats | None,
    tick: Callable[[], object],
) -> Recovery:
    half, whole = given.limits()
    images = given.reduced(whole)
    matched = np.zeros(len(images.seen), bool)
    settings = stated
    if rings is not None:
        settings, matched = _registered(images, stated, rings, half)

    def fitted(settings: Settings, matched: NDArray[np.bool_]) -> Fit:
        if rings is not None and matched.any():
            settings = _centred(settings, stated, rings, matched)
        # If no two images match, there is nothing better than to take them as stated.
        used = matched if matched.any() else images.seen
        return fit_wave(WaveModel(backend, images, settings), settings, used, matched, tick)

    fit = fitted(settings, matched)
    trusted = matched & ~outliers(fit.misfit)
    doubted = np.flatnonzero(images.seen & ~trusted).tolist()
    if 0 < len(doubted) < trusted.sum():
        if (trusted != matched).any():
            fit = fitted(fit.settings, trusted)
        start = fit.settings
        changes = trial_changes(start.defocus[images.seen], images.microscope.energy, half)
        matched = trusted.copy()
        for image in doubted:
            defoci = start.defocus[image] + changes
            if found := rematch(fit.model, fit.wave, image, start.shifts[image], defoci):
                start.shifts[image], start.defocus[image] = found
                matched[image] = True
        if (trusted != matched).any():
            fit = fitted(start, matched)
    white = fit.error / images.bandwidth * (images.pixel_size / given.pixel_size) ** 2
    overrated = white > _LEAST_NOISE and fit.error < _OVERRATED * images.variance
    return Recovery(
        _in_frame(fit.wave, images.pixel_size, given),
        fit.settings,
        fit.misfit,
        images.seen & ~matched & (rings is not None),
        white if overrated else float(given.noise[0]),
        fit.unexplained,
        fit.settled,
    )


def _centred(
    found: Settings, stated: Settings, rings: Floats, matched: NDArray[np.bool_]
) -> Settings:
    """With the zeros of shift and focus set, as the wave can make up for any change in them.

    An image that is not `matched` gets the corrections of those taken before and after it.
    """
    moved = (found.shifts - stated.shifts)[matched]
    offset = focus_offset(found.defocus[matched], stated.defocus[matched], rings[matched])
    refocused = (found.defocus - stated.defocus)[matched] + offset
    x, y, focus = (
        np.interp(np.arange(len(matched)), np.flatnonzero(matched), change)
        for change in (*(moved - moved.mean(axis=0)).T, refocused)
    )
    return Settings(stated.shifts + np.column_stack([x, y]), stated.defocus + focus, found.gains)


def _registered(
    images: FocalImages, stated: Settings, rings: Floats, limit: float
) -> tuple[Settings, NDArray[np.bool_]]:
    """The settings that frequencies up to `limit` show, and the images that they hold for."""
    seen = images.seen
    coarse = images.reduced(
        min(limit, search_limit(stated.defocus[seen], images.microscope.energy))
    )
    found = register(
        coarse.contrasts[seen],
        coarse.pixel_size,
        coarse.microscope,
        coarse.noise,
        stated.shifts[seen],
        (rings[seen], stated.defocus[seen]),
    )
    settings = Settings(*(values.copy() for values in stated))
    settings.shifts[seen] = found.shifts
    settings.defocus[seen] = found.defocus
    # A lens keeps the mean, so the means differ as the beam does.
    means = images.means[seen]
    settings.gains[seen] = means * stated.gains[seen].sum() / means.sum()
    matched = seen.copy()
    matched[seen] = found.scores > 0
    return settings, matched


def _in_frame(wave: Wave, sampling: float, images: FocalImages) -> Wave:
    """The middle of a periodic wave in the images' own pixels, with zero phase at its rim."""
    from scipy import fft

    shape = images.intensities.shape[1:]
    for axis, size in enumerate(shape):
        wave = wave.swapaxes(axis, 1)
        few = wave.shape[1]
        many = round(few * sampling / images.pixel_size)
        bins = np.rint(np.fft.fftfreq(few) * few).astype(int)
        corner = ((few - 1) * sampling - (size - 1) * images.pixel_size) / 2
        ramp = np.exp(2j * np.pi * bins * corner / (few * sampling)).astype(np.complex64)
        spectrum = np.zeros((len(wave), many), np.complex64)
        spectrum[:, bins] = fft.fft(wave, norm="forward") * ramp
        wave = fft.ifft(spectrum, norm="forward")[:, :size].swapaxes(axis, 1)
    return np.asarray(wave * np.exp(-1j * np.angle(wave[counts.rim(shape)].sum())), np.complex64)
