"""The linear theory of a focal series, and the Wiener prior on the wave that it gives.

With the wave ``1 + α + iφ``, an image's contrast is ``2 E (α cos χ + φ sin χ)`` at each frequency,
where E is the envelope and χ the even part of the aberration phase. So a series gives two normal
equations for (α, φ) at each frequency, with the matrix ``Σ E² (cos χ, sin χ)ᵀ (cos χ, sin χ)``.
"""

import math
from typing import Any

import numpy as np

from ..physics import optics, spectra
from ..runtime.arrays import Values
from .wave import FreeWave, Wave

_EVIDENCE_STEPS = 12


class Band:
    """The frequencies `q` of a `plane` that are `inside`, as a list."""

    def __init__(self, plane: spectra.Plane, inside: Values, microscope: optics.Microscope) -> None:
        self.plane = plane
        self.inside = inside
        self.qy, self.qx, self.q = (
            q[inside] for q in np.broadcast_arrays(plane.qy, plane.qx, plane.q)
        )
        self._even = optics.even_phase(microscope, self.qy, self.qx).astype(np.float32)
        self._rate = (math.pi * microscope.wavelength * self.q**2).astype(np.float32)

    def transfer(self, defocus: float) -> Values:
        """``[(cos χ, sin χ), frequency]``."""
        chi = self._even - self._rate * np.float32(defocus)
        return np.array([np.cos(chi), np.sin(chi)])

    def image(self, values: Values) -> Values:
        """The unitary inverse transform of a list, with zero outside the band."""
        from scipy import fft

        spectrum = np.zeros(self.inside.shape, np.complex64)
        spectrum[self.inside] = values
        return np.asarray(fft.irfft2(spectrum, self.plane.shape, norm="ortho"))


def posterior(normal: Values, stiffness: Any, sums: Values) -> tuple[Values, Values]:
    """The mean ``[2, frequency]`` and the covariance ``[2, 2, frequency]`` of (α, φ).

    They solve ``(normal + Λ) mean = sums``, for the prior's diagonal `stiffness` Λ.
    """
    (aa, ap), (_, pp) = normal
    by_a, by_p = stiffness
    # In this form the determinant stays positive in single precision.
    determinant = np.maximum(aa * pp - ap**2, 0) + by_a * (pp + by_p) + by_p * aa
    covariance = np.array([[pp + by_p, -ap], [-ap, aa + by_a]]) / determinant
    return covariance[0] * sums[0] + covariance[1] * sums[1], covariance


def _curvature(specimen: FreeWave, band: Band) -> Values:
    """The loss's Hessian H ``[2, 2, frequency]``, as if each image covered the whole wave."""
    views = specimen.views
    microscope = views.microscope
    weights = views.gains[0] * (1 - specimen.series.ignored.mean(axis=(1, 2)))
    total = np.zeros((2, 2, len(band.q)), np.float32)
    for weight, defocus in zip(weights.tolist(), views.defocus[0], strict=True):
        transfer = band.transfer(defocus)
        if microscope.convergence:
            rays = optics.aberration_phase(microscope, band.qy, band.qx, defocus)[1]
            transfer *= np.exp(-(abs(optics.ray_damping(microscope) * rays) ** 2))
        total += weight * transfer * transfer[:, None]
    blur = spectra.lookup(microscope.mtf, 2 * views.pixel_size * band.q)
    total *= 2 * (optics.passband(microscope, band.qy, band.qx) * blur) ** 2
    return total


