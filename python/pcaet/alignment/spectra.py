"""The power spectra of a series' images, in rings and sectors, without their Bragg peaks."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..physics import counts, optics
from ..physics.camera import Noise
from ..physics.series import TiltSeries

Array: TypeAlias = NDArray[np.float64]

#: Sectors of a half turn. An astigmatism of one ring changes the phase by 1 rad rms in each.
SECTORS = 12
# The side of the central patch that is transformed, and the most rings up to Nyquist.
_PATCH = 2048
_RINGS = 384
# The rings that the window's leak from zero frequency reaches.
_FIRST_RING = 3
# Noise exceeds its mean this many times over 3 × 3 frequencies about once in 100,000.
_BRAGG = 5.0
# The rings end where the specimen's part of the power falls below this, or below this part of its
# largest: what is left there is mostly the incoherent background of a strong specimen.
_LEAST_SIGNAL = 0.1
_TAIL = 0.25
# Linear pieces of the logarithm of an image's background. More would follow its first Thon rings.
_PIECES = 5


@dataclass(frozen=True)
class Spectra:
    """Binned periodograms. Images are numbered through the tilts, ``tilt × defoci + defocus``.

    Attributes
    ----------
    power, samples
        ``[image, sector, ring]``: the mean power, and how many independent values it is worth.
    q2, azimuth
        ``[sector, ring]``: each bin's mean squared frequency in 1/Å², and its direction.
    q
        ``[ring]``: evenly spaced frequencies in 1/Å.
    signal
        ``[ring]``: the part of the power that is the specimen's.
    bragg
        ``[image]``: the part of the power that lay in Bragg peaks.
    """

    power: Array
    samples: Array
    q2: Array
    azimuth: Array
    q: Array
    signal: Array
    bragg: Array

    @cached_property
    def smooth(self) -> Array:
        """``[ring, function]``: hat functions, which span a smooth background."""
        knots = np.linspace(self.q[0], self.q[-1], _PIECES + 1)
        return np.column_stack([np.interp(self.q, knots, row) for row in np.eye(len(knots))])

    @cached_property
    def background(self) -> Array:
        """``[image, function]``: the log of each image's power, as if it had no rings."""
        return self.log_fit(self.smooth, np.ones(len(self.q)))

    def log_fit(self, basis: Array, shape: Array) -> Array:
        """``[image, function]``: Whittle's fit of ``shape · exp(basis @ terms)`` to the rings."""
        samples = self.samples.sum(axis=1) + 1e-9
        power = (self.power * self.samples).sum(axis=1) / samples / shape
        power = np.where(power > 0, power, 1.0)
        weighted = basis.T * samples[:, None]
        projection = np.linalg.solve(weighted @ basis, weighted)
        terms = np.einsum("ifr,ir->if", projection, np.log(power))
        for _ in range(4):
            excess = np.minimum(power / np.exp(terms @ basis.T) - 1, 3)
            terms += np.einsum("ifr,ir->if", projection, excess)
        return np.asarray(terms)


def transforms(series: TiltSeries, tilt: int) -> tuple[NDArray[np.complex64], Array, float]:
    """A tilt's windowed half spectra ``[defocus, qy, qx]``, whose squares are power over mean.

    With them come each image's part that is not masked, and the part of the frequencies that the
    window leaves independent.
    """
    from scipy import fft

    patch = (slice(None), *(_middle(size) for size in series.images.shape[2:]))
    images = series.images[tilt][patch].astype(np.float64).clip(-1e30, 1e30)
    kept = ~counts.masked(series, tilt)[patch]
    means = images.sum(axis=(1, 2), where=kept) / np.maximum(kept.sum(axis=(1, 2)), 1)
    kept &= ((means > 0) & ~counts.is_blank(means, means.max()))[:, None, None]
    part = kept.mean(axis=(1, 2))
    window = np.outer(*(tukey(size) for size in images.shape[1:]))
    scale = np.sqrt(np.where(part > 0, means * part, np.inf) * np.sum(window**2))
    ripple = (images - means[:, None, None]) * (kept * window) / scale[:, None, None]
    independent = np.mean(window**2) ** 2 / np.mean(window**4)
    return fft.rfft2(ripple.astype(np.float32)), part, float(independent)


def half_frequencies(series: TiltSeries) -> tuple[Array, Array]:
    """The frequencies (qy, qx) of `transforms` in 1/Å, as a column and a row."""
    rows, columns = (min(size, _PATCH) for size in series.images.shape[2:])
    qy = np.fft.fftfreq(rows, series.pixel_size)[:, None]
    return np.asarray(qy), np.asarray(np.fft.rfftfreq(columns, series.pixel_size)[None, :])


