"""The model of Thon rings, and its fit to power spectra from a start near the answer.

An image's power is ``M = exp(background(q)) · (1 - v cos 2(χ - φ))``. The background is smooth,
and each image's own. The visibility v of the rings and the phase φ of the specimen's scattering
(amplitude contrast) are the series', as is the astigmatism.
"""

import cmath
import math
from dataclasses import dataclass, replace

import numpy as np

from ..physics import optics
from ..physics.optics import Microscope
from ..physics.series import TiltSeries
from ..runtime.arrays import Flags, Floats
from .periodograms import SECTORS, Periodograms

# The spread of φ in radians about the stated absorption's: light atoms have 0.1, heavy ones 0.3.
_PHASE_SPREAD = 0.15
_ITERATIONS = 8


def astigmatism(microscope: Microscope) -> complex:
    """``C12 · exp(2i · phi12)`` in Å."""
    return cmath.rect(
        microscope.aberrations.get("C12", 0.0), 2 * microscope.aberrations.get("phi12", 0.0)
    )


def with_astigmatism(microscope: Microscope, value: complex) -> Microscope:
    """The microscope with this `astigmatism`."""
    terms = {"C12": abs(value), "phi12": cmath.phase(value) / 2 % math.pi}
    return replace(microscope, aberrations={**microscope.aberrations, **terms})


class Rings:
    """The phase ``2(χ - φ)`` of the rings in the bins of `measured`, for the stated lens.

    Attributes
    ----------
    rate
        ``[sector, ring]``: what the phase falls by for each Å of defocus, ``2πλq²``.
    fixed
        ``[sector, ring]``: the phase without defocus and astigmatism.
    period
        The change of defocus in Å that moves the rings by one, where they tell the most.
    """

    def __init__(self, measured: Periodograms, series: TiltSeries) -> None:
        self.measured = measured
        self.wavelength = series.microscope.wavelength
        self.rate = 2 * np.pi * self.wavelength * measured.q2
        q = np.sqrt(measured.q2) * np.exp(1j * measured.azimuth)
        lens = with_astigmatism(series.microscope, 0)
        self.fixed = 2 * (optics.even_phase(lens, q.imag, q.real) - math.atan(series.absorption))
        self._higher = np.gradient(np.median(self.fixed, axis=0), measured.q)
        weights = measured.samples.sum(axis=0) * measured.signal**2
        self.period = 2 * np.pi / math.sqrt(np.average(self.rate**2, weights=weights))
        # Astigmatism is averaged over the width of a sector.
        twice = 2 * measured.azimuth
        self.directions = np.sinc(1 / SECTORS) * np.stack([np.cos(twice), np.sin(twice)])

    def blur(self, defocus: Floats) -> Floats:
        """``[..., ring]``: the variance of the phase within a bin, which damps the rings."""
        q = self.measured.q
        slope = self._higher - 4 * np.pi * self.wavelength * q * defocus[..., None]
        return np.asarray((slope * (q[1] - q[0])) ** 2 / 12)


@dataclass(frozen=True)
class RingFit:
    """The values that fit the rings best, with standard errors.

    Attributes
    ----------
    defocus, error
        ``[tilt, defocus]`` in Å. The error is that of the noise, at the fitted φ.
    astigmatism, astigmatism_error
        As `astigmatism`, and the error of each of its parts.
    background, visibility, blur
        ``[ring]``: the images' mean background, and v before it is damped by `blur` times the
        blur of the bins.
    """

    defocus: Floats
    error: Floats
    astigmatism: complex
    astigmatism_error: float
    background: Floats
    visibility: Floats
    blur: float


