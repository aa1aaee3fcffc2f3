"""Simulating a tilt series from atoms."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..models.atom_grid import extents
from ..models.atoms import AtomModel
from ..models.grids import guard_band
from ..models.views import Views
from ..models.voxel_grid import VoxelGrid
from ..models.voxels import VoxelModel
from ..physics import geometry, optics, scattering
from ..physics.optics import Microscope
from ..physics.series import CONTRASTS, PHASE, TiltSeries, checked_geometry
from ..runtime import checks, devices, memory
from ..runtime.backend import Backend, Packed
from ..runtime.bars import steps
from ..runtime.blas import one_blas_thread
from ..runtime.checks import InputError
from .dark_field import dark_field

if TYPE_CHECKING:
    from ase import Atoms

TILTS = 60
DEFOCUS = (-250.0, -450.0, -1000.0)
DOSE = 50_000.0
MICROSCOPE = Microscope(energy=300e3, aperture=19.0)
PROTOCOLS = ("atoms", "voxels")

# The coarsest default grid of the wave, in Å. It holds the scattering out to 2.7 / Å.
_SAMPLING = 0.17
# The same for frozen phonons, most of whose loss is to high angles. It holds 3.6 / Å.
_PHONON_SAMPLING = 0.125
# No atom of a frozen phonon is further than this many rms displacements from its site.
_PHONON_REACH = 6.0
# Vacuum around the atoms in a default image, in Å, apart from what defocus needs.
_BORDER = 2.0


def even_tilts(count: int = TILTS, span: float = 180.0) -> NDArray[np.float64]:
    """`count` angles in steps of ``span / count`` from ``-span / 2``."""
    return np.linspace(-span / 2, span / 2, count, endpoint=False)


def _errors(name: str, value: ArrayLike | None, shape: tuple[int, ...]) -> NDArray[np.float64]:
    if value is None:
        return np.zeros(shape)
    errors = checks.real_array(name, value).astype(np.float64)
    try:
        return np.broadcast_to(errors, shape)
    except ValueError:
        raise InputError(f"{name} must have shape {shape}, got {errors.shape}") from None


def _image_shape(
    wanted: tuple[int, int] | None,
    reach: NDArray[np.float64],
    spread: float,
    pixel_size: float,
    allow_outside: bool,
) -> tuple[int, ...]:
    """The images' shape, given how far (x, y, z) the atoms reach and the lens spreads them."""
    if wanted is None:
        # The outer half of the spread carries only the weak, highest frequencies.
        halves = reach[1::-1] + _BORDER + spread / 2
        return tuple(8 * math.ceil(2 * half / pixel_size / 8) for half in halves)
    shape = checks.sizes("image_shape", wanted, "yx")
    needed = np.ceil(2 * reach[1::-1] / pixel_size).astype(int)
    if np.any(needed > shape) and not allow_outside:
        raise InputError(
            f"atoms lie outside the field of {shape[0]} × {shape[1]} pixels about the origin",
            f"centre them, make {checks.option('image_shape')} at least {needed[0]} × {needed[1]}, "
            f"or set {checks.option('allow_outside')}",
        )
    return shape


