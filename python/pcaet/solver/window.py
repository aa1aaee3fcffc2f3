"""Leaving out the vacuum around a specimen: a screening rule, and a test of what it left out.

The images suggest a smaller cylinder, the *window*, from where their variance exceeds the noise's.
That misses what is too small to change a variance, such as a lone atom. So the residual of the
first iteration is then projected back through the whole volume, where an atom would add up to a
peak. The pattern is that of the Lasso's strong rules, with their check of the KKT conditions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..models.measurements import Measurements
from ..models.region import Region, put_rows
from ..ops.orientation import even_with, spans
from ..physics.geometry import PITCH, ROLL
from ..physics.spectra import NOISE_ERROR, SIGNIFICANT, centred
from ..runtime.arrays import Flags, Floats, Values
from ..runtime.backend import LANES, Packed
from ..runtime.communicator import Communicator
from . import tuning
from .descent import Descent

#: A smaller volume takes well under a second for an iteration, and is solved whole.
LEAST_VOXELS = 200**3
#: A window with more than this part of the voxels does not pay for its test.
LARGEST_PART = 0.7
# Rows or columns whose variance is pooled, on each side of the centre.
_STRIP = 4
# A strip shows specimen if its variance exceeds the vacuum's by this part, and beyond chance.
_LEAST_EXCESS = 0.02
# Unless some strip exceeds it by this part, the specimen's edges would be lost in the noise.
_CLEAR_EXCESS = 0.2
# A peak outside the window is an atom from this many times the noise and the rms of the voxels near
# it, which a bright specimen's streaks raise (a constant false alarm rate),
_PEAK = 6.0
# and from this many times the noise whatever is near it, as that may be more of the specimen.
_SURE_PEAK = 14.0
# Voxels that are added on each side, for a tip or an edge that is too thin to show in a strip.
_MARGIN = 6
#: A window's default slices are this many times as thick. That halves the multislice, and costs
#: less accuracy than leaving out the vacuum's unknowns gains.
THICKER_SLICES = 2


@dataclass(frozen=True)
class Window:
    """A centred cylinder of `shape`, which is solved for in place of the `whole` one."""

    shape: tuple[int, ...]
    whole: Region

    @property
    def region(self) -> Region:
        return replace(self.whole, shape=self.shape, radius=self.shape[2] / 2)

    @property
    def _corner(self) -> list[int]:
        """The window's first voxel in the whole volume."""
        return [(whole - own) // 2 for whole, own in zip(self.whole.shape, self.shape, strict=True)]

    def holds_specimen(self, descent: Descent, pause: Callable[[], object]) -> bool:
        """Make a pass over the whole volume, from a copy of the estimate, and look for atoms."""
        inner = descent.loss
        backend, ranks = inner.backend, inner.ranks
        loss = inner.on(self.whole.grid(inner.grid.views, inner.grid.binning), ranks.size)
        volume = self._in_whole(descent)
        for first in range(0, len(loss.order), ranks.size):
            loss.step(volume, loss.order[first : first + ranks.size], loss.default_step, pause)
            pause()
        noise = loss.default_step * loss.gradient_noise(loss.mean_loss())
        nz, ny, nx = self.whole.shape
        beside = np.hypot(*np.ix_(centred(nz), centred(nx)))[..., None] > self.region.radius
        beyond = np.abs(np.arange(ny + LANES) - (ny - 1) / 2) > self.shape[1] / 2
        blocks = zip(ranks.slab(ny).own[::LANES], backend.to_host(volume.data), strict=True)
        outside = any(
            _has_atom(block, beside | beyond[y : y + LANES], noise) for y, block in blocks
        )
        return not any(ranks.allgather(outside))

    def _in_whole(self, descent: Descent) -> Packed:
        """This rank's slab of the whole volume, with the estimate in it."""
        backend, ranks = descent.loss.backend, descent.loss.ranks
        nz, ny, nx = self.whole.shape
        z, top, x = self._corner
        held = top + np.array(ranks.slab(self.shape[1]).own, np.intp)
        estimate = descent.potential()
        own = ranks.slab(ny).own
        volume = backend.zeros((nz, len(own), nx))
        for y in range(top // LANES * LANES, top + self.shape[1], LANES):
            block = np.zeros((nz, min(LANES, ny - y), nx), np.float32)
            rows = held // LANES == y // LANES
            block[z : nz - z, held[rows] - y, x : nx - x] = estimate[:, rows]
            block = ranks.allreduce(block)
            if y in own:
                put_rows(backend, block, volume, y - own.start)
        return volume

    def rows(self, ranks: Communicator) -> range:
        """This rank's rows of the whole volume. The first and the last rank have the vacuum's."""
        ny = self.whole.shape[1]
        own = ranks.slab(self.shape[1]).own
        top = self._corner[1]
        return range(
            own.start + top if ranks.rank else 0,
            own.stop + top if ranks.rank + 1 < ranks.size else ny,
        )

    def padded(self, own: Values, ranks: Communicator) -> Values:
        """This rank's rows of the window as its `rows` of the whole volume."""
        nz, _, nx = self.whole.shape
        z, y, x = self._corner
        y = 0 if ranks.rank else y
        out = np.zeros((nz, len(self.rows(ranks)), nx), np.float32)
        out[z : nz - z, y : y + own.shape[1], x : nx - x] = own
        return out


def suggest(measurements: Measurements, whole: Region) -> Window | None:
    """The window in a cylinder of voxels, or None if the images show too little vacuum."""
    views = measurements.views
    nz, ny, nx = whole.shape
    white = views.noise_spectrum is None and math.isfinite(views.detector.electrons)
    upright = whole.kind == "cylinder" and not views.angles[:, PITCH].any()
    if nz * ny * nx < LEAST_VOXELS or not white or not upright:
        return None
    squares = np.zeros(views.image_shape, np.float32)
    counts = np.zeros(views.image_shape, np.float32)
    for tilt, defoci in enumerate(views.defocus):
        frame = np.abs(defoci).argmin()  # its fringes reach least far
        amplitude = measurements.read(tilt)[frame]
        counted = amplitude >= 0
        squares += counted * (amplitude - math.sqrt(views.gains[tilt, frame])) ** 2
        counts += counted
    squares *= 4 * views.detector.electrons  # the root of a Poisson count has the variance 1/4

    rows, columns = ((_strips(squares, axis), _strips(counts, axis)) for axis in (1, 0))
    pixels = columns[1][:2].sum()
    vacuum = columns[0][:2].sum() / pixels if pixels else math.inf
    clear = np.any(columns[0] > (1 + _CLEAR_EXCESS) * vacuum * columns[1])
    if vacuum > 1 + NOISE_ERROR or not clear:
        return None
    height, width = (
        size - 2 * _STRIP * _empty_strips(*strips, vacuum)
        for size, strips in zip(views.image_shape, (rows, columns), strict=True)
    )
    # What reaches the images' edge may go on beyond it.
    if width == views.image_shape[1] or min(width, height) < 2 * _STRIP:
        return None
    whole_height = height == views.image_shape[0]
    height, width = np.max([spans(height, width, roll) for roll in views.angles[:, ROLL]], axis=0)
    margin = 2 * (_MARGIN + np.abs(views.shifts).max() / views.pixel_size)
    height = ny if whole_height else min(even_with(height + margin, ny), ny)
    # Across a missing wedge, the specimen may be deeper than any image shows it wide.
    widest = (width + margin) / max(math.cos(math.radians(tuning.gaps(views).max() / 2)), 1e-3)
    width = min(even_with(widest, nx), nx)
    if height * width**2 > LARGEST_PART * nz * ny * nx:
        return None
    return Window((width, height, width), whole)


def _has_atom(block: Values, outside: Flags, noise: float) -> bool:
    """Whether a block of rows ``[z, x, y]`` has a peak among the voxels `outside` the window."""
    for z, x, y in np.argwhere(outside & (block > _PEAK * noise)):
        cube = tuple(slice(max(i - LANES // 2, 0), i + LANES // 2) for i in (z, x))
        near = block[cube][outside[cube] & (block[cube] != 0)]
        if block[z, x, y] > min(_PEAK * np.sqrt(np.mean(near**2)), _SURE_PEAK * noise):
            return True
    return False


def _strips(image: Values, axis: int) -> Floats:
    """Sums along an axis, and over each pair of opposite strips, from the edge inwards."""
    profile = image.sum(axis, np.float64)
    count = len(profile) // (2 * _STRIP)
    return np.asarray((profile + profile[::-1])[: count * _STRIP].reshape(count, _STRIP).sum(1))


def _empty_strips(squares: Floats, counts: Floats, vacuum: float) -> int:
    """How many strips from the edge are seen to be vacuum."""
    excess = np.maximum(_LEAST_EXCESS * counts, SIGNIFICANT * np.sqrt(2 * counts))
    empty = squares < vacuum * (counts + excess)
    return int(np.cumprod(empty).sum())
