"""A series on coarser pixels, and the pixels that the information in its images calls for."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..physics import camera, counts, optics
from ..physics.geometry import Floats
from ..physics.series import PHASE, LazyStack, TiltSeries
from ..runtime import checks
from ..runtime.blas import one_blas_thread
from ..runtime.checks import InputError

# Å: the default is never coarser, as tracing must still part two atoms a bond apart.
_COARSEST = 0.5
# A smaller factor saves too little to be worth the interpolation.
_LEAST_FACTOR = 1.15
# The part of the information on the atoms' positions that is kept. The error bars grow by 2.5%.
_KEPT = 0.95
# A ring whose power is less than this part above the noise holds no signal: the noise is not known
# any better.
_NOISE_ERROR = 0.02
_RINGS = 32
_SAMPLED_TILTS = 12


def _sinc_matrix(size: int, factor: float) -> NDArray[np.float32]:
    """``[new, old]``: an ideal low pass, sampled about the same centre. White noise stays white."""
    count = max(int(size / factor + 1e-6), 1)
    offsets = np.subtract.outer(
        np.arange(count) - (count - 1) / 2, (np.arange(size) - (size - 1) / 2) / factor
    )
    return np.asarray(np.sinc(offsets) / factor, np.float32)


class _Resampled(LazyStack):
    """The images, or the mask, of a series with pixels `factor` times as large."""

    def __init__(self, series: TiltSeries, factor: float, *, mask: bool) -> None:
        self._series = series
        self._along_y, self._along_x = (_sinc_matrix(n, factor) for n in series.images.shape[2:])
        self.shape = (*series.images.shape[:2], len(self._along_y), len(self._along_x))
        self.dtype = np.dtype(bool if mask else np.float32)

    @one_blas_thread()
    def read(self, tilt: int) -> NDArray[Any]:
        masked = counts.masked(self._series, tilt)
        if self.dtype == bool:
            whole = masked.all(axis=(1, 2), keepdims=True)
            return np.asarray((self._along_y @ masked @ self._along_x.T > 0.25) | whole)
        images = np.asarray(self._series.images[tilt], np.float32)
        pixels = np.maximum(np.sum(~masked, axis=(1, 2), keepdims=True), 1)
        means = (np.sum(images, (1, 2), np.float64, keepdims=True, where=~masked) / pixels).astype(
            "f4"
        )
        ripples = np.where(masked, np.float32(0), images - means)
        return np.asarray(means + self._along_y @ ripples @ self._along_x.T)


def _stretched(values: Any, factor: float) -> list[float]:
    """A table from zero to the Nyquist frequency, for pixels `factor` times as large."""
    places = np.linspace(0, 1 / factor, max(len(values), len(camera.FREQUENCIES)))
    return list(np.interp(places, np.linspace(0, 1, len(values)), values).tolist())


def resampled(series: TiltSeries, pixel_size: float) -> TiltSeries:
    """The series with larger pixels, which keep its mean value. They are made as they are read."""
    factor = pixel_size / series.pixel_size
    if abs(factor - 1) < 1e-5:
        return series
    if not 1 < factor <= min(series.images.shape[2:]) / 4:
        raise InputError(
            f"{checks.option('voxel_size')} is {pixel_size:g} Å, for pixels of "
            f"{series.pixel_size:g} Å",
            "give at least the pixel size, and at most a quarter of the field",
        )
    changes: dict[str, Any] = {
        "images": _Resampled(series, factor, mask=False),
        "mask": None if series.mask is None else _Resampled(series, factor, mask=True),
        "pixel_size": pixel_size,
    }
    if series.contrast == PHASE:
        exposure = counts.measure(series)
        mtf = series.microscope.mtf
        noise = exposure.noise_spectrum
        at_zero = noise[0] if noise else 1.0
        changes["microscope"] = dataclasses.replace(
            series.microscope,
            mtf=mtf and _stretched(mtf, factor),
            gain=at_zero * exposure.vacuum / (exposure.electrons * factor**2),
            noise_spectrum=noise and _stretched(np.divide(noise, at_zero), factor),
            readout_noise=None,
        )
        changes["vacuum"] = exposure.vacuum * exposure.gains(series)
        changes["dose_per_image"] = None
    return dataclasses.replace(series, **changes)


def _signal_to_noise(series: TiltSeries, exposure: counts.Exposure, noise: Floats) -> Floats:
    """For each ring up to the Nyquist frequency, the signal's power over the noise's."""
    from scipy import fft
    from scipy.signal.windows import tukey

    shape = series.images.shape[2:]
    window = np.outer(*(tukey(size + 2, 0.25)[1:-1] for size in shape))
    radii = 2 * np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    rings = np.minimum(radii * _RINGS, _RINGS).astype(np.intp).ravel()
    powers = [
        np.bincount(rings, np.abs(fft.rfft2(image * window)).ravel() ** 2, _RINGS + 1)
        for tilt in range(0, len(series.images), -(-len(series.images) // _SAMPLED_TILTS))
        for image in exposure.contrast(series, tilt)
        if image.any()
    ]
    sizes = np.maximum(np.bincount(rings, minlength=_RINGS + 1), 1) * np.sum(window**2)
    return np.asarray((np.mean(powers, axis=0) / sizes)[:_RINGS] / noise - 1)


def default_voxel_size(series: TiltSeries) -> float:
    """The coarsest sampling that keeps nearly all that the images tell of the atoms' positions.

    That Fisher information is ``Σ q² S(q) / N(q)``, for the signal's power S and the noise's N.
    Projections keep their pixels, as their noise is not known.
    """
    pixel_size = series.pixel_size
    if series.contrast != PHASE or pixel_size * _LEAST_FACTOR > _COARSEST:
        return pixel_size
    exposure = counts.measure(series)
    middles = (np.arange(_RINGS) + 0.5) / _RINGS
    highest = min(optics.cutoff(series.microscope), 0.5 / pixel_size)
    if (noise := camera.estimate_noise(series)) is not None:
        ratios = _signal_to_noise(series, exposure, noise.power(middles) / noise.level)
        information = np.cumsum(np.maximum(ratios - _NOISE_ERROR, 0) * middles**3)
        if information[-1] > 0:
            rings = np.searchsorted(information, _KEPT * information[-1]) + 1
            highest = min(highest, rings / _RINGS * 0.5 / pixel_size)
    size = float(f"{min(0.5 / highest, _COARSEST):.2g}")
    fits = _LEAST_FACTOR <= size / pixel_size <= min(series.images.shape[2:]) / 4
    return size if fits else pixel_size
