"""How large the slices of a volume must be, for each view."""

import math

import numpy as np

from ..ops import orientation
from ..ops.orientation import Shape, Step
from ..physics import geometry
from ..physics.geometry import PITCH, ROLL
from ..runtime.arrays import Flags, Floats
from ..runtime.backend import Backend, packed_size
from ..runtime.communicator import Communicator
from .grids import wave_size
from .imaging import Grid, Loss
from .modes import mode_of
from .views import Views

# A move by this part of a voxel is not worth the passes of a pitch or a roll, or thinner slices.
_NEGLIGIBLE_MOVE = 0.06
# How far alignment may yet change the tilts and the pitches, in degrees, and the shifts, in pixels.
_SPARE_TILT = 2.0
_SPARE_PITCH = 1.0
_SPARE_SHIFT = 4


class VoxelGrid(Grid):
    """The sizes of a `VoxelModel`'s arrays. It allocates none of them.

    A view's slices are *upright* after the tilt and the pitch, with the tilt axis still along y.

    Parameters
    ----------
    shape
        Of the volume.
    binning
        Planes of voxels in each slice, or None for the most that the imaging mode allows.
    radius
        Voxels farther than this from the tilt axis are taken as empty.
    aligning
        Leaves room for alignment to change the views a little.
    """

    def __init__(
        self,
        views: Views,
        shape: tuple[int, ...],
        binning: int | None,
        radius: float,
        aligning: bool = False,
    ) -> None:
        nz, ny, nx = shape
        self.views = views
        self.mode = mode = mode_of(views)
        self.shape = (nz, ny, nx)
        self.radius = radius
        self.aligning = aligning
        pixel_size = views.pixel_size
        reach = math.hypot(min(math.hypot(nz, nx) / 2, radius), ny / 2)
        pitches, rolls = np.abs(np.radians(views.angles[:, [PITCH, ROLL]])).T
        # Slices that are summed take a pitch as a shear, which leaves out only its foreshortening.
        moves = (1 - np.cos(pitches)) * ny / 2 if mode.additive else pitches * reach
        #: The views that take the passes for a pitch.
        self.pitched = moves > _NEGLIGIBLE_MOVE
        self.rolling = aligning or bool(rolls.max() * reach > _NEGLIGIBLE_MOVE)
        planes = mode.slice_thickness(views) / pixel_size
        if mode.additive:
            sheared = pitches[~self.pitched].max(initial=math.radians(_SPARE_PITCH) * aligning)
            # The shear spreads a slice evenly, so its rms move is its whole one over √12.
            planes = math.sqrt(12) * _NEGLIGIBLE_MOVE / max(math.tan(sheared), 1e-9)
        self.binning = min(binning or max(int(planes), 1), 2 * max(shape))

        # The rotated grid holds all of the support, at every tilt.
        depths, heights, widths = np.array([self._spans(view) for view in range(len(pitches))]).T
        self._counts = np.ceil(depths / self.binning - 1e-6).astype(int)
        if mode.additive:  # a slab's longest chord is far less than its turned depth
            beams = np.abs(geometry.rotations(views.angles)[:, geometry.Z])
            depths = np.minimum(
                depths, np.min(np.array(shape[::-1]) / np.maximum(beams, 1e-9), axis=1)
            )
        #: The longest path through the support, in voxels.
        self.depth = float(depths.max())
        spread = mode.spread(views, self.depth * pixel_size) + np.abs(views.shifts).max()
        self.guard = math.ceil(spread / pixel_size) + aligning * _SPARE_SHIFT

        # Whatever lies beyond the guard band reaches no pixel.
        seen = [size + 2.0 * self.guard for size in views.image_shape]
        rolls = views.angles[:, ROLL] * self.rolling
        needed = np.max([orientation.spans(seen[0], seen[1], roll) for roll in rolls], axis=0)
        widest = needed[1] if mode.additive else max(needed[1], nx)
        self._width = orientation.even_with(min(widths.max(), widest), nx)
        self._heights = [
            orientation.even_with(min(height, max(needed[0], ny)), ny) for height in heights
        ]
        #: The most planes, rows and columns of any view's upright slices.
        self.upright_shape = (int(self._counts.max()), max(self._heights), self._width)
        plane = self._rolled_plane(rolls, seen) if self.rolling else self.upright_shape[1:]
        wave = tuple(
            wave_size(outer, inner, self.guard)
            for outer, inner in zip(plane, views.image_shape, strict=True)
        )
        count = 1 if mode.additive else self.upright_shape[0]
        super().__init__(views, pixel_size, (count, *plane), wave, wave, wave, pixel_size)
        #: The largest stack whose plane moments are taken.
        self.moment_stack = self.upright_shape if mode.additive else self.slice_shape

    def workspace_bytes(self, loss: Loss | None) -> int:
        """What a model allocates, apart from the slices of its batch."""
        chains = [
            self.tilt_steps(view, self.views.angles[view], self.shape[1])
            for view in np.flatnonzero(self.pitched).tolist()
        ]
        count, height, width = self.slice_shape
        before_roll = (count, *self.upright_shape[1:])
        floats = self.mode.additive * packed_size(before_roll)
        floats += self.aligning * packed_size(self.moment_stack)
        if self.rolling:
            chains.append(orientation.roll_steps(before_roll, 0, (count, height, width)))
            floats += packed_size(self.slice_shape)
        floats += 2 * max(map(orientation.scratch_size, chains), default=0)
        return 4 * floats + self.mode.workspace_bytes(self, loss)

    def batch_floats(self, ranks: Communicator, batch: int) -> int:
        """What the upright slices of a batch take on this rank."""
        count, _, width = self.upright_shape
        owned = -(-batch // ranks.size)
        rows = len(ranks.slab(self.shape[1]).own)
        others = batch - batch // ranks.size
        return owned * packed_size(self.upright_shape) + others * packed_size((count, rows, width))

    def tilts_together(self, backend: Backend, ranks: Communicator) -> int:
        """The most tilts of a batch that are imaged in one call."""
        return 1 if self.rolling or ranks.size > 1 else self.mode.tilts_together(backend, self)

    def free_pitches(self) -> Flags:
        """The views whose pitch an alignment may change without taking a slower path."""
        return np.asarray(self.pitched | self.mode.additive)

    def upright(self, view: int, rows: int | None = None) -> Shape:
        """The shape of a view's upright slices; or of those from `rows` rows of the volume."""
        whole = rows is None or rows == self.shape[1]
        return int(self._counts[view]), self._heights[view] if whole else rows or 0, self._width

    def tilt_steps(self, view: int, angles: Floats, rows: int) -> list[Step]:
        """From `rows` rows of the volume to the view's upright slices."""
        nz, _, nx = self.shape
        pitch = angles[PITCH] if self.pitched[view] else 0.0
        out = self.upright(view, rows)
        return orientation.tilt_steps(
            (nz, rows, nx), angles[0], pitch, out, self.binning, self.radius
        )

    def _spans(self, view: int) -> tuple[float, float, float]:
        """The depth, height and width of the support in one view, before its roll."""
        nz, ny, nx = self.shape
        tilt, pitch, _ = self.views.angles[view]
        tilts = (tilt - _SPARE_TILT, tilt, tilt + _SPARE_TILT) if self.aligning else (tilt,)
        depth, width = np.max([orientation.spans(nz, nx, t, self.radius) for t in tilts], axis=0)
        return *orientation.spans(depth, ny, pitch if self.pitched[view] else 0), width

    def _rolled_plane(self, rolls: Floats, seen: list[float]) -> tuple[int, ...]:
        """The rows and columns that hold what is `seen` of every view's slices after its roll."""
        turned = [
            orientation.spans(h, self._width, r) for h, r in zip(self._heights, rolls, strict=True)
        ]
        across = round(float(np.median(np.abs(rolls))) / 90) % 2
        parities = self.shape[:0:-1] if across else self.shape[1:]
        return tuple(map(orientation.even_with, np.minimum(np.max(turned, axis=0), seen), parities))
