"""Thermal diffuse scattering: when it matters, and the background that it gives an image.

Thermal motion takes electrons out of the coherent wave, as `scattering.absorptive_factor` says.
Those that the lens passes arrive without interfering with that wave.
"""

import math

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Floats
from . import optics, scattering, spectra
from .optics import Microscope

# Bonding changes an atom's scattering by about this part, which the model leaves out anyway.
_TABLE_ERROR = 0.04
# An unmodelled signal of this χ² could at worst double the variance of an atom's three coordinates.
_HARMLESS_CHI_SQUARED = 3.0


def matters(microscope: Microscope, number: int, dose: float, pixel_size: float) -> bool:
    """Whether an atom's absorption is above the noise of `dose` e/Å², and the tables' error.

    A weak object σw changes the amplitude by σw cos χ, whose variance is 1 / 4 dose over an Å². So
    the atom's absorption has χ² = 2 dose σ² ∫ |w(q) T(q)|² d²q, for the envelopes T of the lens and
    the detector, as cos² χ averages to a half.
    """
    interaction = microscope.interaction
    q, dq = np.linspace(0, min(optics.cutoff(microscope), 0.5 / pixel_size), 100, retstep=True)
    envelope = optics.passband(microscope, q, 0 * q)
    envelope *= spectra.lookup(microscope.mtf, 2 * pixel_size * q)
    weights = 2 * dose * interaction**2 * envelope**2 * 2 * np.pi * q * dq
    sigma = scattering.THERMAL_SIGMA
    elastic = scattering.form_factor(number, q) * scattering.blur(sigma, q)
    absorptive = interaction * scattering.absorptive_factor(number, np.array([sigma]), q)[0][0]
    least = max(_HARMLESS_CHI_SQUARED, _TABLE_ERROR**2 * (weights @ elastic**2))
    return bool(weights @ absorptive**2 > least)


def background_transfer(
    microscope: Microscope,
    number: int,
    defocus: Floats,
    shape: tuple[int, ...],
    sampling: float,
) -> NDArray[np.complex64]:
    """``[defocus, qy, qx]``: from the projected absorptive potential to the background.

    In the Einstein model an atom scatters σ² f² (1 - exp(-4π² u² q²)) diffusely. To first order in
    its displacement that is the sum of two incoherent dipoles, along x and along y. The lens images
    each as a wave, and their intensities add.
    """
    from scipy import fft

    interaction = microscope.interaction
    sigma = scattering.THERMAL_SIGMA
    qy, qx = optics.frequencies(shape, (sampling, sampling))
    q = np.maximum(np.hypot(qy, qx), 1e-9)
    radii = np.linspace(0, q.max(), 1000)
    amplitudes = scattering.form_factor(number, radii) * np.sqrt(
        1 - scattering.blur(sigma, radii) ** 2
    )
    dipoles = np.interp(q, radii, interaction * amplitudes) / q * np.broadcast_arrays(qy, qx)
    absorbed = interaction * scattering.absorptive_factor(number, np.array([sigma]), np.zeros(1))[0]
    area = math.prod(shape) * sampling**2
    transfers = np.empty((len(defocus), *shape), np.complex64)
    for index, value in enumerate(defocus.tolist()):
        passed = dipoles * optics.transfer_function(microscope, qy, qx, value)
        waves = fft.ifft2(passed.astype(np.complex64), norm="forward") / area
        transfers[index] = fft.fft2(np.sum(np.abs(waves) ** 2, axis=0)) * sampling**2 / absorbed
    return transfers
