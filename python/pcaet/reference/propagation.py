"""Multislice, the lens and the amplitude loss.

See "From a potential to images" in docs/equations.md.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.fft import fft2, ifft2
from numpy.typing import ArrayLike

from ..physics import optics
from ..physics.optics import Microscope
from ._arrays import Values, deliver

#: Added to an intensity, so that a dark pixel has a finite gradient.
INTENSITY_FLOOR = 1e-12


def _transmissions(phases: ArrayLike, absorption: float) -> Values:
    slices = np.asarray(phases, complex)
    return np.asarray(np.exp(1j * slices - absorption * slices.real))


def _propagators(
    shape: tuple[int, ...],
    energy: float,
    pixel_size: float,
    spacing: ArrayLike,
    limit: float | None,
) -> Values:
    k = 1 / optics.wavelength(energy)
    q = np.hypot(*optics.frequencies(shape[1:], (pixel_size, pixel_size)))
    passed = (q < k) & (q <= (limit or np.inf))
    kz = np.sqrt(np.maximum(k**2 - q**2, 0)) - k
    distances = np.full(shape[0], spacing, float)[:, None, None]
    return np.asarray(passed * np.exp(2j * np.pi * distances * kz))


def multislice(
    phases: ArrayLike,
    *,
    energy: float,
    pixel_size: float,
    spacing: ArrayLike,
    wave: ArrayLike | None = None,
    band_limit: float | None = None,
    absorption: float = 0.0,
    out: Values | None = None,
    threads: int | None = None,
) -> Values:
    """See `pcaet.ops.multislice`."""
    transmissions = _transmissions(phases, absorption)
    propagators = _propagators(transmissions.shape, energy, pixel_size, spacing, band_limit)
    psi = np.asarray(1 if wave is None else wave, complex)
    for transmission, propagator in zip(transmissions, propagators, strict=True):
        psi = ifft2(propagator * fft2(transmission * psi))
    return deliver(psi, out)


def multislice_gradient(
    phases: ArrayLike,
    cotangent: ArrayLike,
    *,
    energy: float,
    pixel_size: float,
    spacing: ArrayLike,
    wave: ArrayLike | None = None,
    band_limit: float | None = None,
    absorption: float = 0.0,
    wave_gradient: bool = False,
    out: Values | None = None,
    threads: int | None = None,
) -> Any:
    """See `pcaet.ops.multislice_gradient`."""
    transmissions = _transmissions(phases, absorption)
    propagators = _propagators(transmissions.shape, energy, pixel_size, spacing, band_limit)
    psi = np.asarray(1 if wave is None else wave, complex)
    transmitted = []
    for transmission, propagator in zip(transmissions, propagators, strict=True):
        transmitted.append(transmission * psi)
        psi = ifft2(propagator * fft2(transmitted[-1]))
    back = np.asarray(cotangent, complex)
    by_exponent = np.empty_like(transmissions)
    for m in reversed(range(len(transmissions))):
        back = ifft2(propagators[m].conj() * fft2(back))
        by_exponent[m] = (transmitted[m].conj() * back).reshape(-1, *back.shape[-2:]).sum(axis=0)
        back = transmissions[m].conj() * back
    by_phases = -1j * by_exponent - absorption * by_exponent.real
    by_phases = deliver(by_phases if np.iscomplexobj(phases) else by_phases.real, out)
    return (by_phases, back) if wave_gradient else by_phases


def _transfer(
    grid: tuple[int, ...],
    microscope: Microscope,
    pixel_size: float,
    defocus: ArrayLike,
    shape: tuple[int, ...],
) -> Values:
    """The transfer function at each defocus, which also brings a centred crop to the corner."""
    qy, qx = optics.frequencies(grid, (pixel_size, pixel_size))
    shift_y, shift_x = np.subtract(grid, shape) * pixel_size / 2
    lenses = [optics.transfer_function(microscope, qy, qx, df) for df in np.atleast_1d(defocus)]
    return np.asarray(np.array(lenses) * np.exp(2j * np.pi * (qy * shift_y + qx * shift_x)))


def _blur(images: Values, microscope: Microscope, pixel_size: float) -> Values:
    """The detector's blur over the wave's whole period. It is its own transpose."""
    if microscope.mtf is None:
        return images
    q = np.hypot(*optics.frequencies(images.shape[-2:], (pixel_size, pixel_size)))
    return ifft2(optics.modulation(microscope, q, pixel_size) * fft2(images)).real


def image_intensities(
    phases: ArrayLike,
    *,
    microscope: Microscope,
    pixel_size: float,
    spacing: ArrayLike,
    defocus: ArrayLike,
    image_shape: tuple[int, int] | None = None,
    wave: ArrayLike | None = None,
    absorption: float = 0.0,
    threads: int | None = None,
) -> Values:
    """See `pcaet.ops.image_intensities`."""
    beam: dict[str, Any] = {"pixel_size": pixel_size, "spacing": spacing, "wave": wave}
    psi = multislice(phases, energy=microscope.energy, absorption=absorption, **beam)
    ny, nx = image_shape or psi.shape[-2:]
    transfer = _transfer(psi.shape[-2:], microscope, pixel_size, defocus, (ny, nx))
    waves = ifft2(transfer * fft2(psi)[..., None, :, :])
    return _blur(np.abs(waves) ** 2, microscope, pixel_size)[..., :ny, :nx]


def image_intensities_gradient(
    phases: ArrayLike,
    cotangent: ArrayLike,
    *,
    microscope: Microscope,
    pixel_size: float,
    spacing: ArrayLike,
    defocus: ArrayLike,
    image_shape: tuple[int, int] | None = None,
    wave: ArrayLike | None = None,
    absorption: float = 0.0,
    wave_gradient: bool = False,
    threads: int | None = None,
) -> Any:
    """See `pcaet.ops.image_intensities_gradient`."""
    beam: dict[str, Any] = {"pixel_size": pixel_size, "spacing": spacing, "wave": wave}
    beam.update(energy=microscope.energy, absorption=absorption)
    psi = multislice(phases, **beam)
    ny, nx = np.shape(cotangent)[-2:]
    transfer = _transfer(psi.shape[-2:], microscope, pixel_size, defocus, (ny, nx))
    waves = ifft2(transfer * fft2(psi)[..., None, :, :])
    by_intensity = np.zeros(waves.shape)
    by_intensity[..., :ny, :nx] = cotangent
    by_waves = 2 * _blur(by_intensity, microscope, pixel_size) * waves
    by_exit_wave = ifft2(transfer.conj() * fft2(by_waves)).sum(axis=-3)
    return multislice_gradient(phases, by_exit_wave, wave_gradient=wave_gradient, **beam)


def amplitude_loss(
    phases: ArrayLike,
    amplitudes: ArrayLike,
    *,
    microscope: Microscope,
    pixel_size: float,
    spacing: ArrayLike,
    defocus: ArrayLike,
    absorption: float = 0.0,
    threads: int | None = None,
) -> tuple[float, Values]:
    """See `pcaet.ops.amplitude_loss`."""
    measured = np.asarray(amplitudes, float)
    model: dict[str, Any] = {"microscope": microscope, "pixel_size": pixel_size, "spacing": spacing}
    model.update(defocus=defocus, image_shape=measured.shape[1:], absorption=absorption)
    intensities = image_intensities(phases, **model)
    predicted = np.sqrt(np.maximum(intensities, 0) + INTENSITY_FLOOR)  # a blur may ring below zero
    error = np.where(measured >= 0, predicted - measured, 0)
    slope = np.where(intensities >= 0, error / predicted, 0)
    return float(np.sum(error**2)), image_intensities_gradient(phases, slope, **model)
