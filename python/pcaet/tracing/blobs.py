"""Gaussian blobs in a volume: finding, fitting and merging them.

A list of blobs is an array ``[blob, (z, y, x, amplitude, width)]``, with lengths in voxels. All
share one *aspect* ``(z, y, x)`` of product 1, which multiplies the width along each axis.
"""

import math

import numpy as np

from .. import _cpu
from ..runtime.arrays import Floats
from .background import Planes
from .volume import Volume

Blobs = Floats
AMPLITUDE = 3
WIDTH = 4

# In units of the typical atom's width.
_FILTER = (0.65, 1.3)  # the paper's 0.5 and 1 voxel, for its atoms
_WIDTHS = (0.6, 1.6)
# In voxels. A narrower blob is one voxel, and has no position of its own.
_LEAST_WIDTH = 0.45


def intensities(blobs: Blobs) -> Floats:
    """The blobs' norms. Noise trades amplitude against width, but hardly changes this."""
    return blobs[:, AMPLITUDE] * blobs[:, WIDTH] ** 1.5


def merge(blobs: Blobs, distance: float) -> Blobs:
    """Fold each blob into a stronger one within `distance`."""
    from scipy.spatial import KDTree

    blobs = blobs.copy()
    strength = intensities(blobs)
    tree = KDTree(blobs[:, :3], balanced_tree=False)
    pairs = tree.query_pairs(distance, output_type="ndarray")
    pairs = np.where((strength[pairs[:, :1]] >= strength[pairs[:, 1:]]), pairs, pairs[:, ::-1])
    kept = np.ones(len(blobs), bool)
    kept[pairs[:, 1]] = False
    strong, weak = pairs[kept[pairs[:, 0]]].T
    share = strength[weak] / (strength[weak] + strength[strong])
    blobs[strong, :3] += share[:, None] * (blobs[weak, :3] - blobs[strong, :3])
    return blobs[kept]


def overlap(width: float) -> int:
    """The planes beyond a slab that finding and fitting blobs of this width in it look at."""
    return math.ceil(3 * _FILTER[1] * width) + 1


def _raised(blobs: Blobs, planes: int) -> Blobs:
    """Moved along z."""
    return np.add(blobs, [planes, 0, 0, 0, 0], dtype=float)