def voxel_potential(
    backend: Backend,
    positions: NDArray[np.float64],
    coefficients: NDArray[np.float64],
    shape: tuple[int, ...],
    voxel_size: float,
) -> Packed:
    """The atoms' potential in V, band-limited alike along all three axes.

    Each atom is laid down once in every plane that it reaches, weighted by its profile along z.
    """
    profiles = scattering.basis(voxel_size).profiles
    window = profiles.shape[2]
    indices = positions[:, ::-1] / voxel_size + (np.array(shape) - 1) / 2
    plane = np.floor(indices[:, 0])
    powers = np.vander(indices[:, 0] - plane - 0.5, scattering.POWERS, increasing=True)
    layers = np.einsum("ap,tpw,at->awt", powers, profiles, coefficients, optimize=True)
    places = np.repeat(indices[:, None], window, axis=1)
    places[..., 0] = plane[:, None] + np.arange(window) - (window // 2 - 1)
    volume = backend.stack(shape)
    backend.kernels.deposit(
        backend.asarray(places.reshape(-1, 3), np.float64),
        backend.asarray(layers.reshape(-1, scattering.TERMS)),
        backend.asarray(profiles),
        volume,
    )
    return volume


def _frozen_phonons(
    model: AtomModel,
    positions: NDArray[np.float64],
    terms: NDArray[np.float64],
    sigma: float,
    count: int,
    rng: np.random.Generator,
) -> Callable[[int], NDArray[np.float32]]:
    """A tilt's mean images over `count` new snapshots of the Einstein model, with resting atoms."""

    def expose(tilt: int) -> NDArray[np.float32]:
        snapshots = (rng.normal(positions, sigma) for _ in range(count))
        images = (model.load(snapshot, terms).intensities(tilt) for snapshot in snapshots)
        return np.asarray(sum(images) / count, np.float32)

    return expose


@checks.public
@one_blas_thread()
def simulate(
    atoms: Atoms,
    *,
    tilt_angles: ArrayLike | None = None,
    defocus: ArrayLike = DEFOCUS,
    image_shape: tuple[int, int] | None = None,
    pixel_size: float = 0.5,
    microscope: Microscope = MICROSCOPE,
    thermal_sigma: float = scattering.THERMAL_SIGMA,
    frozen_phonons: int = 0,
    dose: float | None = DOSE,
    seed: int | None = 0,
    protocol: str = "atoms",
    oversampling: int | None = None,
    slice_thickness: float = 2.0,
    shifts: ArrayLike | None = None,
    defocus_errors: ArrayLike | None = None,
    tilt_errors: ArrayLike | None = None,
    aberration_errors: Mapping[str, float] | None = None,
    axis_error: float = 0.0,
    absorption: float = 0.0,
    contrast: str = PHASE,
    allow_outside: bool = False,
    device: str = "auto",
    threads: int | None = None,
    progress: bool = False,
) -> TiltSeries:
    """Simulate a tilt series. The defaults are the paper's.

    Parameters
    ----------
    atoms
        With positions in Å from the centre of the images, through which the tilt axis runs. A cell
        is ignored.
    tilt_angles, defocus, pixel_size, microscope, absorption
        As for `TiltSeries`. The default angles are 60, from -90° by 3°. The microscope's detector
        gives the images its blur, its gain and its noise.
    image_shape
        ``(y, x)``. The default holds the atoms at every tilt, and most of their fringes.
    thermal_sigma
        The atoms' rms displacement along each axis, in Å.
    frozen_phonons
        How many random displacements of the atoms to average the images of each tilt over, which
        gives thermal diffuse scattering. With 0 the motion only blurs the potential.
    dose
        In e/Å², for the whole series. None gives noiseless intensities with vacuum = 1.
    seed
        Of the noise and the phonons.
    protocol
        ``"atoms"`` turns the atoms exactly and samples the wave `oversampling` times finer than
        the detector (by default to 0.17 Å or less, or 0.125 Å with phonons), in slices
        `slice_thickness` Å apart.
        ``"voxels"`` is the paper's: a voxel potential through the solver's model, unbinned.
    shifts, defocus_errors, tilt_errors, aberration_errors, axis_error
        Imperfections that the images have but the series does not declare: the movement of each
        image's content ``[tilt, defocus, (x, y)]`` in Å; additions to the defoci, the tilts and
        the aberrations; and a turn of the tilt axis from +y towards -x, in degrees.
    contrast
        ``"projection"`` gives one ADF-STEM image for each tilt, as the part of the beam that is
        scattered: Gaussian atoms of 1.5e-5 Z^1.7 Å², under a probe of 0.35 Å rms. The defocus, the
        microscope, the absorption and the protocol then have no effect.
    allow_outside
        Accept atoms beyond the edge of the images.
    device, threads, progress
        As for `reconstruct`.
    """
    positions, numbers = scattering.checked_atoms(atoms)
    angles = even_tilts() if tilt_angles is None else tilt_angles
    phase = checks.choice("contrast", contrast, CONTRASTS) == PHASE
    angles, defoci = checked_geometry(angles, defocus if phase else 0)
    pixel_size = checks.number("pixel_size", pixel_size, above=0)
    sigmas = np.full(len(numbers), checks.number("thermal_sigma", thermal_sigma, least=0))
    dose = None if dose is None else checks.number("dose", dose, above=0)
    rng = np.random.default_rng(seed if seed is None else checks.integer("seed", seed, least=0))
    optics.check_microscope(microscope)
    backend = devices.for_device(device, threads)

    absorption = checks.fraction("absorption", absorption)
    true_angles = geometry.stage_angles(angles)
    true_angles[:, geometry.TILT] += _errors("tilt_errors", tilt_errors, (len(angles),))
    true_angles[:, geometry.ROLL] += checks.number("axis_error", axis_error)
    true_defoci = defoci + _errors("defocus_errors", defocus_errors, defoci.shape)
    moved = _errors("shifts", shifts, (*defoci.shape, 2))
    if not isinstance(aberration_errors, Mapping | None):
        raise InputError("aberration_errors must be a mapping such as {'C12': 15}")
    aberrations = dict(microscope.aberrations)
    for name, value in (aberration_errors or {}).items():
        aberrations[name] = aberrations.get(name, 0.0) + checks.number(name, value)
    lens = dataclasses.replace(microscope, aberrations=aberrations)

    reach = extents(positions, geometry.rotations(true_angles)).max(axis=0)
    spread = guard_band(lens, true_defoci, 2 * reach[2], pixel_size) if phase else 0
    shape = _image_shape(image_shape, reach, spread, pixel_size, allow_outside)
    views = Views(
        lens, pixel_size, shape, true_angles, true_defoci, moved, np.ones(defoci.shape), absorption
    )
    smaller = "use fewer or smaller images, and check that lengths are in Å"
    memory.require(8 * defoci.size * math.prod(shape), "the series", smaller)

    expose: Callable[[int], NDArray[np.float32]]
    checks.choice("protocol", protocol, PROTOCOLS)
    phonons = checks.integer("frozen_phonons", frozen_phonons, least=0)
    if phonons and not (phase and protocol == "atoms"):
        raise InputError(
            f"{checks.option('frozen_phonons')} needs phase contrast and the protocol 'atoms'",
            "leave it out, or use those",
        )
    if not phase:
        expose = dark_field(backend, views, positions, numbers, sigmas[0])
    elif protocol == "atoms":
        if oversampling is None:
            oversampling = max(
                math.ceil(pixel_size / (_PHONON_SAMPLING if phonons else _SAMPLING)), 2
            )
        model = AtomModel(
            backend,
            views,
            positions,
            oversampling=Fraction(checks.integer("oversampling", oversampling)),
            thickness=checks.number("slice_thickness", slice_thickness, above=0),
            margin=_PHONON_REACH * sigmas[0] if phonons else 0.0,
            keep=False,
        )
        terms = model.basis.coefficients(numbers, 0 * sigmas if phonons else sigmas)[0]
        if phonons:
            expose = _frozen_phonons(model, positions, terms, sigmas[0], phonons, rng.spawn(1)[0])
        else:
            expose = model.load(positions, terms).intensities
    else:
        radius = np.hypot(positions[:, 0], positions[:, 2]).max()
        width, height = (2 * math.ceil((half + 6) / pixel_size) for half in (radius, reach[1]))
        size = (width + shape[1] % 2, height + shape[0] % 2, width + shape[1] % 2)
        grid = VoxelGrid(views, size, 1, size[0] / 2)
        peak = 8 * math.prod(size) + grid.workspace_bytes(None)
        backend.require(peak, "the voxel potential", "use fewer atoms or larger pixels")
        terms = scattering.basis(pixel_size).coefficients(numbers, sigmas)[0]
        volume = voxel_potential(backend, positions, terms, size, pixel_size)
        voxels = VoxelModel(backend, grid, None)
        voxels.load(volume)
        expose = voxels.intensities

    images = np.empty((*defoci.shape, *shape), np.float32)
    for tilt in steps(len(angles), "simulate", progress):
        images[tilt] = np.maximum(expose(tilt), 0)  # a detector's blur may ring
    series = TiltSeries(images, angles, defoci, pixel_size, microscope, absorption=absorption)
    if not phase:
        series = TiltSeries(images, angles, pixel_size=pixel_size, contrast=contrast)
    if dose is not None:
        return with_shot_noise(series, dose, rng)
    noiseless = dataclasses.replace(microscope, gain=None, noise_spectrum=None, readout_noise=None)
    return dataclasses.replace(series, microscope=noiseless)


def with_shot_noise(series: TiltSeries, dose: float, rng: np.random.Generator) -> TiltSeries:
    """Detect electrons in a series of noiseless intensities, sharing `dose` e/Å² evenly."""
    per_image = dose / series.defocus.size
    vacuum = per_image * series.pixel_size**2
    brightest = vacuum * float(series.images.max())
    if brightest > 1e15:
        raise InputError(f"a dose of {dose:g} is too high to count; simulate noiseless")
    most = int(brightest + 12 * math.sqrt(brightest)) + 1000
    camera = series.microscope
    counting = camera.gain in (None, 1) and not (camera.noise_spectrum or camera.readout_noise)
    if not 1e-30 < (camera.gain or 1) < 1e30 / most or (camera.readout_noise or 0) > 1e30:
        cause = f"{checks.option('gain')} or {checks.option('readout_noise')} is out of all range"
        raise InputError(cause, "both are in counts, and are usually 1 to 100")
    counts = np.empty(series.images.shape, np.min_scalar_type(most) if counting else np.float32)
    for tilt, intensities in enumerate(series.images):
        expected = vacuum * intensities.astype(np.float64)
        electrons = rng.poisson(expected)
        counts[tilt] = electrons if counting else _detected(camera, expected, electrons, rng)
    return dataclasses.replace(series, images=counts, dose_per_image=per_image)


def _detected(
    camera: Microscope,
    expected: NDArray[np.float64],
    electrons: NDArray[np.int64],
    rng: np.random.Generator,
) -> NDArray[np.float64]:
    """A camera's counts. `expected` has its MTF already, and the noise gets a blur of its own."""
    noise = electrons - expected
    if camera.noise_spectrum is not None:
        frequency = np.hypot(*optics.frequencies(noise.shape[-2:], (0.5, 0.5)))
        transfer = np.sqrt(optics.shot_noise(camera, frequency))
        noise = np.fft.ifft2(np.fft.fft2(noise) * transfer).real
    counts = (camera.gain or 1) * (expected + noise)
    if camera.readout_noise is not None:
        counts += rng.normal(0, camera.readout_noise, counts.shape)
    return np.asarray(counts)
