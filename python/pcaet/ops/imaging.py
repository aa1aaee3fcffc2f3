"""From slices to defocused images: multislice, the lens, and the loss against measurements."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._cpu import AMPLITUDE as AMPLITUDE
from .._cpu import LINEAR as LINEAR
from .._cpu import POISSON as POISSON
from ..physics import optics
from ..physics.optics import Microscope
from ..runtime import checks
from ..runtime.backend import Array, Backend, Lens, Plan
from ..runtime.checks import InputError
from ._call import Call, settings
from ._specimen import Specimen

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
                rest = rest // radix
                passes = passes + 1
        area = size * math.ceil(size / 16) if rest == 1 else math.inf
        return area * (1 + _EXTRA_PASS * max(passes - 4, 0))

    first = -(-least // multiple) * multiple
    if first > _LARGEST:
        return first
    return min(range(first, 2 * first + 1, multiple), key=cost)


def lens_tables(
    microscope: Microscope, shape: tuple[int, ...], sampling: float
) -> dict[str, NDArray[np.complex64]]:
    """The `response` of a `Lens`, and its `rays` if the beam converges."""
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
    """Those of the `modulation` and the `weights` of a `Lens` that the detector needs."""
    if microscope.mtf is None and noise_spectrum is None:
        return {}
    q = np.hypot(*optics.frequencies(shape, (pixel_size, pixel_size)))
    tables = {"modulation": optics.modulation(microscope, q, pixel_size).astype(np.float32)}
    if noise_spectrum is not None:
        tables["weights"] = optics.noise_weights(noise_spectrum, q, pixel_size).astype(np.float32)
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
    `diffuse` is as in `Lens`.
    """
    period = period_shape or wave_shape
    field = field_shape or period
    tables = lens_tables(microscope, period, sampling)
    filters = detector_tables(microscope, field, sampling * period[0] / field[0], noise_spectrum)
    lens = Lens(
        field_ny=field[0],
        field_nx=field[1],
        exposures=exposures,
        response=tables["response"],
        rays=tables.get("rays"),
        ray_damping=optics.ray_damping(microscope),
        modulation=filters.get("modulation"),
        weights=filters.get("weights"),
        diffuse=diffuse,
    )
    wavelength = optics.wavelength(microscope.energy)
    return backend.kernels.multislice(
        wave_shape[0], wave_shape[1], sampling, wavelength, math.inf, kept_slices, lens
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


class Camera:
    """The readout that is centred images, for one call. `losses` holds those of the last seed."""

    def __init__(
        self,
        call: Call,
        specimen: Specimen,
        microscope: Microscope,
        pixel_size: float,
        defocus: ArrayLike,
        image_shape: tuple[int, ...] | None,
        loss: int = LINEAR,
    ) -> None:
        outer = specimen.shape
        optics.check_microscope(microscope)
        pixel_size = checks.number("pixel_size", pixel_size, above=0)
        defoci = np.atleast_1d(settings("defocus", defocus))
        checks.array_form("defocus", defoci, "defocus")
        shape = outer
        if image_shape is not None:
            shape = checks.sizes("image_shape", image_shape, "yx")
        if shape[0] > outer[0] or shape[1] > outer[1]:
            raise InputError(f"the images {shape} are larger than the phases {outer}")
        self.exposures = len(defoci)
        self.key = (microscope, pixel_size, len(defoci))
        self.losses = call.backend.empty((len(defoci),), np.float64)
        self.shape = (*specimen.batch, len(defoci), *shape)
        self._loss = loss
        self._shots = centred_exposures(defoci, outer, pixel_size, shape, pixel_size)

    def plan(self, backend: Backend, shape: tuple[int, ...], kept_slices: int) -> Plan:
        microscope, pixel_size, count = self.key
        return imaging_plan(
            backend, microscope, shape, pixel_size, exposures=count, kept_slices=kept_slices
        )

    def out(self, call: Call, specimen: Specimen) -> Array:
        return call.out(self.shape)

    def cotangent(self, call: Call, specimen: Specimen) -> Array:
        cotangent = call.real("cotangent", specimen.axes("defocus, y, x"))
        if cotangent.shape != self.shape:
            raise InputError(
                f"cotangent has shape {cotangent.shape}, but the images have {self.shape}"
            )
        return cotangent

    def read(self, plan: Plan, out: Array) -> None:
        plan.intensities(self._shots, out)

    def seed(self, plan: Plan, cotangent: Array) -> None:
        plan.misfit(self._shots, cotangent, self._loss, self.losses)


@checks.public
def image_intensities(
    phases: Array,
    *,
    microscope: Microscope,
    pixel_size: float,
    spacing: ArrayLike,
    defocus: ArrayLike,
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
    image_shape
        The images are cropped to this ``(y, x)`` about the centre.
    wave
        As for `multislice`. A batch gives ``[wave, defocus, y, x]``.
    """
    call = Call(threads, phases=phases, wave=wave)
    specimen = Specimen(call, spacing, absorption)
    camera = Camera(call, specimen, microscope, pixel_size, defocus, image_shape)
    images = camera.out(call, specimen)
    specimen.forward(camera.plan(call.backend, specimen.shape, 0), camera, images)
    return images


@checks.public
def image_intensities_gradient(
    phases: Array,
    cotangent: Array,
    *,
    microscope: Microscope,
    pixel_size: float,
    spacing: ArrayLike,
    defocus: ArrayLike,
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
    arrays = {"phases": phases, "cotangent": cotangent, "wave": wave}
    call = Call(threads, **arrays)
    specimen = Specimen(call, spacing, absorption)
    given = call.shape("cotangent") or ()
    crop = given[-2:] if image_shape is None and len(given) > 2 and all(given) else image_shape
    camera = Camera(call, specimen, microscope, pixel_size, defocus, crop)
    cotangent = camera.cotangent(call, specimen)
    by_phases = specimen.gradient_out()
    by_wave = specimen.wave_gradient_out() if wave_gradient else None
    plan = camera.plan(call.backend, specimen.shape, specimen.count)
    specimen.backward(plan, camera, cotangent, by_phases, by_wave)
    return (by_phases, by_wave) if wave_gradient else by_phases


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
    specimen = Specimen(call, spacing, absorption)
    amplitudes = call.real("amplitudes", "defocus, y, x")
    count = amplitudes.shape[0]
    shape = amplitudes.shape[1:]
    camera = Camera(call, specimen, microscope, pixel_size, defocus, shape, AMPLITUDE)
    if count != camera.exposures:
        raise InputError(f"{camera.exposures} defocus values for {count} images of amplitudes")
    gradient = specimen.gradient_out()
    plan = camera.plan(call.backend, specimen.shape, specimen.count)
    specimen.backward(plan, camera, amplitudes, gradient)
    return float(call.backend.to_host(camera.losses).sum()), gradient
