"""Multislice and its gradient.

See "From a potential to images" in docs/method.md.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.fft import fft2, ifft2
from numpy.typing import ArrayLike

from .. import ops
from ..physics import optics
from ..runtime.arrays import Values
from ._arrays import defines


def through_specimen(
    phases: ArrayLike,
    spacing: ArrayLike,
    energy: float,
    pixel_size: float,
    absorption: float = 0.0,
    wave: ArrayLike | None = None,
    band_limit: float | None = None,
) -> tuple[Values, Callable[[ArrayLike], tuple[Values, Values, Values]]]:
    """The exit wave, and a function that carries a loss's gradient by it back.

    That gives the gradients by the phases' real parts, by their imaginary parts and by the incident
    wave.
    """
    slices = np.asarray(phases, complex)
    transmissions = np.exp(1j * slices - absorption * slices.real)
    k = 1 / optics.wavelength(energy)
    q = np.hypot(*optics.frequencies(slices.shape[1:], (pixel_size, pixel_size)))
    passed = (q < k) & (q <= (band_limit or np.inf))
    kz = np.sqrt(np.maximum(k**2 - q**2, 0)) - k
    propagators = [
        passed * np.exp(2j * np.pi * dz * kz) for dz in np.full(len(slices), spacing, float)
    ]

    psi = np.asarray(1 if wave is None else wave, complex)
    transmitted = []
    for transmission, propagator in zip(transmissions, propagators, strict=True):
        transmitted.append(transmission * psi)
        psi = ifft2(propagator * fft2(transmitted[-1]))

    def pull_back(cotangent: ArrayLike) -> tuple[Values, Values, Values]:
        back = np.asarray(cotangent, complex)
        products = np.empty_like(slices)
        for m in reversed(range(len(slices))):
            back = ifft2(propagators[m].conj() * fft2(back))
            products[m] = (transmitted[m].conj() * back).reshape(-1, *q.shape).sum(axis=0)
            back = transmissions[m].conj() * back
        return products.imag - absorption * products.real, -products.real, back

    return psi, pull_back


def gradients(phases: ArrayLike, pulled_back: tuple[Values, ...], wave_gradient: bool) -> Any:
    """What an op returns of those three gradients."""
    by_real, by_imaginary, by_wave = pulled_back
    by_phases = by_real + 1j * by_imaginary if np.iscomplexobj(phases) else by_real
    return (by_phases, by_wave) if wave_gradient else by_phases


@defines(ops.multislice)
def multislice(**beam: Any) -> Values:
    """See `pcaet.ops.multislice`."""
    return through_specimen(**beam)[0]


@defines(ops.multislice_gradient)
def multislice_gradient(
    phases: ArrayLike, cotangent: ArrayLike, wave_gradient: bool, **beam: Any
) -> Any:
    """See `pcaet.ops.multislice_gradient`."""
    _, back = through_specimen(phases, **beam)
    return gradients(phases, back(cotangent), wave_gradient)
