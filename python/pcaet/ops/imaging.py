"""From slices to defocused images: multislice, the lens, and the loss against measurements."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._cpu import AMPLITUDE
from ..physics import optics, spectra
from ..physics.optics import Microscope
from ..runtime import checks
from ..runtime.arrays import Floats
from ..runtime.backend import Array, Backend, Plan, blocks
from ..runtime.checks import InputError
from ._beam import Beam, Readout
from ._call import Call, settings
from ._plans import Recipe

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


def _plan(
    backend: Backend, kept_slices: int, shape: Any, microscope: Any, step: Any, count: Any, _: Any
) -> Plan:
    return imaging_plan(backend, microscope, shape, step, exposures=count, kept_slices=kept_slices)


def centred_images(
    beam: Beam,
    microscope: Microscope,
    pixel_size: float,
    defocus: ArrayLike,
    image_shape: tuple[int, ...] | None,
    shifts: Any = None,
) -> Readout:
    """The readout of a camera."""
    outer = beam.shape
    optics.check_microscope(microscope)
    pixel_size = checks.number("pixel_size", pixel_size, above=0)
    defoci = np.atleast_1d(settings("defocus", defocus))
    checks.array_form("defocus", defoci, "defocus")
    count = len(defoci)
    crop = outer if image_shape is None else checks.sizes("image_shape", image_shape, "yx")
    if crop[0] > outer[0] or crop[1] > outer[1]:
        raise InputError(f"the images {crop} are larger than the phases {outer}")
    if shifts is not None and (shifts := settings("shifts", shifts)).shape not in (
        (2,),
        (count, 2),
    ):
        raise InputError(f"shifts has shape {shifts.shape}", "give (x, y), or one for each defocus")
    shots = centred_exposures(defoci, outer, pixel_size, crop, pixel_size, shifts)
    key = microscope, pixel_size, count, dict(microscope.aberrations)  # which a caller may change
    recipe = Recipe(_plan, beam.slices, key, count)
    return Readout(recipe, (count, *crop), "defocus, y, x", np.float32, shots)


def _crop(call: Call, name: str) -> tuple[int, ...] | None:
    """The shape of each of the named images. None if they are no images, which `Beam` refuses."""
    given = call.shape(name) or ()
    return given[-2:] if len(given) > 2 and all(given) else None


@checks.public
def image_intensities(
    phases: Array,
    *,
    microscope: Microscope,
    pixel_size: float,
    spacing: ArrayLike,
    defocus: ArrayLike,
    shifts: ArrayLike | None = None,
    image_shape: tuple[int, int] | None = None,
    wave: Array | None = None,
    absorption: float = 0.0,
    threads: int | None = None,
) -> Array:
    """Images ``[defocus, y, x]`` of the exit wave of `multislice`. A plane wave's vacuum is 1.

    Parameters
    ----------
    phases, pixel_size, spacing, absorption
        As for `multislice`.
    microscope
        The beam energy, the lens and the detector.
    defocus
        One value or several, in Å from the plane after the last spacing. Positive is underfocus.
    shifts
        ``(x, y)`` or ``[defocus, (x, y)]``: moves each image's content, in Å.
    image_shape
        The images are cropped to this ``(y, x)`` about the centre.
    wave
        As for `multislice`. A batch gives ``[wave, defocus, y, x]``.
    """
    beam = Beam(Call(threads, phases=phases, wave=wave), spacing, absorption)
    return beam.forward(centred_images(beam, microscope, pixel_size, defocus, image_shape, shifts))


@checks.public
def image_intensities_gradient(
    phases: Array,
    cotangent: Array,
    *,
    microscope: Microscope,
    pixel_size: float,
    spacing: ArrayLike,
    defocus: ArrayLike,
    shifts: ArrayLike | None = None,
    image_shape: tuple[int, int] | None = None,
    wave: Array | None = None,
    absorption: float = 0.0,
    wave_gradient: bool = False,
    threads: int | None = None,
) -> Array:
    """The gradient ``[slice, y, x]`` of ``Σ cotangent·image_intensities(phases)`` by `phases`.

    `cotangent` is real and shaped as the images, and by default sets the crop. `wave_gradient` and
    complex gradients are as in `multislice_gradient`, and the rest is as in `image_intensities`.
    """
    call = Call(threads, phases=phases, cotangent=cotangent, wave=wave)
    beam = Beam(call, spacing, absorption)
    crop = _crop(call, "cotangent") if image_shape is None else image_shape
    readout = centred_images(beam, microscope, pixel_size, defocus, crop, shifts)
    return beam.backward(readout, wave_gradient)


@checks.public
def amplitude_loss(
    phases: Array,
    amplitudes: Array,
    *,
    microscope: Microscope,
    pixel_size: float,
    spacing: ArrayLike,
    defocus: ArrayLike,
    absorption: float = 0.0,
    threads: int | None = None,
) -> tuple[float, Array]:
    """``Σ (√image_intensities(phases) - amplitudes)²``, and its gradient with respect to `phases`.

    `amplitudes` is ``[defocus, y, x]`` and sets the crop. Its negative pixels are left out. The
    rest is as in `image_intensities`.
    """
    call = Call(threads, phases=phases, amplitudes=amplitudes)
    beam = Beam(call, spacing, absorption)
    crop = _crop(call, "amplitudes")
    readout = centred_images(beam, microscope, pixel_size, defocus, crop)
    if crop and (count := call.shape("amplitudes")[0]) != readout.shape[0]:
        raise InputError(f"{readout.shape[0]} defocus values for {count} images of amplitudes")
    gradient = beam.backward(readout, name="amplitudes", loss=AMPLITUDE)
    return float(call.backend.to_host(beam.losses).sum()), gradient
