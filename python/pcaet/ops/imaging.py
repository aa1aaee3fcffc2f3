"""From slices to defocused images: multislice, the lens, and the loss against measurements."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _checks, optics
from .._backend import Array, Backend
from .._checks import InputError
from ..optics import Microscope
from ._call import Call
from .propagation import checked_spacing

# pocketfft's fastest passes. Up to four cost a pixel about the same; each one more adds this part.
_RADICES, _EXTRA_PASS = (8, 4, 2, 3, 5, 7), 0.3

# No machine holds a larger wave, and the search would only delay saying so.
_LARGEST = 1 << 16

#: The kernels' losses, as ``csrc/common/wave.hpp`` numbers them.
AMPLITUDE, POISSON, LINEAR = range(3)


def fast_size(least: int, multiple: int = 1) -> int:
    """The size of at least `least`, divisible by `multiple`, at which multislice is fastest."""

    def cost(size: int) -> float:
        rest, passes = size, 0
        for radix in _RADICES:
            while rest % radix == 0:
                rest, passes = rest // radix, passes + 1
        area = size * math.ceil(size / 16) if rest == 1 else math.inf
        return area * (1 + _EXTRA_PASS * max(passes - 4, 0))

    first = -(-least // multiple) * multiple
    if first > _LARGEST:
        return first
    return min(range(first, 2 * first + 1, multiple), key=cost)


def imaging_plan(
    backend: Backend,
    microscope: Microscope,
    wave_shape: tuple[int, ...],
    sampling: float,
    *,
    exposures: int,
    kept_slices: int,
    field_shape: tuple[int, ...] | None = None,
) -> Any:
    """The kernels' multislice plan, with the microscope's lens.

    The detector samples the wave's period at `field_shape` points, by default the wave's own.
    """
    qy, qx = optics.frequencies(wave_shape, (sampling, sampling))
    chi, rays = optics.aberration_phase(microscope, qy, qx)
    field, modulation = field_shape or wave_shape, None
    if microscope.mtf is not None:
        pixel_size = sampling * wave_shape[0] / field[0]
        q = np.hypot(*optics.frequencies(field, (pixel_size, pixel_size)))
        modulation = optics.modulation(microscope, q, pixel_size).astype(np.float32)
    lens = (
        *field,
        exposures,
        (optics.passband(microscope, qy, qx) * np.exp(-1j * chi)).astype(np.complex64),
        rays.astype(np.complex64) if microscope.convergence else None,
        optics.ray_damping(microscope),
        modulation,
    )
    wavelength = optics.wavelength(microscope.energy)
    return backend.kernels.multislice(
        *wave_shape, sampling, wavelength, math.inf, kept_slices, lens
    )


def centred_exposures(
    defocus: NDArray[np.float64],
    slice_shape: tuple[int, ...],
    sampling: float,
    image_shape: tuple[int, ...],
    pixel_size: float,
    shifts: NDArray[np.float64] | None = None,
    gains: NDArray[np.float64] | float = 1.0,
) -> NDArray[np.float64]:
    """``[..., (defocus, shift y, shift x, gain)]`` for images that are centred on the slices.

    `shifts` ``[..., (x, y)]`` then moves each image's content, in Å.
    """
    corner = [
        ((outer - 1) * sampling - (inner - 1) * pixel_size) / 2
        for outer, inner in zip(slice_shape, image_shape, strict=True)
    ]
    exposures = np.stack(np.broadcast_arrays(defocus, *corner, gains), axis=-1)
    if shifts is not None:
        exposures[..., 1:3] -= shifts[..., ::-1]
    return exposures


def _expose(
    call: Call,
    phases: Array,
    microscope: Microscope,
    pixel_size: float,
    spacing: NDArray[np.float64],
    defocus: ArrayLike,
    image_shape: tuple[int, ...],
    keep: bool,
) -> tuple[Any, NDArray[np.float64]]:
    """Run the forward pass; return the plan and its exposures."""
    where, shape = call.where, phases.shape[1:]
    optics.check_microscope(where, microscope)
    pixel_size = _checks.number(where, "pixel_size", pixel_size, above=0)
    defoci = _checks.real_array(where, "defocus", np.atleast_1d(defocus), "defocus").astype(float)
    if any(inner > outer for inner, outer in zip(image_shape, shape, strict=True)):
        raise InputError(f"{where}: the images {image_shape} are larger than the phases {shape}")
    kept = phases.shape[0] if keep else 0
    plan = imaging_plan(
        call.backend, microscope, shape, pixel_size, exposures=len(defoci), kept_slices=kept
    )
    plan.forward(phases, 1.0, spacing, None, keep)
    return plan, centred_exposures(defoci, shape, pixel_size, image_shape, pixel_size)


def image_intensities(
    phases: Array,
    *,
    microscope: Microscope,
    pixel_size: float,
    spacing: ArrayLike,
    defocus: ArrayLike,
    image_shape: tuple[int, int] | None = None,
    threads: int | None = None,
) -> Array:
    """Images ``[defocus, y, x]`` of a plane wave after `multislice`, with vacuum = 1.

    Parameters
    ----------
    phases, pixel_size, spacing
        As for `multislice`.
    microscope
        The beam energy and the lens.
    defocus
        One value or several, in Å from the plane after the last spacing. Positive is underfocus.
    image_shape
        The images are cropped to this ``(y, x)`` about the centre.
    """
    call = Call("image_intensities", threads, phases=phases)
    phases = call.real("phases", "slice, y, x")
    shape = phases.shape[1:]
    if image_shape is not None:
        shape = _checks.sizes(call.where, "image_shape", image_shape, "yx")
    steps = checked_spacing(call.where, spacing, phases.shape[0])
    plan, exposures = _expose(call, phases, microscope, pixel_size, steps, defocus, shape, False)
    images = call.out((len(exposures), *shape))
    plan.intensities(exposures, images)
    return images


def amplitude_loss(
    phases: Array,
    amplitudes: Array,
    *,
    microscope: Microscope,
    pixel_size: float,
    spacing: ArrayLike,
    defocus: ArrayLike,
    threads: int | None = None,
) -> tuple[float, Array]:
    """``Σ (√image_intensities(phases) - amplitudes)²``, and its gradient with respect to `phases`.

    `amplitudes` is ``[defocus, y, x]`` and sets the crop. Its negative pixels are left out.
    """
    call = Call("amplitude_loss", threads, phases=phases, amplitudes=amplitudes)
    phases = call.real("phases", "slice, y, x")
    amplitudes = call.real("amplitudes", "defocus, y, x")
    count, *shape = amplitudes.shape
    if count != np.size(defocus):
        raise InputError(
            f"amplitude_loss: {np.size(defocus)} defocus values for {count} images of amplitudes"
        )
    steps = checked_spacing(call.where, spacing, phases.shape[0])
    plan, exposures = _expose(
        call, phases, microscope, pixel_size, steps, defocus, tuple(shape), True
    )
    losses, gradient = call.backend.empty((count,), np.float64), call.out(phases.shape)
    plan.misfit(exposures, amplitudes, AMPLITUDE, losses)
    plan.backward(phases, 1.0, steps, gradient)
    return float(call.backend.to_host(losses).sum()), gradient
