"""Simulating a tilt series from atoms."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..models.atom_grid import extents
from ..models.atoms import AtomModel
from ..models.grids import guard_band
from ..models.views import Views
from ..models.voxel_grid import VoxelGrid
from ..models.voxels import VoxelModel
from ..ops.deposit import voxel_indices
from ..physics import geometry, optics, scattering, spectra
from ..physics.optics import Microscope
from ..physics.series import PHASE, TiltSeries, checked_geometry, has_lens
from ..runtime import checks, devices, memory
from ..runtime.arrays import Floats
from ..runtime.backend import Backend, Packed
from ..runtime.bars import bar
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

#: The coarsest default grid of the wave, in Å. It holds the scattering out to 2.7 / Å.
SAMPLING = 0.17
# The same for frozen phonons, most of whose loss is to high angles. It holds 3.6 / Å.
_PHONON_SAMPLING = 0.125
# No atom of a frozen phonon is further than this many rms displacements from its site.
_PHONON_REACH = 6.0
# Vacuum around the atoms in a default image, in Å, apart from what defocus needs.
_BORDER = 2.0


def even_tilts(count: int = TILTS, span: float = 180.0) -> Floats:
    """`count` angles in steps of ``span / count`` from ``-span / 2``."""
    return np.linspace(-span / 2, span / 2, count, endpoint=False)


def _errors(name: str, value: ArrayLike | None, shape: tuple[int, ...]) -> Floats:
    errors = checks.real_array(name, 0 if value is None else value).astype(np.float64)
    try:
        return np.broadcast_to(errors, shape)
    except ValueError:
        raise InputError(f"{name} must have shape {shape}, got {errors.shape}") from None


def _image_shape(
    wanted: tuple[int, int] | None,
    reach: Floats,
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
    positions: Floats,
    coefficients: Floats,
    shape: tuple[int, ...],
    voxel_size: float,
) -> Packed:
    """The atoms' potential in V, band-limited alike along all three axes.

    Each atom is laid down once in every plane that it reaches, weighted by its profile along z.
    """
    profiles = scattering.basis(voxel_size).profiles
    window = profiles.shape[2]
    indices = voxel_indices(positions, shape, (voxel_size,))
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
    with checks.refusing_doubts():
        scattering.check_whole("the structure", atoms)
    optics.check_microscope(microscope)
    absorption = checks.fraction("absorption", absorption)
    if not (imaged := has_lens(contrast)):
        microscope, defocus, absorption = Microscope(), 0, 0
    angles, defoci = checked_geometry(even_tilts() if tilt_angles is None else tilt_angles, defocus)
    pixel_size = checks.number("pixel_size", pixel_size, above=0)
    sigma = checks.number("thermal_sigma", thermal_sigma, least=0)
    if dose is None:
        microscope = replace(microscope, gain=None, noise_spectrum=None, readout_noise=None)
    else:
        dose = checks.number("dose", dose, above=0)
    rng = np.random.default_rng(seed if seed is None else checks.integer("seed", seed, least=0))
    backend = devices.for_device(device, threads)

    true_angles = geometry.stage_angles(angles)
    true_angles[:, geometry.TILT] += _errors("tilt_errors", tilt_errors, (len(angles),))
    true_angles[:, geometry.ROLL] += checks.number("axis_error", axis_error)
    true_defoci = defoci + _errors("defocus_errors", defocus_errors, defoci.shape)
    moved = _errors("shifts", shifts, (*defoci.shape, 2))
    errors = {} if aberration_errors is None else aberration_errors
    checks.instance("aberration_errors", errors, Mapping, "give one such as {'C12': 15}")
    aberrations = dict(microscope.aberrations)
    for name, value in errors.items():
        aberrations[name] = aberrations.get(name, 0.0) + checks.number(name, value)
    lens = replace(microscope, aberrations=aberrations)

    reach = extents(positions, geometry.rotations(true_angles)).max(axis=0)
    spread = guard_band(lens, true_defoci, 2 * reach[2], pixel_size) if imaged else 0
    shape = _image_shape(image_shape, reach, spread, pixel_size, allow_outside)
    views = Views(
        lens, pixel_size, shape, true_angles, true_defoci, moved, np.ones(defoci.shape), absorption
    )
    smaller = "use fewer or smaller images, and check that lengths are in Å"
    memory.require(8 * defoci.size * math.prod(shape), "the series", smaller)

    of_atoms = checks.choice("protocol", protocol, PROTOCOLS) == "atoms"
    phonons = checks.integer("frozen_phonons", frozen_phonons, least=0)
    if phonons and not (imaged and of_atoms):
        raise InputError(
            f"{checks.option('frozen_phonons')} needs phase contrast and the protocol 'atoms'",
            "leave it out, or use those",
        )
    blurs = np.full(len(numbers), 0 if phonons else sigma)  # a phonon's atoms are at rest
    if not imaged:
        expose = dark_field(backend, views, positions, numbers, sigma)
    elif of_atoms:
        if oversampling is None:
            finest = _PHONON_SAMPLING if phonons else SAMPLING
            oversampling = max(math.ceil(pixel_size / finest), 2)
        model = AtomModel(
            backend,
            views,
            positions,
            oversampling=Fraction(checks.integer("oversampling", oversampling)),
            thickness=checks.number("slice_thickness", slice_thickness, above=0),
            margin=_PHONON_REACH * sigma if phonons else 0,
            keep=False,
        )
        terms = model.basis.coefficients(numbers, blurs)[0]
        expose = model.load(positions, terms).intensities
    else:
        radius = np.hypot(*positions.T[::2]).max()
        ny, nx = (
            2 * math.ceil((half + 6) / pixel_size) + pixels % 2
            for half, pixels in zip((reach[1], radius), shape, strict=True)
        )
        size = nx, ny, nx
        grid = VoxelGrid(views, size, 1, nx / 2)
        peak = 8 * math.prod(size) + grid.workspace_bytes(None)
        backend.require(peak, "the voxel potential", "use fewer atoms or larger pixels")
        terms = scattering.basis(pixel_size).coefficients(numbers, blurs)[0]
        voxels = VoxelModel(backend, grid, None)
        voxels.load(voxel_potential(backend, positions, terms, size, pixel_size))
        expose = voxels.intensities

    images = np.zeros((*defoci.shape, *shape), np.float32)
    (motion,) = rng.spawn(1)
    snapshots = phonons or 1
    for tilt in bar(len(angles), "simulate", progress):
        for _ in range(snapshots):
            if phonons:  # Einstein's model
                model.load(motion.normal(positions, sigma), terms)
            images[tilt] += expose(tilt)
        images[tilt] = np.maximum(images[tilt] / snapshots, 0)  # a detector's blur may ring
    series = TiltSeries(
        images, angles, defoci, pixel_size, microscope, absorption=absorption, contrast=contrast
    )
    return series if dose is None else with_shot_noise(series, dose, rng)


def with_shot_noise(series: TiltSeries, dose: float, rng: np.random.Generator) -> TiltSeries:
    """Detect electrons in a series of noiseless intensities, sharing `dose` e/Å² evenly."""
    per_image = dose / series.defocus.size
    vacuum = per_image * series.pixel_size**2
    brightest = vacuum * float(series.images.max())
    if brightest > 1e15:
        raise InputError(f"a dose of {dose:g} is too high to count; simulate noiseless")
    most = int(brightest + 12 * math.sqrt(brightest)) + 1000
    camera = series.microscope
    gain, readout = camera.gain or 1, camera.readout_noise or 0
    if not 1e-30 < gain < 1e30 / most or readout > 1e30:
        cause = f"{checks.option('gain')} or {checks.option('readout_noise')} is out of all range"
        raise InputError(cause, "both are in counts, and are usually 1 to 100")
    counting = gain == 1 and not (camera.noise_spectrum or readout)
    counts = np.empty(series.images.shape, np.min_scalar_type(most) if counting else np.float32)
    plane = spectra.Plane(counts.shape[2:])
    transfer = np.sqrt(spectra.lookup(camera.noise_spectrum, 2 * plane.q))
    for tilt, intensities in enumerate(series.images):
        expected = vacuum * intensities.astype(np.float64)
        electrons: Any = rng.poisson(expected)
        if camera.noise_spectrum:  # The images have their MTF already; the noise gets its own blur.
            electrons = expected + plane.correlation(np.fft.rfft2(electrons - expected) * transfer)
        counts[tilt] = gain * electrons + (readout and rng.normal(0, readout, expected.shape))
    return replace(series, images=counts, dose_per_image=per_image)
