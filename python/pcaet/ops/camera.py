"""A multislice plan with a lens and a detector: its size, its tables and its exposures."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from ..physics import optics, spectra
from ..physics.optics import Microscope
from ..runtime.arrays import Floats
from ..runtime.backend import Backend, Plan, blocks

# The FFT's fastest passes. Up to four cost a pixel about the same; each one more adds this part.
_RADICES = (8, 4, 2, 3, 5, 7)
_EXTRA_PASS = 0.3

# No machine holds a larger wave, and the search would only delay saying so.
_LARGEST = 1 << 16

# An envelope below this is lost in the rounding of the wave, so the lens skips its frequencies.
_BLOCKED = 1e-9


def fast_size(least: int, multiple: int = 1) -> int:
    """The size of at least `least`, divisible by `multiple`, at which multislice is fastest."""

    def cost(size: int) -> float:
        rest = size
        passes = 0
        for radix in _RADICES:
            while rest % radix == 0:
                rest //= radix
                passes += 1
        area = size * blocks(size) if rest == 1 else math.inf
        return area * (1 + _EXTRA_PASS * max(passes - 4, 0))

    first = -(-least // multiple) * multiple
    if first > _LARGEST:
        return first
    return min(range(first, 2 * first + 1, multiple), key=cost)


def lens_tables(
    microscope: Microscope, shape: tuple[int, ...], sampling: float
) -> dict[str, NDArray[np.complex64]]:
    """The lens's `response`, and its `rays` if the beam converges."""
    qy, qx = np.broadcast_arrays(*optics.frequencies(shape, (sampling, sampling)))
    passband = optics.passband(microscope, qy, qx)
    passed = passband > _BLOCKED
    chi, rays = optics.aberration_phase(microscope, qy[passed], qx[passed])
    tables = {name: np.zeros(shape, np.complex64) for name in ("response", "rays")}
    tables["response"][passed] = passband[passed] * np.exp(-1j * chi)
    tables["rays"][passed] = rays
    return tables if microscope.convergence else {"response": tables["response"]}


def detector_tables(
    microscope: Microscope,
    shape: tuple[int, ...],
    pixel_size: float,
    noise_spectrum: Sequence[float] | None,
) -> dict[str, NDArray[np.float32]]:
    """Those of the `modulation` and the `weights` that the detector needs."""
    if microscope.mtf is None and noise_spectrum is None:
        return {}
    radii = 2 * pixel_size * np.hypot(*optics.frequencies(shape, (pixel_size, pixel_size)))
    tables = {"modulation": spectra.lookup(microscope.mtf, radii).astype(np.float32)}
    if noise_spectrum is not None:
        tables["weights"] = (1 / spectra.lookup(noise_spectrum, radii)).astype(np.float32)
    return tables


def imaging_plan(
    backend: Backend,
    microscope: Microscope,
    wave_shape: tuple[int, ...],
    sampling: float,
    *,
    exposures: int,
    kept_slices: int,
    field_shape: tuple[int, ...] | None = None,
    noise_spectrum: Sequence[float] | None = None,
    period_shape: tuple[int, ...] | None = None,
    diffuse: NDArray[np.complex64] | None = None,
) -> Plan:
    """The kernels' multislice plan, with the microscope's lens.

    The lens works on the wave's period, or on a longer `period_shape` with vacuum beside the wave.
    The detector samples that period at `field_shape` points, by default at all of them.
    The amplitude loss divides each frequency by any `noise_spectrum`, from zero to Nyquist's.
    `diffuse` and the tables are as in ``csrc/common/camera.hpp``.
    """
    period = period_shape or wave_shape
    field = field_shape or period
    camera = {
        "exposures": exposures,
        "ray_damping": optics.ray_damping(microscope),
        "diffuse": diffuse,
        "field_ny": field[0],
        "field_nx": field[1],
        **lens_tables(microscope, period, sampling),
        **detector_tables(microscope, field, sampling * period[0] / field[0], noise_spectrum),
    }
    ny, nx = wave_shape
    wavelength = optics.wavelength(microscope.energy)
    return backend.kernels.multislice(ny, nx, sampling, wavelength, math.inf, kept_slices, camera)


def centred_exposures(
    defocus: Floats,
    slice_shape: tuple[int, ...],
    sampling: float,
    image_shape: tuple[int, ...],
    pixel_size: float,
    shifts: Floats | None = None,
    gains: Floats | float = 1.0,
) -> Floats:
    """``[..., (defocus, shift y, shift x, gain)]`` for images that are centred on the slices.

    `shifts` ``[..., (x, y)]`` then moves each image's content, in Å.
    """
    exposures = np.empty((*np.broadcast(defocus, gains).shape, 4))
    exposures[..., 0] = defocus
    exposures[..., 1:3] = [
        ((outer - 1) * sampling - (inner - 1) * pixel_size) / 2
        for outer, inner in zip(slice_shape, image_shape, strict=True)
    ]
    exposures[..., 3] = gains
    if shifts is not None:
        exposures[..., 1:3] -= shifts[..., ::-1]
    return exposures
