"""Atoms as a specimen. They turn exactly, and are laid down on the slices of each tilt anew."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ..ops import orientation
from ..physics import diffuse, geometry, scattering
from ..physics.geometry import PITCH, ROLL, TILT
from ..runtime.arrays import Floats, Values
from ..runtime.backend import Array, Backend, Packed, packed_size
from ..runtime.cpu import CpuBackend
from .atom_grid import AtomGrid
from .grids import passed_frequency
from .imaging import Loss, Slices
from .modes import ATOM_MODES
from .specimen import Specimen
from .views import Views

#: How far from the first atoms, in Å, others may be found.
MARGIN = 4.0
# Bytes for each atom: its unknowns and gradients, and the optimiser's memory of them.
_ATOM_BYTES = 1500
# A larger workspace is not copied for each thread, and has enough rows for them to share.
_SMALL_BYTES = 1 << 27
# Å by which the residual's map may misplace a point, to save the passes for a small pitch or roll.
_MAP_TOLERANCE = 0.15
# The most phase in radians that propagation over a slice may add: at the images' finest detail, and
# at the highest frequency that the atoms need. As an atom is shared between two slices, the error
# is of second order. Larger values make fewer slices.
_DETAIL_PHASE = 0.72
_SCATTERING_PHASE = 1.65
# In Å: a depth over which a probe's width changes little.
_FOCAL_SLICE = 16.0


class Gradients(NamedTuple):
    """For each tilt, the arrays on the device to which its gradients are added."""

    by_position: Sequence[Array]
    #: ``[potential, atom, term]``.
    by_term: Sequence[Array]
    #: The sum of the gradient by position, and then its torque about the origin.
    wrenches: Sequence[Array]
    #: Minus the gradient by the potential, smeared through one volume about the grid's centre.
    residual_map: Packed | None


class AtomModel(Specimen):
    """Slices of atoms, each a sum of the terms of a `basis`.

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
    """

    #: Where the gradients go, during a sweep.
    sums: Gradients | None = None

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
    ) -> None:
        microscope = views.microscope
        sampling = views.pixel_size / oversampling
        self.basis = scattering.basis(sampling)
        self.footprint = scattering.Footprint(self.basis.profiles, np.eye(scattering.TERMS))
        mode = ATOM_MODES[views.contrast]
        if mode.additive:  # The atoms are points, and the mode gives them their profile.
            self.footprint = scattering.Footprint(
                self.basis.profiles[:4], np.eye(scattering.TERMS, 4)
            )
        elif compact:
            band = passed_frequency(microscope, sampling, 0.02)
            fresnel = microscope.wavelength * thickness
            self.footprint = scattering.compact_footprint(sampling, band, fresnel)
        #: How many the atoms have: the elastic one, and perhaps an absorptive one.
        self.potentials = 2 if absorber else 1
        if absorber:
            self.basis = replace(self.basis, interaction=microscope.interaction)
        tail = self.footprint.profiles.shape[2] / 2 * sampling
        grid = AtomGrid(views, positions, oversampling, thickness, margin, tail, compact)
        grid.absorber = absorber
        self.grid = grid
        count, ny, nx = grid.slice_shape

        loss = Loss.LIKELIHOOD if keep else None
        # The potential's gradient overwrites it, but the attenuation's needs a stack of its own.
        stacks = self.potentials + bool(absorber and keep)
        tilts = len(views.angles)
        most = mode.tilts_together(backend, grid) if keep else 1
        self.group = group = math.ceil(tilts / math.ceil(tilts / most))
        grid.share_planes(group)
        size = packed_size(grid.slice_shape)
        # A fit also holds two forms of the residual's map, the images and the atoms' unknowns.
        images = views.defocus.size * packed_size((1, *views.image_shape))
        fitting = 4 * (2 * packed_size((nx, ny, nx)) + images) + _ATOM_BYTES * len(positions)
        backend.require(
            4 * group * stacks * size
            + (group + (group > 1)) * mode.workspace_bytes(grid, loss)
            + keep * fitting,
            f"a model of {count} slices on a wave of "
            f"{grid.period_shape[0]} × {grid.period_shape[1]} points",
            "use fewer atoms or smaller images, and check that lengths are in Å",
        )
        super().__init__(backend, grid, loss, mode)
        #: Tilts that are imaged together must lie evenly in memory.
        self._stacks = backend.empty((group, stacks, size))
        self._profiles = backend.asarray(self.footprint.profiles)
        self._chain = orientation.Chain(backend)

    def most_twins(self, parts: int) -> int:
        """The threads that should each take some of so many `parts` of the tilts."""
        threads = getattr(self.backend, "threads", 1)
        small = self.imaging.workspace_bytes(self.grid, Loss.LIKELIHOOD) < _SMALL_BYTES
        return min(threads, parts) if small and threads <= 2 * parts else 1

    def twin(self) -> Self:
        """The same model on one thread, with a workspace of its own."""
        other = copy.copy(self)
        Specimen.__init__(other, CpuBackend(1), self.grid, self.imaging.loss, type(self.imaging))
        other._stacks = other.backend.empty(self._stacks.shape)
        return other

    def load(self, positions: Floats, terms: Values) -> Self:
        """Send atoms with the coefficients `terms` to the device, in place of any before."""
        backend = self.backend
        parts = terms.reshape(len(terms), self.potentials, scattering.TERMS).swapaxes(0, 1)
        coefficients = (parts @ self.footprint.mixing).astype(np.float32)
        sent = self.imaging.upload({"positions": positions.astype(float), "terms": coefficients})
        self._positions, self._coefficients = sent["positions"], sent["terms"]
        self._indices = backend.empty((self.group, *positions.shape), np.float64)
        #: Room for one tilt's gradients by index and by coefficient.
        self._parts = (
            backend.empty(positions.shape, np.float64),
            backend.empty(coefficients.shape[1:]),
        )
        self._offsets = np.ascontiguousarray((positions - self.grid.centre).T)
        self._rotations = geometry.rotations(self.views.angles)
        return self

    def slices(self, tilts: Sequence[int]) -> list[Slices]:
        self._affines: list[Floats] = []
        return [self._deposit(tilt, place) for place, tilt in enumerate(tilts)]

    def pull_back(self, imaged: list[Slices]) -> None:
        for place, slices in enumerate(imaged):
            self._gather(slices, self._indices[place], self._affines[place])

    def _deposit(self, tilt: int, place: int) -> Slices:
        """A tilt's slices, at its `place` in the group. Those of a group have one shape."""
        kernels, indices = self.backend.kernels, self._indices[place]
        rotation = self._rotations[tilt]
        symmetric = self.sums is not None and self.sums.residual_map is not None
        depths = rotation[2] @ self._offsets if self.group == 1 else np.array([-np.inf, np.inf])
        planes = self.grid.planes(tilt, depths, symmetric)
        shape = (len(planes), *self.grid.slice_shape[1:])
        stacks = [Packed.within(memory, shape) for memory in self._stacks[place]]
        seen = rotation
        if (distortions := self.views.scan.distortions) is not None:
            a, b = distortions[tilt]
            seen = np.array([[1, a, 0], [0, 1 + b, 0], [0, 0, 1]]) @ rotation
        self._affines.append(self.grid.affine(seen, planes))
        kernels.turn_atoms(self._positions, self._affines[place], indices)
        for index, stack in enumerate(stacks[: self.potentials]):
            kernels.deposit(indices, self._coefficients[index], self._profiles, stack)
        return Slices(tilt, stacks[0], self.grid.spacing(rotation, planes), *stacks)

    def _gather(self, slices: Slices, indices: Array, affine: Floats) -> None:
        kernels, sums, tilt = self.backend.kernels, self.sums, slices.tilt
        assert sums is not None
        for index, stack in enumerate(filter(None, (slices.gradient, slices.by_attenuation))):
            kernels.deposit_gradient(
                indices, self._coefficients[index], self._profiles, stack, *self._parts
            )
            totals = sums.by_position[tilt], sums.by_term[tilt][index], sums.wrenches[tilt]
            kernels.add_atom_gradients(self._positions, affine, *self._parts, *totals)
        if sums.residual_map is not None:
            self._subtract(slices.gradient, tilt, sums.residual_map)

    def _subtract(self, slices: Packed, tilt: int, volume: Packed) -> None:
        """Take the back-projection of slices that are symmetric about the centre from a volume."""
        factor = round(self.grid.thickness / self.grid.sampling)
        angles = self.views.angles[tilt]
        reach = max(volume.shape) * self.grid.sampling / 2
        pitch, roll = (
            a * (abs(math.radians(a)) * reach > _MAP_TOLERANCE) for a in angles[[PITCH, ROLL]]
        )
        count, height, width = slices.shape
        upright = (count, height if pitch else volume.ny, volume.shape[2] if roll else width)
        steps = orientation.tilt_steps(volume.shape, angles[TILT], pitch, upright, factor, math.inf)
        if roll or upright != slices.shape:
            steps += orientation.roll_steps(upright, roll, slices.shape)
        self._chain.adjoint(steps, slices, volume, add=-1.0)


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
    absorbing: bool = False,
    keep: bool = True,
) -> AtomModel:
    """The forward model of these views for these atoms.

    The wave must hold all that the lens passes, and for heavy atoms also the scattering beyond
    it, whose loss darkens them. Atoms that are `absorbing` scatter diffusely too.
    """
    pixel_size = views.pixel_size
    heaviest, oversampling = int(numbers.max()), Fraction(1)
    if ATOM_MODES[views.contrast].additive:
        # The slices only carry the probe's widening with depth, which is smooth.
        reach = np.linalg.norm(positions, axis=1).max() + MARGIN
        planes = math.ceil(max(reach / 2, _FOCAL_SLICE) / pixel_size)
    else:
        needed = 0.34 if heaviest <= 20 else 0.25 if heaviest <= 40 else 0.17
        detail = passed_frequency(views.microscope, pixel_size, 0.1)
        oversampling = Fraction(max(math.ceil(2 * pixel_size / min(needed, 0.36 / detail)), 2), 2)
        phase = min(_DETAIL_PHASE / detail**2, _SCATTERING_PHASE * (2 * needed) ** 2)
        planes = int(phase / (math.pi * views.microscope.wavelength * pixel_size / oversampling))
    return AtomModel(
        backend,
        views,
        positions,
        oversampling=oversampling,
        thickness=max(planes, 1) * (pixel_size / oversampling),
        margin=MARGIN,
        compact=True,
        absorber=heaviest if absorbing else None,
        keep=keep,
    )
