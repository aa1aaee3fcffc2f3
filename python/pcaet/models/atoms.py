"""The forward model of a tilt series from atoms, which turn exactly, one tilt at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..ops import orientation
from ..ops.imaging import AMPLITUDE, POISSON, detector_tables, imaging_plan, lens_tables
from ..ops.rotation import TAPS
from ..physics import diffuse, geometry, optics, scattering
from ..physics.geometry import NOD, ROLL, TILT, Floats
from ..runtime import bundles
from ..runtime.backend import Array, Backend, Packed, Plan, packed_size
from .atom_grid import AtomGrid
from .grids import passed_frequency, plan_bytes
from .views import Views

#: How far from the first atoms, in Å, others may be found.
MARGIN = 4.0
# Bytes for each atom: its unknowns and gradients, and the optimiser's memory of them.
_ATOM_BYTES = 1500
# Å by which `add_back` may misplace a point, to save the passes for a small nod or roll.
_MAP_TOLERANCE = 0.15
# The phase in radians by which propagation over a slice may turn the finest detail of the images,
# and the highest frequency that the atoms need. The error of the first is of the second order, as
# an atom is shared between two slices. Larger makes fewer slices.
_DETAIL_PHASE = 0.72
_SCATTERING_PHASE = 1.65


@dataclass(frozen=True, eq=False)
class DeviceAtoms:
    """Atoms on the device, with room for what one tilt makes of them."""

    positions: Array
    #: ``[potential, atom, term]``: of the elastic potential, and of any absorptive one.
    coefficients: Array
    indices: Array
    by_index: Array
    by_coefficient: Array
    #: ``[(x, y, z), atom]`` from the grid's centre, on the host.
    offsets: Floats


@dataclass(frozen=True, eq=False)
class Slices:
    """One tilt's slices, the steps after them, and the map from positions to their indices."""

    potential: Packed
    attenuation: Packed | None
    spacing: Floats
    affine: Floats


