"""Small cases of every kernel, each with the reference's result, for ``pcaet check``."""

import inspect
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .. import _cpu, ops, reference
from ..models.sensitivity import LENS_TERMS, lens_gradients
from ..ops.camera import centred_exposures, imaging_plan
from ..physics.optics import Microscope
from ..physics.spectra import centred
from ..reference import projection
from ..reference.imaging import Shot
from ..reference.propagation import through_specimen
from ..reference.rigid import plane_moments
from ..runtime.arrays import Images
from ..runtime.backend import Backend, Packed

#: Of a result's largest value. Rounding gives a few parts in a million.
TOLERANCE = 2e-5

# Sizes that are multiples of no vector or tile, and that span several.
SHAPE = (53, 37, 70)
_WAVE_SHAPE = (4, 42, 54)
BEAM = {"energy": 300e3, "pixel_size": 0.4, "spacing": 3.0}
_MICROSCOPE = Microscope(
    aperture=24, focal_spread=20, convergence=0.2, aberrations={"C30": 1e5}, mtf=(1, 0.7, 0.3)
)
# The arguments that lie on the device.
_ARRAYS = {"volume", "slices", "images", "phases", "wave", "probes", "cotangent", "amplitudes"}

#: A back end's results and the expected ones: two arrays, or two tuples of them.
Results = tuple[Any, Any]
Comparison = Callable[[Backend], Results]


def uniform(shape: tuple[int, ...], low: float = -1, high: float = 1) -> Images:
    """Random values, which are the same whenever the shape is."""
    return np.random.default_rng(shape).uniform(low, high, shape).astype(np.float32)


def of_op(name: str, **offered: Any) -> Comparison:
    """A public op and its namesake in the reference, with those arguments that they take."""

    def compare(backend: Backend) -> Results:
        op, on_host = getattr(ops, name), {**offered, "device": backend.name}
        given = {key: on_host[key] for key in inspect.signature(op).parameters & on_host.keys()}
        held = {key: backend.asarray(given[key], given[key].dtype) for key in _ARRAYS & set(given)}
        return op(**given | held), getattr(reference, name)(**given)

    return compare


def _in_a_support(backend: Backend) -> Results:
    """A projection and its transpose within a cylinder, momentum, a mask and an exchange."""
    values = uniform(SHAPE)
    previous = values[::-1]
    mask = values[:, ::-1] > 0
    radius = 24.0
    z, x = map(centred, SHAPE[::2])
    inside = z[:, None, None] ** 2 + x**2 <= radius**2
    projected = reference.project(values * inside, -58, 5)
    stepped = values - 0.5 * inside * reference.project_adjoint(projected, -58, 5, SHAPE[0])

    kernels = backend.kernels
    geometry = (-58.0, _cpu.SINC_TAPS, SHAPE[0], 5, radius)
    volume = backend.pack(values)
    slices, ahead, swapped = map(backend.stack, (projected.shape, SHAPE, values.mT.shape))
    kernels.project(volume, *geometry, slices)
    kernels.project_adjoint(slices, *geometry, -0.5, True, volume)
    kernels.extrapolate(volume, backend.pack(previous), 0.7, ahead)
    kernels.confine(ahead, radius, backend.pack(mask))
    kernels.permute(ahead, 0, 2, 1, swapped)
    masked = (stepped + 0.7 * (stepped - previous)) * mask * inside
    return (slices, volume, swapped), (projected, stepped, masked.mT)


def _plane_moments(backend: Backend) -> Results:
    slices = uniform((11, *SHAPE[1:]))
    gradient = slices[::-1, ::-1]
    found = backend.empty((len(slices), _cpu.PLANE_MOMENTS), float)
    backend.kernels.plane_moments(backend.pack(slices), backend.pack(gradient), found)
    return backend.to_host(found).T, tuple(plane_moments(slices, gradient).T)