class WaveBasis:
    """A wave as a real vector in which the curvature of the loss and the prior is about 1.

    `by_wave` is the loss's gradient at the plane wave. It shows how strong the specimen is at each
    frequency, which sets the prior.

    Attributes
    ----------
    freedom
        The number of unknowns that the images determine.
    """

    def __init__(self, specimen: FreeWave, by_wave: Wave) -> None:
        series, views = specimen.series, specimen.views
        size = views.pixel_size
        plane = spectra.Plane(by_wave.shape, size)
        inside = np.maximum(abs(plane.qy), plane.qx) < 0.4999 / size  # +Nyquist is -Nyquist
        inside &= plane.q < min(series.cutoff, optics.cutoff(views.microscope))
        self._band = band = Band(plane, inside, views.microscope)
        # A frequency with qx > 0 stands for its opposite too.
        self._count = np.where(band.qx > 0, 2, 1).astype(np.float32)
        curvature = _curvature(specimen, band)
        covered = math.prod(views.image_shape) / by_wave.size
        # The prior is constant over rings that are two of an image's frequencies wide.
        rings = (band.q * min(views.image_shape) * size / 2).astype(int)
        self._stiffness, determined = _evidence(
            curvature, self._spectra(by_wave) / math.sqrt(covered), series.noise(band.q), rings
        )
        self._stiffness[0, 0] = 0  # the mean amplitude is free
        self.freedom = covered * float(np.sum(determined * self._count))
        # A wave u that is not plane shows any change, even where H is 0, by 2 |u|² for each image.
        # The contrast's variance is about 2 |u|².
        nonlinear = float(views.gains[0] @ series.contrasts.var(axis=(1, 2))) + 1e-6
        (aa, ap), (_, pp) = curvature
        # The Cholesky factor L of the whole curvature. The vector is Lᵀ (α, φ).
        self._first = np.sqrt(aa + self._stiffness[0] + nonlinear)
        self._mixed = ap / self._first
        self._second = np.sqrt(np.maximum(pp - self._mixed**2, 0) + self._stiffness[1] + nonlinear)

    def parts(self, vector: Values) -> Values:
        """The spectra ``[(α, φ), frequency]`` that a vector stands for."""
        first, second = vector.view(np.complex64) / np.sqrt(self._count)
        phase = second / self._second
        return np.array([(first - self._mixed * phase) / self._first, phase])

    def wave(self, parts: Values) -> Wave:
        amplitude, phase = map(self._band.image, parts)
        return np.asarray(1 + amplitude + 1j * phase)

    def penalty(self, parts: Values) -> float:
        """The prior's share of the loss."""
        return float(np.sum(self._count * self._stiffness * abs(parts) ** 2, dtype=float)) / 2

    def gradient(self, by_wave: Wave, parts: Values | float = 0.0) -> Values:
        """By the vector, of the loss and the `penalty` together."""
        amplitude, phase = self._spectra(by_wave) + self._stiffness * parts
        first = amplitude / self._first
        both = np.array([first, (phase - self._mixed * first) / self._second])
        return np.asarray(both * np.sqrt(self._count)).view(np.float32)

    def _spectra(self, wave: Wave) -> Values:
        from scipy import fft

        parts = wave.real, wave.imag
        return np.array([fft.rfft2(part, norm="ortho")[self._band.inside] for part in parts])


def _evidence(
    curvature: Values, gradient: Values, noise: Values, rings: Values
) -> tuple[Values, Values]:
    """The prior's curvature Λ ``[(α, φ), frequency]``, and how far the images determine each.

    MacKay's fixed point for the most probable power P of each ring: with ``m = (H + Λ)⁻¹ g`` and
    ``γ = 1 - Λ diag (H + Λ)⁻¹``, ``P = Σ |m|² / Σ γ``. In the loss's units ``Λ = noise / 2P``.
    """
    largest = max(float(curvature.trace().max()), 1e-6)
    stiffness = np.full(gradient.shape, 1e-2 * largest, np.float32)
    for _ in range(_EVIDENCE_STEPS):
        means, covariance = posterior(curvature, stiffness, gradient)
        determined = np.maximum(1 - stiffness * covariance[[0, 1], [0, 1]], 0)
        for part, mean, share in zip(stiffness, means, determined, strict=True):
            power = np.bincount(rings, abs(mean) ** 2) / (np.bincount(rings, share) + 1e-12)
            part[:] = np.clip(noise / (2 * power[rings] + 1e-30), 1e-7 * largest, 1e4 * largest)
    return stiffness, determined