class BlobFinder:
    """Finds and fits blobs of about one `width` in a volume.

    Each call goes through the volume's slabs, and gives what the volume in one piece would give.
    """

    def __init__(self, volume: Volume, width: float, threads: int) -> None:
        self.volume = volume
        self.width = max(width, 1.5 * _LEAST_WIDTH)
        self.aspect = [1.0, 1.0, 1.0]
        self._threads = threads
        # For a slab's residual and its filtered copy. Allocating them anew would cost a tenth more.
        self._scratch = np.empty((2, 0), np.float32)

    def peaks(self, known: Blobs | None = None, least: float | None = None) -> Blobs:
        """The maxima of the difference of Gaussians, once `known` blobs are subtracted.

        Their amplitudes come from the filter's response. `least` bounds their intensity, and is by
        default a small part of the highest.
        """
        narrow, wide = (factor * self.width for factor in _FILTER)
        gain = (1 + _FILTER[0] ** 2) ** -1.5 - (1 + _FILTER[1] ** 2) ** -1.5
        height = 0.0 if least is None else least * gain / self.width**1.5
        slabs = self.volume.slabs
        found = {}
        # The middle first: its atoms raise the height, which spares the search of fainter noise.
        for start, stop in sorted(slabs, key=lambda slab: abs(sum(slab) - self.volume.shape[0])):
            low, source = self._residual(start, stop, known)
            filtered = self._scratch[1, : len(source)]
            _cpu.difference_of_gaussians(source, narrow, wide, filtered, self._threads)
            if least is None:
                # The filter's rounding error is all that a flat volume gives.
                rounding = 1e-5 * max(source.max(), -source.min())
                height = max(height, 0.002 * filtered[start - low : stop - low].max(), rounding)
            z, y, x = np.unravel_index(
                _cpu.local_maxima(filtered, height, self._threads), filtered.shape
            )
            columns = z + low, y, x, filtered[z, y, x] / gain, np.full(len(z), self.width)
            found[start, stop] = np.column_stack(columns)[(z + low >= start) & (z + low < stop)]
        # A slab that came early was searched below the final height.
        return np.concatenate([p[p[:, AMPLITUDE] > height / gain] for p in map(found.pop, slabs)])

    def fit(self, blobs: Blobs, steps: int = 3, widths: tuple[float, float] = _WIDTHS) -> Blobs:
        """Refit each blob with the others subtracted, and drop those that vanish or leave."""
        limits = max(widths[0] * self.width, _LEAST_WIDTH), widths[1] * self.width
        # A fit sees what the filter saw: two widths of its wide Gaussian.
        radius = 2 * _FILTER[1] * self.width
        shape = np.array(self.volume.shape)
        fitted = blobs.copy()
        planes = np.clip(blobs[:, 0], 0, shape[0] - 1)
        for start, stop in self.volume.slabs:
            if (own := (planes >= start) & (planes < stop)).any():
                low, residual = self._residual(start, stop, blobs)
                batch = _raised(blobs[own], -low)
                _cpu.fit_blobs(residual, batch, self.aspect, radius, *limits, steps, self._threads)
                fitted[own] = _raised(batch, low)
        inside = (fitted[:, :3] > -0.5) & (fitted[:, :3] < shape - 0.5)
        return fitted.compress(inside.all(axis=1) & (fitted[:, AMPLITUDE] > 0), axis=0)

    def learn_shape(self) -> None:
        """Set the width and the aspect to those of the strongest peaks."""
        blobs = self.peaks()
        if not len(blobs):
            return
        blobs = blobs[np.argsort(-blobs[:, AMPLITUDE], kind="stable")[:300]]
        blobs = blobs[blobs[:, AMPLITUDE] > 0.5 * blobs[len(blobs) // 100, AMPLITUDE]]
        self.aspect = self._mean_aspect(blobs).tolist()
        for _ in range(6):
            blobs = self.fit(merge(blobs, 2 * self.width), 6, (0.3, 2.0))
            if not len(blobs):
                return
            before = self.width
            self.width = max(float(np.median(blobs[:, WIDTH])), 1.5 * _LEAST_WIDTH)
            if abs(self.width / before - 1) < 0.1:
                return

    def _mean_aspect(self, peaks: Blobs) -> Floats:
        """From the mean peak p: a Gaussian has ``log p(h) - log p(0) = -h² / 2 width²``.

        Each axis is shrunk towards round by its standard error, so a few peaks stretch nothing.
        """
        step = max(round(self.width), 1)
        centres = peaks[:, :3].astype(np.intp)
        centres = centres[((centres >= step) & (centres + step < self.volume.shape)).all(axis=1)]
        if len(centres) < 2:
            return np.ones(3)
        offsets = step * np.concatenate([np.zeros((1, 3)), np.eye(3), -np.eye(3)]).astype(np.intp)
        values = self.volume.at(centres[:, None] + offsets)
        sides = (values[:, 1:4] + values[:, 4:]) / 2
        top = values[:, 0].mean()
        if not 0 < sides.mean(axis=0).min() <= sides.mean(axis=0).max() < top:
            return np.ones(3)
        falls = np.log(top / sides.mean(axis=0))
        logs = -0.5 * (np.log(falls) - np.log(falls).mean())
        scatter = (sides - sides.mean(axis=1, keepdims=True)).std(axis=0) / sides.mean(axis=0)
        errors = 0.5 * scatter / falls / math.sqrt(len(centres) - 1)
        logs = np.sign(logs) * np.maximum(np.abs(logs) - errors, 0)
        return np.asarray(np.exp(logs - logs.mean()))

    def _residual(self, start: int, stop: int, blobs: Blobs | None) -> tuple[int, Planes]:
        """The z at which a slab with its overlap starts, and those planes less the blobs."""
        margin = overlap(self.width * max(self.aspect[0], 1))
        low = max(start - margin, 0)
        planes = self.volume.read(low, min(stop + margin, self.volume.shape[0]))
        if self._scratch.shape[1] < len(planes):
            self._scratch = np.empty((2, *planes.shape), np.float32)
        if blobs is None:
            return low, planes
        residual = self._scratch[0, : len(planes)]
        _cpu.subtract_blobs(planes, _raised(blobs, -low), self.aspect, residual, self._threads)
        return low, residual