def _line_integrals(backend: Backend) -> Results:
    """Sheared slices are summed, cropped twice, and compared with masked images."""
    slices = uniform((5, *SHAPE[1:]))
    shears = uniform((5, 2), -2, 2).astype(float)
    measured = uniform((2, 30, 33), 2, 3)
    measured[measured > 2.9] = np.nan
    summed = projection.shift_planes(slices, shears, 1, (1, *SHAPE[1:]))
    images = projection.shift_planes(summed, shears[:2], 0.5, measured.shape)

    kernels = backend.kernels
    plane, found, gradient = map(backend.stack, (summed.shape, measured.shape, measured.shape))
    losses, moments = (backend.empty(shape, float) for shape in ((2,), (2, _cpu.IMAGE_MOMENTS)))
    kernels.shift_planes(backend.pack(slices), backend.asarray(shears, float), 1, plane)
    kernels.shift_planes(plane, backend.asarray(shears[:2], float), 0.5, found)
    kernels.projection_misfit(found, backend.pack(measured), 0.1, 2, gradient, losses, moments)
    return (gradient, losses, moments), projection.projection_misfit(images, measured, 0.1, 2)


def _misfit(
    backend: Backend,
    loss: str,
    stride: int = 1,
    noise: tuple[float, ...] | None = None,
) -> Results:
    """The losses of shifted images, and their gradients by the slices, the lens and the blur.

    The detector samples every `stride`-th pixel of the wave.
    """
    phases = 0.2 * uniform(_WAVE_SHAPE)
    field = tuple(size // stride for size in _WAVE_SHAPE[1:])
    measured = uniform((2, 19, 25), -0.1)
    shape = measured.shape[1:]
    sampling = 0.4
    spacing = np.full(len(phases), 3.0)
    defocus = np.array([-250.0, 90.0])
    shifts = np.array([[0.7, -0.4], [-1.1, 0.2]])
    gains = np.array([0.8, 1.3])

    wave, pull_back = through_specimen(phases, spacing, _MICROSCOPE.energy, sampling)
    shots = [
        Shot(_MICROSCOPE, sampling, shape, z, shift, gain, stride, noise)
        for z, shift, gain in zip(defocus, shifts, gains, strict=True)
    ]
    fits = [
        (*s.misfit(wave, m, loss, LENS_TERMS), s.blur_gradient(wave, m, loss))
        for s, m in zip(shots, measured, strict=True)
    ]
    losses, by_wave, by_lens, by_blur = map(np.array, zip(*fits, strict=True))

    plan = imaging_plan(
        backend,
        _MICROSCOPE,
        wave.shape,
        sampling,
        exposures=2,
        kept_slices=4,
        field_shape=field,
        noise_spectrum=noise,
    )
    exposures = centred_exposures(
        defocus, wave.shape, sampling, shape, stride * sampling, shifts, gains
    )
    slices = backend.pack(phases)
    found, moments = (backend.empty((2, *rest), float) for rest in ((), _cpu.LENS_MOMENTS))
    spectrum = backend.asarray(np.zeros(field))
    plan.forward(slices, 1.0, spacing, None, True)
    plan.misfit(
        exposures, backend.pack(measured), getattr(_cpu, loss.upper()), found, moments, spectrum
    )
    plan.backward(slices, 1.0, spacing, slices)
    # Steps of the unknowns that change the loss by similar amounts, so that each one counts.
    units = np.array([0.1, 0.1, 10, 0.01, *(0.005 / 0.024 ** (n + 1) for n, _, _ in LENS_TERMS)])
    by_unknowns = units * lens_gradients(backend.to_host(moments), _MICROSCOPE.energy)
    by_slices = pull_back(by_wave.sum(axis=0))[0]
    expected = losses, by_slices, units * by_lens, by_blur.sum(axis=0)
    return (found, slices, by_unknowns, spectrum), expected


def comparisons() -> dict[str, Comparison]:
    """Every op, and what the solvers ask of the kernels besides."""
    absorbing = (uniform(_WAVE_SHAPE) + 1j * uniform(_WAVE_SHAPE, 0, 0.3)[::-1]).astype("c8")
    waves = np.exp(1j * uniform((2, *_WAVE_SHAPE[1:])))
    images, patterns = uniform((2, 35, 40), -0.1), uniform((3, 19, 25), -0.1)
    atoms = {"positions": uniform((30, 3), -9, 9), "numbers": [8, 14] * 15}
    shared = {
        "volume": uniform(SHAPE),
        "slices": uniform((11, *SHAPE[1:])),
        "factor": 5,
        "depth": SHAPE[0],
        "tilt_angles": [20, 110],
        "shifts": uniform((2, 2), -3, 3),
        "weight": 0.2,
        "phases": 0.2 * uniform(_WAVE_SHAPE),
        "probes": waves[:, :19, :25],
        "positions": uniform((3, 2), -8, 8),
        "microscope": _MICROSCOPE,
        "defocus": [-250, 90],
        **BEAM,
    }
    own: dict[str, Any] = {
        "rotate": {"angle": (12, 33, -7)},
        "rotate_adjoint": {"angle": 130, "interpolation": "linear"},
        "project": {"angle": -45, "interpolation": "linear"},
        "project_adjoint": {"angle": 200},
        # Their reference turns a padded cube. A thin volume takes other kernels than a thick one.
        "projections": {"volume": uniform((9, 18, 23))},
        "projections_adjoint": {"images": uniform((2, 11, 20)), "depth": 9},
        "prox_tv": {"nonnegative": True},
        "multislice": {"wave": waves[0], "band_limit": 0.9},
        "multislice_gradient": {
            "phases": absorbing,
            "cotangent": waves,
            "wave": waves,
            "absorption": 0.1,
            "wave_gradient": True,
        },
        "image_intensities": {"wave": waves, "image_shape": images.shape[1:]},
        "image_intensities_gradient": {"cotangent": images},
        # With no blur, the loss has kernels of its own.
        "amplitude_loss": {"amplitudes": images, "microscope": Microscope()},
        "diffraction_intensities_gradient": {"cotangent": patterns},
        "diffraction_loss": {"phases": absorbing, "amplitudes": patterns, "band_limit": 0.9},
        "atom_slices": atoms | {"shape": _WAVE_SHAPE},
        "atom_slices_gradient": atoms | {"cotangent": uniform(_WAVE_SHAPE)},
    }
    return {name: of_op(name, **shared | own.get(name, {})) for name in reference.__all__[::-1]} | {
        "a step in a support": _in_a_support,
        "plane moments": _plane_moments,
        "loss of line integrals": _line_integrals,
        "Poisson loss": partial(_misfit, loss="poisson", stride=2),
        "linear loss": partial(_misfit, loss="linear"),
        "loss weighted by the noise": partial(_misfit, loss="amplitude", noise=(1, 0.5, 0.2)),
    }


def _error(backend: Backend, actual: Any, expected: Any) -> float:
    """The largest difference, as a fraction of the largest expected value. NaN stays NaN."""
    if isinstance(expected, tuple):
        pairs = zip(actual, expected, strict=True)
        return float(np.max([_error(backend, *pair) for pair in pairs]))
    if isinstance(actual, Packed):
        actual = backend.unpack(actual)
    if not isinstance(actual, np.ndarray | float):
        actual = backend.to_host(actual)
    return float(np.abs(actual - expected).max() / np.abs(expected).max())


def outcome(
    backend: Backend, name: str, compare: Comparison, tolerance: float = TOLERANCE
) -> dict[str, Any]:
    """What came of a comparison. Its time includes that of the expected result."""
    start = time.perf_counter()
    try:
        error = _error(backend, *compare(backend))
        failure = None if error <= tolerance else f"differs from the reference by {error:.1e}"
    except Exception as raised:  # a broken cupy can raise anything
        error = math.nan
        failure = f"{type(raised).__name__}: {raised}"
    return {
        "name": name,
        "error": error if math.isfinite(error) else None,
        "tolerance": tolerance,
        "seconds": round(time.perf_counter() - start, 4),
        "failure": failure,
    }