class AtomModel:
    """Atoms to slices, multislice and the lens, with their workspace.

    Parameters
    ----------
    positions
        Set the size of the grid. Later positions may stray from them by `margin` Å.
    oversampling
        Pixels of the wave for each of the detector's, along an axis.
    thickness
        Between the slices, in Å.
    compact
        Whether to lay down atoms that are exact only in the band that the lens passes, on slices
        that are centred on them. It is for fitting, and several times as fast.
    absorber
        With an atomic number, atoms have an absorptive potential too, in six more terms. Its
        diffuse electrons are imaged as that element scatters them.
    keep
        Whether gradients will be wanted.
    besides
        The bytes that the caller will need too, given the shape of the slices.
    """

    def __init__(
        self,
        backend: Backend,
        views: Views,
        positions: Floats,
        *,
        oversampling: Fraction,
        thickness: float,
        margin: float = 0.0,
        compact: bool = False,
        absorber: int | None = None,
        keep: bool = True,
        besides: Callable[[tuple[int, ...]], float] = lambda shape: 0,
    ) -> None:
        self.backend = backend
        self.views = views
        microscope = views.microscope
        self.sampling = sampling = views.pixel_size / oversampling
        self.basis = scattering.basis(sampling)
        self.footprint = scattering.Footprint(self.basis.profiles, np.eye(scattering.TERMS))
        if compact:
            band = passed_frequency(microscope, sampling, 0.02)
            fresnel = optics.wavelength(microscope.energy) * thickness
            self.footprint = scattering.compact_footprint(sampling, band, fresnel)
        self._profiles = backend.asarray(self.footprint.profiles)
        self._scale = optics.interaction(microscope.energy)
        self._absorber = absorber
        #: How many the atoms have: the elastic one, and perhaps an absorptive one.
        self.potentials = 2 if absorber else 1
        if absorber:
            self.basis = replace(self.basis, interaction=self._scale)
        self._chain = orientation.Chain(backend, TAPS["sinc"])

        tail = self.footprint.profiles.shape[2] / 2 * sampling
        self.grid = grid = AtomGrid(
            views, positions, oversampling, thickness, margin, tail, compact
        )
        self.field_shape = grid.field_shape
        self.slice_shape = grid.slice_shape
        self._kept = self.slice_shape[0] if keep else 0
        # The attenuation's gradient cannot take its place, as the potential's does.
        stacks = self.potentials + bool(absorber and keep)
        #: The peak memory in bytes, with the caller's.
        self.peak = (
            4 * stacks * packed_size(self.slice_shape)
            + plan_bytes(grid.wave_shape, self._kept, 0)
            + self.potentials * plan_bytes(grid.period_shape, 0, views.defocus.shape[1])
            + besides(self.slice_shape)
        )
        backend.require(
            self.peak,
            f"a model of {self.slice_shape[0]} slices on a wave of "
            f"{grid.period_shape[0]} × {grid.period_shape[1]} points",
            "use fewer atoms or smaller images, and check that lengths are in Å",
        )
        self._stacks = [backend.stack(self.slice_shape) for _ in range(stacks)]
        self._plan = self._new_plan(views)
        self._planned = views  # whose tables the plan holds
        self.set_views(views)

    def set_views(self, views: Views) -> None:
        """Take the images in a slightly different way, from the next `load` on."""
        if _plan_form(views) != _plan_form(self._planned):
            del self._plan  # frees the old workspace first
            self._plan = self._new_plan(views)
            self._planned = views
        self.views = views
        self.rotations = geometry.rotations(views.angles)

    def load(self, positions: Floats, terms: NDArray[Any]) -> DeviceAtoms:
        """Send atoms with the coefficients `terms` to the device, with any change of the lens."""
        backend = self.backend
        tables = self._changed_tables()
        parts = terms.reshape(len(terms), self.potentials, scattering.TERMS).swapaxes(0, 1)
        atoms = {
            "positions": np.asarray(positions, np.float64),
            "coefficients": (parts @ self.footprint.mixing).astype(np.float32),
        }
        sent = bundles.upload(backend, atoms | tables)
        if tables:
            self._plan.set_lens(*map(sent.get, ("response", "rays", "modulation", "weights")))
        self._planned = self.views
        return DeviceAtoms(
            sent["positions"],
            sent["coefficients"],
            backend.empty(positions.shape, np.float64),
            backend.empty(positions.shape, np.float64),
            backend.empty(atoms["coefficients"].shape[1:]),
            np.ascontiguousarray((positions - self.grid.centre).T),
        )

    def images(self, atoms: DeviceAtoms, tilt: int) -> NDArray[np.float32]:
        """The intensities ``[defocus, y, x]`` of one tilt, on the host."""
        self._forward(atoms, tilt, keep=False)
        images = self.backend.empty((self.views.defocus.shape[1], *self.views.image_shape))
        self._plan.intensities(self._exposures(tilt), images)
        return self.backend.to_host(images)

    def gradient(
        self,
        atoms: DeviceAtoms,
        tilt: int,
        measured: Packed,
        losses: Array,
        moments: Array | None = None,
        by_blur: Array | None = None,
        *,
        symmetric: bool = False,
    ) -> Slices:
        """Write each image's loss and lens moments; return the gradient by the slices.

        The loss is Poisson's, of `measured` intensities; or where the views have a noise spectrum,
        the weighted one of amplitudes. Its gradient by the log of the MTF is added to `by_blur`.
        Slices that are `symmetric` about the grid's centre are what `add_back` takes.
        """
        loss = POISSON if self.views.noise_spectrum is None else AMPLITUDE
        slices = self._forward(atoms, tilt, keep=True, symmetric=symmetric)
        potential = slices.potential
        self._plan.misfit(self._exposures(tilt), measured, loss, losses, moments, by_blur)
        by_attenuation = self._stacks[2].with_planes(potential.shape[0]) if self._absorber else None
        self._plan.backward(
            potential,
            self._scale,
            slices.spacing,
            potential,
            self.views.absorption,
            slices.attenuation,
            by_attenuation,
        )
        return replace(slices, attenuation=by_attenuation)

    def pull_back(
        self,
        atoms: DeviceAtoms,
        gradient: Slices,
        by_position: Array,
        by_term: Array,
        wrench: Array,
    ) -> None:
        """Add the last `gradient` to sums by position, and ``[potential, atom, term]``.

        The sum of that by position is added to `wrench`, and then its torque about the origin.
        """
        kernels = self.backend.kernels
        parts = atoms.by_index, atoms.by_coefficient
        for index, stack in enumerate(filter(None, (gradient.potential, gradient.attenuation))):
            kernels.deposit_gradient(
                atoms.indices, atoms.coefficients[index], self._profiles, stack, *parts
            )
            kernels.add_atom_gradients(
                atoms.positions, gradient.affine, *parts, by_position, by_term[index], wrench
            )

    def add_back(self, slices: Packed, tilt: int, scale: float, volume: Packed) -> None:
        """Smear `scale` times a tilt's slices through a volume about the grid's centre."""
        factor = round(self.grid.thickness / self.sampling)
        angles = self.views.angles[tilt]
        reach = max(volume.shape) * self.sampling / 2
        nod, roll = (
            a * (abs(math.radians(a)) * reach > _MAP_TOLERANCE) for a in angles[[NOD, ROLL]]
        )
        count, height, width = slices.shape
        upright = (count, height if nod else volume.ny, volume.shape[2] if roll else width)
        steps = orientation.tilt_steps(volume.shape, angles[TILT], nod, upright, factor, math.inf)
        if roll or upright != slices.shape:
            steps += orientation.roll_steps(upright, roll, slices.shape)
        self._chain.adjoint(steps, slices, volume, add=scale)

    def _new_plan(self, views: Views) -> Plan:
        background = None
        if self._absorber:
            defocus = np.median(views.defocus, axis=0)
            background = diffuse.background_transfer(
                views.microscope, self._absorber, defocus, self.grid.period_shape, self.sampling
            )
        return imaging_plan(
            self.backend,
            views.microscope,
            self.grid.wave_shape,
            self.sampling,
            exposures=views.defocus.shape[1],
            kept_slices=self._kept,
            field_shape=self.field_shape,
            noise_spectrum=views.noise_spectrum,
            period_shape=self.grid.period_shape,
            diffuse=background,
        )

    def _changed_tables(self) -> dict[str, NDArray[Any]]:
        new = self.views
        old = self._planned
        tables: dict[str, NDArray[Any]] = {}
        if new.microscope.aberrations != old.microscope.aberrations:
            tables |= lens_tables(new.microscope, self.grid.period_shape, self.sampling)
        if (new.microscope.mtf, new.noise_spectrum) != (old.microscope.mtf, old.noise_spectrum):
            tables |= detector_tables(
                new.microscope, self.field_shape, new.pixel_size, new.noise_spectrum
            )
        return tables

    def _exposures(self, tilt: int) -> Floats:
        exposures = self.views.exposures(tilt, self.slice_shape[1:], self.sampling)
        exposures[:, 1:3] -= (self.rotations[tilt] @ self.grid.centre)[1::-1]
        return exposures

    def _forward(
        self, atoms: DeviceAtoms, tilt: int, *, keep: bool, symmetric: bool = False
    ) -> Slices:
        kernels = self.backend.kernels
        rotation = self.rotations[tilt]
        planes = self.grid.planes(tilt, rotation[2] @ atoms.offsets, symmetric)
        stacks = [stack.with_planes(len(planes)) for stack in self._stacks[: self.potentials]]
        spacing = self.grid.spacing(rotation, planes)
        affine = self.grid.affine(rotation, planes)
        kernels.turn_atoms(atoms.positions, affine, atoms.indices)
        for index, stack in enumerate(stacks):
            kernels.deposit(atoms.indices, atoms.coefficients[index], self._profiles, stack)
        attenuation = stacks[1] if self._absorber else None
        self._plan.forward(
            stacks[0], self._scale, spacing, None, keep, self.views.absorption, attenuation
        )
        return Slices(stacks[0], attenuation, spacing, affine)


