"""What some images of a focal series predict of another, and where that one matches best.

To first order an image's spectrum is ``C(q) = a(q) cos χ + b(q) sin χ``, where a belongs to the
wave's amplitude, b to its phase, and χ is the even part of the aberration phase. The images that
are placed give the Wiener estimate of a and b, and so a prediction at any defocus, with the
reversals of contrast that defeat a plain correlation.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..physics import optics
from ..physics.geometry import Floats
from ..physics.optics import Microscope
from ..physics.spectra import tukey, vertex

Singles = NDArray[np.float32]
Spectrum = NDArray[np.complex64]

# The part of the signal's power that first order is taken to miss.
_NONLINEAR = 0.2
# A frequency with this many times the median power of its ring counts half.
_BRAGG = 8.0
# The part of its score that a trial at the end of the range gives up. One image predicts the same
# on both sides of its own focus, and a lattice repeats along the beam: this takes the stated focus.
_PREFERENCE = 0.15
# The highest samples of a correlation that are interpolated, and the reach of that in pixels.
_CANDIDATES = 64
_LOBES = 6


class Match(NamedTuple):
    """Where an image fits best, in Å, and how well, in standard deviations of chance."""

    score: float
    shift: Floats
    defocus: float


def highest_peak(correlation: NDArray[np.floating]) -> tuple[Floats, float]:
    """Where ``(x, y)`` in pixels a periodic map is highest between its samples, and how high.

    A lattice's peaks differ less than the samples miss them by, so each is interpolated (Lanczos).
    """
    flat = correlation.ravel()
    high = np.flatnonzero(flat >= flat.max() - abs(flat.max()) / 2)
    y, x = np.divmod(high[np.argsort(-flat[high])[:_CANDIDATES]], correlation.shape[1])
    taps = np.arange(-_LOBES, _LOBES + 1)
    rows = (y[:, None] + taps) % correlation.shape[0]
    columns = (x[:, None] + taps) % correlation.shape[1]
    between = np.linspace(-0.5, 0.5, 11)
    distances = between[:, None] - taps
    kernel = np.sinc(distances) * np.sinc(distances / (_LOBES + 0.5))
    kernel /= kernel.sum(axis=1, keepdims=True)
    heights = kernel @ correlation[rows[:, :, None], columns[:, None, :]] @ kernel.T
    best, row, column = np.unravel_index(heights.argmax(), heights.shape)
    return np.array([x[best] + between[column], y[best] + between[row]]), float(heights.max())


class Predictor:
    """The spectra of images ``[image, y, x]`` with mean zero, and the sums over those placed.

    `noise` is the noise's power from zero to the Nyquist frequency.

    Attributes
    ----------
    increment
        The change of defocus in Å that turns χ by 45° at the highest frequency.
    """

    def __init__(
        self, contrasts: Singles, pixel_size: float, microscope: Microscope, noise: Floats
    ) -> None:
        from scipy import fft, ndimage

        shape = contrasts.shape[1:]
        wavelength = optics.wavelength(microscope.energy)
        self.increment = pixel_size**2 / wavelength
        self._pixel_size = pixel_size
        self._padded = [fft.next_fast_len(size + size // 2, real=True) for size in shape]
        qy, qx = np.broadcast_arrays(
            np.fft.fftfreq(self._padded[0], pixel_size)[:, None],
            np.fft.rfftfreq(self._padded[1], pixel_size),
        )
        q = np.hypot(qy, qx)
        self._band = band = (q > 0) & (q < 0.5 / pixel_size)
        q = q[band]
        self._q = np.array([qx[band], qy[band]], np.float32)
        self._rate = (math.pi * wavelength * q**2).astype(np.float32)
        self._chi = optics.even_phase(microscope, qy[band], qx[band]).astype(np.float32)

        # Unfaded, the frame would look like an edge.
        window = tukey(shape)
        # Chance correlations are this much wider where the windows overlap fully than on average.
        self._widening = math.sqrt(math.prod(self._padded) * np.sum(window**4)) / np.sum(window**2)
        spectra = fft.rfft2(contrasts * window / np.linalg.norm(window), self._padded)
        power = np.mean(np.abs(spectra) ** 2, axis=0)
        power = ndimage.uniform_filter(power, 3, mode=("wrap", "mirror"))[band]
        floor = np.interp(q, np.linspace(0, 0.5 / pixel_size, len(noise)), noise)
        power = np.maximum(power, floor)
        # Each frequency is scaled by its own power, and Bragg peaks, which agree at every site of
        # the lattice, count even less in the correlation. Edges and defects then decide.
        self._spectra = (spectra[:, band] / np.sqrt(power)).astype(np.complex64)
        ring = (q * min(shape) * pixel_size / 4).astype(int)
        usual = np.exp(np.bincount(ring, np.log(power)) / np.maximum(np.bincount(ring), 1))
        self._weights = (1 / (1 + power / (_BRAGG * usual[ring]))).astype(np.float32)
        signal = 1 - floor / power
        self._error = (floor / power + _NONLINEAR * signal).astype(np.float32)
        self._ratio = signal.astype(np.float32) / self._error
        self.clear(0.5)

    def clear(self, phase_share: float) -> None:
        """Take out all the images. The phase is to have `phase_share` of the wave's power.

        With a half, only differences of defocus count, and no other aberration.
        """
        self._scales = math.sqrt(2 - 2 * phase_share), math.sqrt(2 * phase_share)
        self._normal = np.zeros((3, len(self._rate)), np.float32)  # Σ cos², Σ cos sin, Σ sin²
        self._sums = np.zeros((2, len(self._rate)), np.complex64)  # Σ C cos, Σ C sin

    def add(self, image: int, shift: Floats, defocus: float, sign: int = 1) -> None:
        """Place an image, or with `sign` -1 take it out again."""
        cos, sin = self._transfer(defocus)
        centred = sign * self._centred(image, shift)
        self._normal += sign * np.array([cos * cos, cos * sin, sin * sin])
        self._sums += [centred * cos, centred * sin]

    def match(self, image: int, near: Floats, expected: float, trials: int) -> Match:
        """The best shift within half a period of `near`, and the best defocus.

        That is among `trials` increments on either side of the `expected` one.
        """
        cc, cs, ss = self._ratio * self._normal
        # The posterior covariance of (a, b) over the error's variance, and their means.
        aa, ab, bb = self._ratio / ((cc + 1) * (ss + 1) - cs**2) * [ss + 1, -cs, cc + 1]
        a = aa * self._sums[0] + ab * self._sums[1]
        b = ab * self._sums[0] + bb * self._sums[1]
        defoci = expected + self.increment * np.arange(-trials, trials + 1)
        preference = 1 - _PREFERENCE * np.abs(defoci - expected) / (max(trials, 1) * self.increment)

        weighted = self._weights * self._spectra[image]
        by_cos = a.conj() * weighted
        by_sin = b.conj() * weighted
        peaks = [self._peak(by_cos, by_sin, defocus, near) for defocus in defoci]
        best = peaks[int(np.argmax([peak.score for peak in peaks] * preference))]
        if not trials:
            return best

        # A correlation is blind to the strength of the contrast, so the likelihood sets the focus.
        centred = self._centred(image, best.shift)
        likelihoods = np.empty(len(defoci))
        for trial, defocus in enumerate(defoci):
            cos, sin = self._transfer(defocus)
            variance = self._error * (1 + aa * cos**2 + 2 * ab * cos * sin + bb * sin**2)
            squares = np.abs(centred - a * cos - b * sin) ** 2
            likelihoods[trial] = -np.sum(squares / variance + np.log(variance), dtype=np.float64)
        trial = int(np.argmax((likelihoods - likelihoods.min()) * preference))
        between = vertex(likelihoods, trial) if 0 < trial < 2 * trials else 0.0
        return best._replace(defocus=float(defoci[trial]) + self.increment * between)

    def _transfer(self, defocus: float) -> tuple[Singles, Singles]:
        chi = self._chi - self._rate * np.float32(defocus)
        return self._scales[0] * np.cos(chi), self._scales[1] * np.sin(chi)

    def _centred(self, image: int, shift: Floats) -> Spectrum:
        x, y = (2 * math.pi * shift).tolist()
        turn = x * self._q[0] + y * self._q[1]
        return np.asarray(self._spectra[image] * (np.cos(turn) + 1j * np.sin(turn)))

    def _peak(self, by_cos: Spectrum, by_sin: Spectrum, defocus: float, near: Floats) -> Match:
        """Of the correlation with the prediction at one defocus."""
        from scipy import fft

        cos, sin = self._transfer(defocus)
        product = np.zeros(self._band.shape, np.complex64)
        product[self._band] = by_cos * cos + by_sin * sin
        correlation = fft.irfft2(product, self._padded)
        peak, height = highest_peak(correlation)
        period = np.array(self._padded[::-1]) * self._pixel_size
        shift = near + (peak * self._pixel_size - near + period / 2) % period - period / 2
        chance = max(float(self._widening * correlation.std()), 1e-30)
        return Match(height / chance, shift, defocus)
