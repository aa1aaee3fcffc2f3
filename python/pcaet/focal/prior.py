"""A Wiener prior on the wave, and a basis that whitens the curvature. See `linear`."""

from __future__ import annotations

import math

import numpy as np

from ..models.views import Views
from ..physics import optics, spectra
from .images import FocalSeries
from .linear import Band, Table, posterior
from .wave import Wave

_EVIDENCE_STEPS = 12


def _curvature(series: FocalSeries, views: Views, band: Band) -> Table:
    """The loss's, H ``[2, 2, frequency]``, for images that would each cover the whole wave."""
    microscope = views.microscope
    weights = views.gains[0] * (1 - series.ignored.mean(axis=(1, 2)))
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

    def __init__(self, series: FocalSeries, views: Views, by_wave: Wave) -> None:
        size = views.pixel_size
        plane = spectra.Plane(by_wave.shape, size)
        inside = np.maximum(abs(plane.qy), plane.qx) < 0.4999 / size  # Nyquist's has no sign
        inside &= plane.q < min(series.cutoff, optics.cutoff(views.microscope))
        self._band = band = Band(plane, inside, views.microscope)
        # A frequency with qx > 0 stands for its opposite too.
        self._count = np.where(band.qx > 0, 2, 1).astype(np.float32)
        curvature = _curvature(series, views, band)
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

    def parts(self, vector: Table) -> Table:
        """The spectra ``[(α, φ), frequency]`` that a vector stands for."""
        first, second = vector.view(np.complex64) / np.sqrt(self._count)
        phase = second / self._second
        return np.array([(first - self._mixed * phase) / self._first, phase])

    def wave(self, parts: Table) -> Wave:
        from scipy import fft

        band = self._band
        amplitude, phase = (
            fft.irfft2(band.spread(part), band.plane.shape, norm="ortho") for part in parts
        )
        return np.asarray(1 + amplitude + 1j * phase)

    def penalty(self, parts: Table) -> float:
        """The prior's share of the loss."""
        return float(np.sum(self._count * self._stiffness * abs(parts) ** 2, dtype=float)) / 2

    def gradient(self, by_wave: Wave, parts: Table | float = 0.0) -> Table:
        """By the vector, of the loss and the `penalty` together."""
        amplitude, phase = self._spectra(by_wave) + self._stiffness * parts
        first = amplitude / self._first
        both = np.array([first, (phase - self._mixed * first) / self._second])
        return np.asarray(both * np.sqrt(self._count)).view(np.float32)

    def _spectra(self, wave: Wave) -> Table:
        from scipy import fft

        parts = wave.real, wave.imag
        return np.array([fft.rfft2(part, norm="ortho")[self._band.inside] for part in parts])


def _evidence(curvature: Table, gradient: Table, noise: Table, rings: Table) -> tuple[Table, Table]:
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
