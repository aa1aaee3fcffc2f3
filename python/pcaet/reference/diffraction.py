"""The diffraction patterns of a scanned probe, and their gradients."""

from typing import Any

import numpy as np
from numpy.fft import fft2, fftfreq, ifft2
from numpy.typing import ArrayLike

from ._arrays import Values
from .imaging import pixel_losses
from .propagation import gradients, through_specimen


def _scan(
    phases: Values,
    probes: Values,
    positions: Values,
    beam: tuple[Any, float, float, float],
    band_limit: float | None,
    measured: Values | None = None,
    loss: str = "linear",
) -> tuple[Any, ...]:
    """The patterns, their loss against `measured`, and its three gradients.

    `beam` is the spacing, the energy, the pixel size and the absorption.
    """
    pixel_size = beam[2]
    _, ny, nx = probes.shape
    turns = 2 * np.pi * np.array(np.meshgrid(fftfreq(nx), fftfreq(ny)))
    patterns, total = np.zeros((len(positions), ny, nx)), 0.0
    by_phases = np.zeros(phases.shape, np.result_type(phases, float))
    by_probes, by_positions = np.zeros(probes.shape, complex), np.zeros((len(positions), 2))
    for n, position in enumerate(np.asarray(positions, float)):
        corner = position / pixel_size + np.subtract(phases.shape, probes.shape)[:0:-1] / 2
        x, y = whole = np.floor(corner + 0.5).astype(int)
        window: Any = np.s_[
            :, np.c_[y : y + ny] % phases.shape[1], np.r_[x : x + nx] % phases.shape[2]
        ]
        ramp = np.exp(-1j * np.tensordot(corner - whole, turns, 1))
        shifted = ramp * fft2(probes.astype(complex))
        waves, back = through_specimen(phases[window], *beam, ifft2(shifted), band_limit)
        far = fft2(waves, norm="ortho")
        patterns[n] = (abs(far) ** 2).sum(axis=0)
        if measured is not None:
            losses, slopes = pixel_losses(loss, patterns[n], measured[n])
            total += losses.sum()
            by_window, by_waves = gradients(
                phases, back(ifft2(2 * slopes * far, norm="ortho")), True
            )
            np.add.at(by_phases, window, by_window)
            by_probes += ifft2(ramp.conj() * fft2(by_waves))
            by_turn = (shifted * fft2(by_waves, norm="forward").conj()).imag.sum(axis=0)
            by_positions[n] = np.tensordot(turns, by_turn) / pixel_size
    return patterns, total, by_phases, by_probes, by_positions


def diffraction_intensities(
    phases: Values,
    probes: Values,
    positions: Values,
    *,
    energy: float,
    pixel_size: float,
    spacing: ArrayLike,
    band_limit: float | None = None,
    absorption: float = 0.0,
    threads: int | None = None,
) -> Any:
    """See `pcaet.ops.diffraction_intensities`."""
    beam = spacing, energy, pixel_size, absorption
    return _scan(phases, probes, positions, beam, band_limit)[0]


def diffraction_intensities_gradient(
    phases: Values,
    probes: Values,
    positions: Values,
    cotangent: Values,
    *,
    energy: float,
    pixel_size: float,
    spacing: ArrayLike,
    band_limit: float | None = None,
    absorption: float = 0.0,
    threads: int | None = None,
) -> Any:
    """See `pcaet.ops.diffraction_intensities_gradient`."""
    beam = spacing, energy, pixel_size, absorption
    return _scan(phases, probes, positions, beam, band_limit, cotangent)[2:]


def diffraction_loss(
    phases: Values,
    probes: Values,
    positions: Values,
    amplitudes: Values,
    *,
    energy: float,
    pixel_size: float,
    spacing: ArrayLike,
    band_limit: float | None = None,
    absorption: float = 0.0,
    threads: int | None = None,
) -> Any:
    """See `pcaet.ops.diffraction_loss`."""
    beam = spacing, energy, pixel_size, absorption
    return _scan(phases, probes, positions, beam, band_limit, amplitudes, "amplitude")[1:]
