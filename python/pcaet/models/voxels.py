"""A volume of voxels as a specimen, whose rows the ranks share.

Each rank turns its own rows at every tilt of a batch. A tilt's *owner* then gathers the whole
slices, images them, and scatters the gradient's rows back.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..ops import orientation
from ..ops.orientation import Step
from ..physics import geometry, spectra
from ..physics.geometry import PITCH, ROLL
from ..runtime.arrays import Floats, Images
from ..runtime.backend import Array, Backend, Packed
from ..runtime.communicator import Communicator, rows_of
from .imaging import Loss, Slices
from .sensitivity import Sensitivity, rigid_moments
from .specimen import Specimen
from .views import Views
from .voxel_grid import VoxelGrid

# Rows at either end of the volume that alignment may yet move out of it.
_SPARE_ROWS = 1.5


class VoxelModel(Specimen):
    """Slices by three-shear rotation and binning.

    Parameters
    ----------
    owners
        The rank that images each tilt. The tilts of a group have different owners.
    batch
        The most tilts that are swept before `add_back`.
    """

    def __init__(
        self,
        backend: Backend,
        grid: VoxelGrid,
        loss: Loss | None,
        ranks: Communicator | None = None,
        owners: Sequence[int] | None = None,
        batch: int = 1,
    ) -> None:
        super().__init__(backend, grid, loss)
        self.grid = grid
        self._ranks = ranks = ranks or Communicator()
        self._owners = owners or [0] * len(grid.views.angles)
        self._batch = batch
        self._chain = orientation.Chain(backend)
        self._memory = backend.empty((grid.batch_floats(ranks, batch),))
        self._summed = backend.stack((1, *grid.upright_shape[1:])) if grid.mode.additive else None
        self._rolled = backend.stack(grid.slice_shape) if grid.rolling else None
        self._spare: Packed | None = None
        self.set_views(grid.views)

    def set_views(self, views: Views) -> None:
        """A small pitch ψ of slices that are summed is a shear, ``y' = y - z tan ψ``.

        That costs next to nothing, and mixes no rows before the slices are whole. Every tilt's
        offsets go to the device, with their opposites for the transpose.
        """
        super().set_views(views)
        grid = self.grid
        if self._summed is None:
            return
        planes, rows, _ = grid.upright_shape
        shears = np.zeros((len(views.angles), planes, 2))
        for tilt, pitch in enumerate(np.where(grid.pitched, 0, views.angles[:, PITCH])):
            count, height, _ = grid.upright(tilt)
            z = (np.arange(planes) - (count - 1) / 2) * grid.binning
            shears[tilt, :, 0] = z * math.tan(math.radians(pitch)) + (height - rows) / 2
        self._shears = self.backend.asarray(np.stack([shears, -shears], axis=1), np.float64)

    def load(self, volume: Packed, planes: Array | None = None) -> None:
        """Begin a batch with this rank's rows.

        With `planes`, each tilt's plane moments are written there, in place of any gradient.
        """
        self._volume = volume
        self._planes = planes
        self._turned: list[tuple[int, Packed]] = []
        self._used = 0
        together = planes is None and self.grid.tilts_together(self.backend, self._ranks) > 1
        self.group = self._batch if together else min(self._ranks.size, self._batch)

    def slices(self, tilts: Sequence[int]) -> list[Slices]:
        ranks, volume = self._ranks, self._volume
        self._uprights = {}
        for tilt in tilts:
            owned = self._owners[tilt] == ranks.rank
            shape = self.grid.upright(tilt, None if owned else volume.ny)
            room = Packed.within(self._memory, shape, self._used)
            self._used += room.data.size
            if owned:
                self._uprights[tilt] = room
                room = rows_of(room, ranks.slab(room.ny).own)
            if volume.ny:
                self._chain.forward(self._tilt_steps(tilt), volume, room)
            self._turned.append((tilt, room))
        parts = [room for _, room in self._turned[-len(tilts) :]]
        whole = next(iter(self._uprights.values()), None)
        self._exchange = self.backend, parts, [self._owners[tilt] for tilt in tilts], whole
        ranks.gather(*self._exchange)
        return [self._finished(tilt, upright) for tilt, upright in self._uprights.items()]

    def pull_back(self, imaged: list[Slices]) -> None:
        kernels = self.backend.kernels
        for slices in imaged:
            tilt, values, gradient = slices.tilt, slices.potential, slices.gradient
            upright = self._uprights[tilt]
            if self._summed is not None:
                if self._rolled is not None:
                    self._chain.adjoint(
                        self._roll_steps(self._summed, tilt), gradient, self._summed
                    )
                values, gradient = upright, self._room_for_gradient(upright)
                kernels.shift_planes(self._summed, self._shear(tilt, 1), 1, gradient)
            elif self._rolled is not None and self._planes is None:
                self._chain.adjoint(self._roll_steps(upright, tilt), gradient, upright)
            if self._planes is not None:
                kernels.plane_moments(values, gradient, self._planes[tilt][: values.shape[0]])
        if self._planes is None:
            self._ranks.scatter(*self._exchange)
        else:
            self.load(self._volume, self._planes)

    def add_back(self, factor: float, volume: Packed) -> None:
        """Add `factor` times the gradient of the batch's loss to this rank's rows of a volume."""
        for tilt, gradient in self._turned if volume.ny else ():
            self._chain.adjoint(self._tilt_steps(tilt), gradient, volume, add=factor)

    def intensities(self, tilt: int) -> Images:
        self.load(self._volume)
        return super().intensities(tilt)

    def usable(self, measured: Images, tilt: int) -> Images:
        """Without the rays that pass above or below a volume whose slices are summed.

        The specimen may go on there.
        """
        views, grid = self.views, self.grid
        if not grid.mode.additive or grid.pitched[tilt]:
            return measured
        y, x = map(spectra.centred, views.image_shape)
        shift_x, shift_y = views.shifts[tilt].T[..., None, None] / views.pixel_size
        roll = math.radians(views.angles[tilt, ROLL])
        heights = (y[:, None] - shift_y) * math.cos(roll) - (x - shift_x) * math.sin(roll)
        inside = np.abs(heights) <= max(grid.shape[1] / 2 - _SPARE_ROWS * grid.aligning, 1)
        return np.where(inside, measured, np.float32(grid.mode.ignored))

    def sensitivity(self, images: Floats, planes: Floats) -> Sensitivity:
        """The loss's derivatives by the views, from the moments of all the tilts."""
        grid = self.grid
        thickness = grid.binning * grid.sampling
        each = [
            rigid_moments(moments[: grid.upright(tilt)[0]], grid.sampling, thickness)
            for tilt, moments in enumerate(planes)
        ]
        torques, centres, spreads = np.swapaxes(each, 0, 1)
        if grid.mode.additive:  # whose planes are those before the roll
            rolls = geometry.about(geometry.Z, self.views.angles[:, ROLL])
            torques, centres = np.einsum("tij,ktj->kti", rolls, [torques, centres])
        return Sensitivity(*self.imaging.sensitivity(images), torques, centres, spreads)

    def _finished(self, tilt: int, upright: Packed) -> Slices:
        """Whole upright slices, summed if the mode asks for that, and rolled."""
        stack = upright
        if self._summed is not None:
            stack = self._summed
            self.backend.kernels.shift_planes(upright, self._shear(tilt, 0), 1, stack)
        if self._rolled is not None:
            steps = self._roll_steps(stack, tilt)
            source, stack = stack, Packed.within(self._rolled.data, steps[-1].shape)
            self._chain.forward(steps, source, stack)
        count = stack.shape[0]
        spacing = np.full(count, self.grid.binning * self.grid.sampling)
        spacing[-1] *= -(count - 1) / 2
        gradient = self._room_for_gradient(stack) if self._summed is None else stack
        return Slices(tilt, stack, spacing, gradient)

    def _room_for_gradient(self, stack: Packed) -> Packed:
        """A gradient takes the place of its slices, unless plane moments need both."""
        if self._planes is None:
            return stack
        self._spare = self._spare or self.backend.stack(self.grid.moment_stack)
        return Packed.within(self._spare.data, stack.shape)

    def _shear(self, tilt: int, transposed: int) -> Array:
        return self._shears[tilt][transposed][: self.grid.upright(tilt)[0]]

    def _tilt_steps(self, tilt: int) -> list[Step]:
        return self.grid.tilt_steps(tilt, self.views.angles[tilt], self._volume.ny)

    def _roll_steps(self, source: Packed, tilt: int) -> list[Step]:
        _, height, width = self.grid.slice_shape
        out = (source.shape[0], height, width)
        return orientation.roll_steps(source.shape, self.views.angles[tilt, ROLL], out)
