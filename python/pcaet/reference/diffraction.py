"""The diffraction patterns of a scanned probe, and their gradients."""

from typing import Any

import numpy as np
from numpy.fft import fft2, fftfreq, ifft2

from .. import ops
from ..runtime.arrays import Values
from ._arrays import defines
from .imaging import pixel_losses
from .propagation import gradients, through_specimen


def _scan(
    phases: Values,
    probes: Values,
    positions: Values,
    pixel_size: float,
    measured: Values | None = None,
    loss: str = "linear",
    **beam: Any,
) -> tuple[Any, ...]:
    """The patterns, their loss against `measured`, and its three gradients."""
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
        waves, back = through_specimen(
            phases[window], pixel_size=pixel_size, wave=ifft2(shifted), **beam
        )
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


@defines(ops.diffraction_intensities)
def diffraction_intensities(**scan: Any) -> Any:
    """See `pcaet.ops.diffraction_intensities`."""
    return _scan(**scan)[0]


@defines(ops.diffraction_intensities_gradient)
def diffraction_intensities_gradient(cotangent: Values, **scan: Any) -> Any:
    """See `pcaet.ops.diffraction_intensities_gradient`."""
    return _scan(measured=cotangent, **scan)[2:]


@defines(ops.diffraction_loss)
def diffraction_loss(amplitudes: Values, **scan: Any) -> Any:
    """See `pcaet.ops.diffraction_loss`."""
    return _scan(measured=amplitudes, loss="amplitude", **scan)[1:]
