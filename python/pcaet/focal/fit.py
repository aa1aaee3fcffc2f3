"""The most probable wave of one focal series, by L-BFGS, with or without each image's settings."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..models.sensitivity import LOG_GAIN
from ..physics.geometry import Floats
from ..solver import lbfgs
from .prior import WaveBasis
from .wave import FreeWave, Settings, Wave

Flags = NDArray[np.bool_]

_MOST_STEPS = 150
# The fit ends once three steps together lower the loss by less than this part of it. Images without
# noise are taken to have a third of that part of their contrast's power as noise.
_TOLERANCE = 3e-3


class Fit(NamedTuple):
    """The wave on the specimen's grid, with each image's settings and χ² per pixel.

    `error` is the variance of a pixel about the true model, going by the residual.
    """

    wave: Wave
    settings: Settings
    misfit: Floats
    error: float
    settled: bool


class _Point(NamedTuple):
    values: lbfgs.Vector
    objective: float
    gradient: lbfgs.Vector
    wave: Wave
    settings: Settings


def fit_wave(
    specimen: FreeWave, start: Settings, used: Flags, free: Flags, tick: Callable[[], object]
) -> Fit:
    """Fit the wave to the images that are `used`, and the settings of those that are `free`.

    Each step calls `tick`. The specimen is left with the wave that was found.
    """
    series = specimen.series
    noise = series.views.detector.variance
    # With no gain, an image has no gradient.
    unlit = np.zeros_like(start)
    unlit[~used, LOG_GAIN] = -np.inf
    empty, by_wave = specimen.evaluate(np.ones(specimen.shape, np.complex64), start + unlit)
    basis = WaveBasis(series, specimen.views, by_wave)
    # Newton's step from the plane wave, which is the linear Wiener estimate.
    values = {"wave": -basis.gradient(by_wave)}
    aligning = bool(free.any())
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
        # A pair is as large as two waves, and the basis leaves little for many of them to learn.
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
    error = squares @ used / max(count - basis.freedom, count / 10)
    misfit = squares / (noise * np.maximum(pixels, 1))
    return Fit(point.wave, point.settings, misfit, float(error), bool(settled))