def fit(rings: Rings, start: Floats, first_astigmatism: complex, used: Flags) -> RingFit:
    """Minimise Whittle's ``Σ n (P/M + log M)`` over the `used` images, by Fisher scoring.

    Each image's own unknowns are eliminated by a Schur complement. Gaussian priors hold the defoci
    and the astigmatism within a part of a ring of their start.
    """
    measured = rings.measured
    smooth = measured.smooth
    hats = smooth.shape[1]
    # An image's own unknowns: its background and its defocus.
    own = np.column_stack([measured.log_fit(smooth)[used.ravel()], start[used]])
    own_start = own.copy()
    own_prior = np.r_[np.full(hats, 0.1), (6 / rings.period) ** 2]
    # The series': the logit of v, the astigmatism, φ, and the blur in units of the bins'.
    guess = np.clip(np.linalg.lstsq(smooth, measured.signal / 2)[0], 0.05, 0.5)
    shared_start = np.r_[
        np.log(guess / (1 - guess)), first_astigmatism.real, first_astigmatism.imag, 0, 1
    ]
    shared = shared_start.copy()
    spreads = np.r_[np.full(hats, 1.5), rings.period / 4, rings.period / 4, _PHASE_SPREAD, 10]
    limits = np.r_[np.full(hats, 1.0), rings.period / 12, rings.period / 12, 0.1, np.inf]

    size = hats + 1
    jacobian = np.empty((size + len(shared), *measured.q2.shape))
    jacobian[:hats] = smooth.T[:, None]
    flat = jacobian.reshape(len(jacobian), -1)
    normal = np.empty((len(own), len(flat), len(flat)))
    gradient = np.empty((len(own), len(flat)))
    for _ in range(_ITERATIONS):
        visibility = 1 / (1 + np.exp(-smooth @ shared[:hats]))
        along = np.tensordot(shared[-4:-2], rings.directions, 1)
        for row, image in enumerate(np.flatnonzero(used)):
            phase = rings.fixed - rings.rate * (own[row, -1] - along) - 2 * shared[-2]
            blur = rings.blur(own[row, -1]) / 2
            depth = visibility * np.exp(-shared[-1] * blur)
            cosine = depth * np.cos(phase)
            modulation = 1 - cosine
            by_phase = depth * np.sin(phase) / modulation
            by_log_depth = -cosine / modulation
            jacobian[hats] = -rings.rate * by_phase
            jacobian[size:-4] = (smooth.T * (1 - visibility))[:, None] * by_log_depth
            jacobian[-4:-2] = rings.directions * (rings.rate * by_phase)
            jacobian[-2] = -2 * by_phase
            jacobian[-1] = -blur * by_log_depth
            model = np.exp(smooth @ own[row, :-1]) * modulation
            samples = measured.samples[image].ravel()
            residual = (measured.power[image] / model).ravel() - 1
            dispersion = max(samples @ residual**2 / max(np.count_nonzero(samples), 1), 1)
            weighted = flat * (samples / dispersion)
            normal[row] = weighted @ flat.T
            gradient[row] = weighted @ residual

        inverse = np.linalg.inv(normal[:, :size, :size] + np.diag(own_prior))
        coupling = inverse @ normal[:, :size, size:]
        own_gradient = gradient[:, :size] - own_prior * (own - own_start)
        schur = normal[:, size:, size:] - normal[:, size:, :size] @ coupling
        covariance = np.linalg.inv(schur.sum(axis=0) + np.diag(spreads**-2.0))
        reduced = gradient[:, size:].sum(axis=0) - np.einsum("ios,io->s", coupling, own_gradient)
        step = covariance @ (reduced - (shared - shared_start) / spreads**2)
        step = np.clip(step, -limits, limits)
        step[-1] = max(step[-1], -shared[-1] / 2)
        own_step = np.einsum("iop,ip->io", inverse, own_gradient) - coupling @ step
        own_step[:, :-1] = own_step[:, :-1].clip(-1, 1)
        own_step[:, -1] = own_step[:, -1].clip(-rings.period / 8, rings.period / 8)
        own += own_step
        shared += step

    defocus = start.copy()
    defocus[used] = own[:, -1]
    error = np.full(start.shape, np.inf)
    error[used] = np.sqrt(inverse[:, -1, -1])
    return RingFit(
        defocus,
        error,
        complex(*shared[-4:-2]),
        math.sqrt(covariance.diagonal()[-4:-2].mean()),
        np.exp(smooth @ own[:, :hats].mean(axis=0)),
        visibility,
        float(shared[-1]),
    )
