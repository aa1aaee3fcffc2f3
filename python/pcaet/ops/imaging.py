"""From slices to defocused images: multislice, the lens, and the loss against measurements."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._cpu import AMPLITUDE
from ..physics import optics
from ..physics.optics import Microscope
from ..runtime import checks
from ..runtime.backend import Array, Backend, Plan
from ..runtime.checks import InputError
from ._beam import Beam, Readout
from ._call import Call, settings
from ._plans import Recipe
from .camera import centred_exposures, imaging_plan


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