def _plan_form(views: Views) -> tuple[object, ...]:
    """What a plan cannot change: all but the values of the aberrations, the MTF and the noise."""
    white = views.noise_spectrum is None
    sharp = white and views.microscope.mtf is None
    return replace(views.microscope, aberrations={}, mtf=None), white, sharp


def absorbs(views: Views, numbers: NDArray[np.int64], electrons: float) -> bool:
    """Whether diffuse scattering by these atoms shows in images of so many electrons in a pixel."""
    dose = electrons * views.defocus.size / views.pixel_size**2
    return diffuse.matters(views.microscope, int(numbers.max()), dose, views.pixel_size)


def atom_model(
    backend: Backend,
    views: Views,
    positions: Floats,
    numbers: NDArray[np.int64],
    *,
    electrons: float = 0.0,
    keep: bool = True,
) -> AtomModel:
    """The forward model of these views for these atoms.

    The wave must hold all that the lens passes, and for heavy atoms also the scattering beyond
    it, whose loss darkens them. The atoms scatter diffusely too if `absorbs` says so.
    """
    pixel_size = views.pixel_size
    heaviest = int(numbers.max())
    needed = 0.34 if heaviest <= 20 else 0.25 if heaviest <= 40 else 0.17
    detail = passed_frequency(views.microscope, pixel_size, 0.1)
    oversampling = Fraction(max(math.ceil(2 * pixel_size / min(needed, 0.36 / detail)), 2), 2)
    sampling = pixel_size / oversampling
    thickness = min(_DETAIL_PHASE / detail**2, _SCATTERING_PHASE * (2 * needed) ** 2) / (
        math.pi * optics.wavelength(views.microscope.energy)
    )

    def besides(slices: tuple[int, ...]) -> float:
        """Two forms of the residual's map, the images and the atoms."""
        images = views.defocus.size * packed_size((1, *views.image_shape))
        return keep * (
            4 * (2 * packed_size((slices[2], *slices[1:])) + images) + _ATOM_BYTES * len(positions)
        )

    return AtomModel(
        backend,
        views,
        positions,
        oversampling=oversampling,
        thickness=max(int(thickness / sampling), 1) * sampling,
        margin=MARGIN,
        compact=True,
        absorber=heaviest if absorbs(views, numbers, electrons) else None,
        keep=keep,
        besides=besides,
    )