def measure(series: TiltSeries, noise: Noise | None) -> Spectra | None:
    """The spectra as far out as the specimen shows. None if that is too short to hold a ring."""
    qy, qx = half_frequencies(series)
    nyquist = 0.5 / series.pixel_size
    rings = min(len(qy) // 2, qx.size - 1, _RINGS)
    if rings < _FIRST_RING + 2 * _PIECES:
        return None
    q2 = qy**2 + qx**2
    azimuth = np.arctan2(qy, qx)
    ring = np.minimum(np.rint(np.sqrt(q2) / nyquist * rings), rings).astype(np.intp)
    sector = np.minimum((azimuth / np.pi + 0.5) * SECTORS, SECTORS - 1).astype(np.intp)
    bins = (sector * (rings + 1) + ring).ravel()

    def summed(values: NDArray[Any]) -> Array:
        sums = np.bincount(bins, values.ravel(), SECTORS * (rings + 1))
        return np.asarray(sums, np.float64).reshape(SECTORS, -1)

    # The axes hold the stripes of a detector's rows and columns.
    usable = (qy != 0) & (qx != 0)
    power = np.zeros((series.defocus.size, SECTORS, rings + 1))
    samples = np.zeros_like(power)
    bragg = np.zeros(len(power))
    for tilt in range(len(series.images)):
        spectra, parts, independent = transforms(series, tilt)
        for column in np.flatnonzero(parts):
            image = tilt * len(parts) + column
            periodogram = np.abs(spectra[column]) ** 2
            kept = usable & ~_bragg_peaks(periodogram, ring)
            bragg[image] = 1 - periodogram[kept].sum() / max(periodogram[usable].sum(), 1e-30)
            number = summed(kept)
            power[image] = summed(periodogram * kept) / np.maximum(number, 1)
            samples[image] = number * independent * parts[column]
    samples[power <= 0] = 0

    q = np.arange(rings + 1) * nyquist / rings
    mean = (power * samples).sum(axis=(0, 1)) / np.maximum(samples.sum(axis=(0, 1)), 1e-9)
    signal = _signal(series, noise, q, mean)
    shown = np.flatnonzero(signal[:-1] > max(_LEAST_SIGNAL, _TAIL * signal.max()))
    if not shown.size or shown[-1] < _FIRST_RING + 2 * _PIECES:
        return None
    band = np.s_[..., _FIRST_RING : shown[-1] + 1]
    sizes = np.maximum(summed(usable), 1)
    q2, azimuth = (summed(values * usable)[band] / sizes[band] for values in (q2, azimuth))
    return Spectra(power[band], samples[band], q2, azimuth, q[band], signal[band], bragg)


def _signal(series: TiltSeries, noise: Noise | None, q: Array, power: Array) -> Array:
    """The specimen's part of the mean `power`, smoothed, within what the lens passes."""
    from scipy.ndimage import uniform_filter1d

    floor = 0 * q if noise is None else noise.power(2 * series.pixel_size * q)
    part = np.clip(1 - floor / np.maximum(power, 1e-300), -1, 1) * (power > 0)
    part = np.maximum(uniform_filter1d(part, max(len(q) // 16, 3)), 0)
    passed = optics.passband(series.microscope, q, 0 * q) > _LEAST_SIGNAL
    # Beyond a stretch of noise alone, more power is an artefact of the camera.
    ended = np.maximum.accumulate((part < _LEAST_SIGNAL / 3) & (q > q[np.argmax(part)]))
    return np.asarray(part * passed * ~ended)


def _bragg_peaks(power: NDArray[np.float32], ring: NDArray[np.intp]) -> NDArray[np.bool_]:
    """The frequencies at and next to those that stand far above their ring's geometric mean."""
    from scipy import ndimage

    logs = np.bincount(ring.ravel(), np.log(power + np.float32(1e-30)).ravel())
    level = np.exp(logs / np.bincount(ring.ravel()) + np.euler_gamma)
    # Astigmatism brings a bright Thon ring into a dark one.
    level = ndimage.maximum_filter1d(level, 3).astype(np.float32)
    local = ndimage.uniform_filter(power, 3, mode=("wrap", "nearest"))
    return np.asarray(ndimage.maximum_filter(local > _BRAGG * level[ring], 3, mode="nearest"))


def tukey(size: int) -> Array:
    """A window that falls over the outer quarters, and so keeps a particle in the middle whole."""
    inward = np.minimum(np.arange(size), np.arange(size)[::-1]) + 0.5
    return np.asarray(np.sin(np.pi / 2 * np.minimum(4 * inward / size, 1)) ** 2)


def _middle(size: int) -> slice:
    start = max(size - _PATCH, 0) // 2
    return slice(start, start + _PATCH)
