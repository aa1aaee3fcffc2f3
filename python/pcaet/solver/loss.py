"""The loss of a volume against measured images, with its gradient steps."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np

from .._cpu import PLANE_MOMENTS
from ..models.imaging import Loss
from ..models.voxel_grid import VoxelGrid
from ..models.voxels import VoxelModel
from ..runtime.arrays import Floats, Images
from ..runtime.backend import Array, Backend, Packed
from ..runtime.communicator import Communicator
from .tuning import tilt_order


class VoxelLoss:
    """A model with its measurements. It keeps the losses of the last visit to each tilt.

    Parameters
    ----------
    measured
        Gives one tilt's images.
    batch
        The most tilts in a step.
    seed
        Of the `order` of the tilts. That is the same in every pass, so each tilt has one owner.
    """

    def __init__(
        self,
        backend: Backend,
        grid: VoxelGrid,
        measured: Callable[[int], Images],
        ranks: Communicator | None = None,
        batch: int = 1,
        seed: int = 0,
    ) -> None:
        self.backend = backend
        self.ranks = ranks = ranks or Communicator()
        self.order = tilt_order(grid.views, seed)
        self._owners = np.argsort(self.order) % ranks.size
        #: For each image, the pixels that count, and the loss of an empty volume.
        self.pixels, self.empty_losses = sums = np.zeros((2, *grid.views.defocus.shape))
        self._use(grid, batch)
        self._measured = {}
        for tilt in np.flatnonzero(self._owners == ranks.rank).tolist():
            images = self.model.usable(measured(tilt), tilt)
            sums[:, tilt] = self.model.imaging.empty_losses(images, tilt)
            self._measured[tilt] = backend.pack(images)
        sums[:] = ranks.allreduce(sums)
        #: What noise alone costs, if that is known: a Poisson count's root has the variance 1/4.
        self.noise_cost = float(self.pixels.sum()) / (4 * grid.views.detector.electrons)

    def on(self, grid: VoxelGrid, batch: int) -> VoxelLoss:
        """The same measurements against another volume, with losses of its own."""
        other = copy.copy(self)
        other._use(grid, batch)
        return other

    def step(
        self, volume: Packed, tilts: Sequence[int], length: float, pause: Callable[[], object]
    ) -> None:
        """Move this rank's rows down the gradient of a batch, after the last `pause`."""
        self.model.load(volume)
        self.model.sweep(tilts, self._measured, self._losses, pause=pause)
        self.model.add_back(-length, volume)

    def moments(self, volume: Packed, pause: Callable[[], object]) -> tuple[Floats, Floats]:
        """A pass with the volume held still: every tilt's image moments and plane moments."""
        shapes = (
            (*self.pixels.shape, *self.grid.mode.moment_shape),
            (len(self.order), self.grid.upright_shape[0], PLANE_MOMENTS),
        )
        images, planes = (self.backend.asarray(np.zeros(shape), np.float64) for shape in shapes)
        self.model.load(volume, planes)
        self.model.sweep(self.order, self._measured, self._losses, images, pause=pause)
        return self._collect(images), self._collect(planes)

    def losses(self) -> Floats:
        """``[tilt, frame]``."""
        return self._collect(self._losses)

    def mean_loss(self) -> float:
        """For each pixel that counts."""
        return float(self.losses().sum() / max(self.pixels.sum(), 1))

    def gradient_noise(self, mean_loss: float) -> float:
        """The rms noise of a voxel's gradient, summed over all the tilts."""
        imaging = self.model.imaging
        power = imaging.variance(mean_loss) * self._mean_transfer * len(self.order)
        return 2 * imaging.scale * math.sqrt(power)

    def restore(self, losses: Floats) -> None:
        """Go on from earlier `losses`."""
        self._losses = self.backend.asarray(losses.reshape(self.pixels.shape), np.float64)

    def free_workspace(self) -> None:
        """Only the losses can be asked for afterwards."""
        del self.model, self._measured

    def _use(self, grid: VoxelGrid, batch: int) -> None:
        self.grid = grid
        self.batch = batch
        owners = self._owners.tolist()
        self.model = VoxelModel(self.backend, grid, Loss.REGULARISED, self.ranks, owners, batch)
        self.restore(np.zeros(self.pixels.shape))
        imaging = self.model.imaging
        bound, self._mean_transfer = imaging.transfer(grid.depth * grid.sampling)
        # The Lipschitz constant of one tilt's gradient, for a weak object. All the tilts of a batch
        # share the frequencies along the axis, so theirs add. See docs/method.md.
        curvature = 2 * imaging.scale**2 * grid.depth * bound
        self.default_step = imaging.relaxation / (curvature * batch)

    def _collect(self, sums: Array) -> Floats:
        """An array ``[tilt, ...]`` on the host, with each tilt's entry from its owner."""
        values = self.backend.to_host(sums).copy()
        values[self._owners != self.ranks.rank] = 0
        return self.ranks.allreduce(values)
