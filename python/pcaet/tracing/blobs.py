"""Gaussian blobs in a volume: finding, fitting and merging them.

A list of blobs is an array ``[blob, (z, y, x, amplitude, width)]``, with lengths in voxels. All
share one *aspect* ``(z, y, x)`` of product 1, which multiplies the width along each axis.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..runtime.cpu import module as kernels
from .slabs import Slab, Volume

Blobs: TypeAlias = NDArray[np.float64]
AMPLITUDE = 3
WIDTH = 4

# In units of the typical atom's width.
_FILTER = (0.65, 1.3)  # the paper's 0.5 and 1 voxel, for its atoms
_FIT_RADIUS = 2.6  # wider averages more noise, and takes in more of the neighbours
_WIDTHS = (0.6, 1.6)
# A narrower blob is one voxel, and has no position of its own.
_LEAST_WIDTH = 0.45
# The most that an axis may be stretched or squeezed. A missing wedge of 90° gives about 1.5.
_MOST_ASPECT = 2.0
_TAIL = 4.0  # widths, beyond which the kernel subtracts nothing of a blob
_BATCH = 1 << 16  # blobs in one call, so that Ctrl-C is answered soon


def intensities(blobs: Blobs) -> NDArray[np.float64]:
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
    return math.ceil(max(3 * _FILTER[1], _FIT_RADIUS) * width) + 1


@dataclass(frozen=True, eq=False)
class Peaks:
    """Blobs of one width on voxels. Noise makes millions, so they are held in little memory."""

    voxels: NDArray[np.intp]
    amplitudes: NDArray[np.float32]
    width: float
    shape: tuple[int, ...]

    def blobs(self, chosen: Any = slice(None)) -> Blobs:
        """The peaks that an index chooses."""
        voxels = self.voxels[chosen]
        blobs = np.full((len(voxels), 5), self.width, np.float64)
        blobs[:, :3] = np.transpose(np.unravel_index(voxels, self.shape))
        blobs[:, AMPLITUDE] = self.amplitudes[chosen]
        return blobs

    def each(self, function: Callable[[Blobs], NDArray[Any]]) -> NDArray[Any]:
        """``function(self.blobs())``, without ever holding all the blobs."""
        starts = range(0, len(self.voxels) + 1, _BATCH)
        return np.concatenate([function(self.blobs(slice(n, n + _BATCH))) for n in starts])

    def strongest(self, count: int) -> Blobs:
        """So many of the highest, in descending order."""
        rank = len(self.voxels) - count
        least = np.partition(self.amplitudes, rank)[rank] if rank > 0 else -np.inf
        blobs = self.blobs(self.amplitudes >= least)
        return blobs[np.argsort(-blobs[:, AMPLITUDE], kind="stable")[:count]]


class BlobFinder:
    """A volume, with the workspace for finding and fitting blobs of about one `width` in it.

    Each call goes through the volume's slabs, and gives what the volume in one piece would give.
    """

    def __init__(self, volume: Volume | NDArray[np.float32], width: float, threads: int) -> None:
        self.volume = volume if isinstance(volume, Volume) else Volume("potential", volume)
        self.width = max(width, 1.5 * _LEAST_WIDTH)
        self.aspect = np.ones(3)
        self._threads = threads
        self._buffers: dict[str, NDArray[np.float32]] = {}

    def peaks(self, known: Blobs | None = None, least: float | None = None) -> Peaks:
        """The maxima of the difference of Gaussians, once `known` blobs are subtracted.

        Their amplitudes come from the filter's response. `least` bounds their intensity, and is by
        default a small part of the highest.
        """
        depth, ny, nx = shape = self.volume.shape
        narrow, wide = (factor * self.width for factor in _FILTER)
        gain = (1 + _FILTER[0] ** 2) ** -1.5 - (1 + _FILTER[1] ** 2) ** -1.5
        height = 0.0 if least is None else least * gain / self.width**1.5
        slabs = self.volume.slabs(self.volume.piece, self._overlap())
        found = {}
        # The middle first: its atoms raise the height, which spares the search of fainter noise.
        for slab in sorted(slabs, key=lambda slab: abs(slab.start + slab.stop - depth)):
            source = self._residual(slab, known)
            filtered = self._buffer("filtered", len(source))
            kernels.difference_of_gaussians(source, narrow, wide, filtered, self._threads)
            start, stop = slab.start - slab.low, slab.stop - slab.low
            if least is None:
                # The filter's rounding error is all that a flat volume gives.
                rounding = 1e-5 * max(source.max(), -source.min())
                height = max(height, 0.01 * filtered[start:stop].max(), rounding)
            del source
            first = max(start - 1, 0)
            voxels = kernels.local_maxima(filtered[first : stop + 1], height, self._threads)
            voxels += first * ny * nx
            voxels = voxels[slice(*np.searchsorted(voxels, [start * ny * nx, stop * ny * nx]))]
            found[slab] = voxels + slab.low * ny * nx, filtered.reshape(-1)[voxels]
        voxels, responses = map(np.concatenate, zip(*map(found.pop, slabs), strict=True))
        kept = responses > np.float32(height)
        return Peaks(voxels[kept], responses[kept] / gain, self.width, shape)

    def fit(self, blobs: Blobs, steps: int = 3, widths: tuple[float, float] = _WIDTHS) -> Blobs:
        """Refit each blob with the others subtracted, and drop those that vanish or leave."""
        limits = max(widths[0] * self.width, _LEAST_WIDTH), widths[1] * self.width
        radius = _FIT_RADIUS * self.width
        shape = self.volume.shape
        aspect = self.aspect.tolist()
        fitted = blobs.copy()
        planes = np.clip(blobs[:, 0], 0, shape[0] - 1)
        for slab in self.volume.slabs(self.volume.slab, self._overlap()):
            own = np.flatnonzero((planes >= slab.start) & (planes < slab.stop))
            if not len(own):
                continue
            residual = self._residual(slab, blobs)
            for start in range(0, len(own), _BATCH):
                rows = own[start : start + _BATCH]
                batch = fitted.take(rows, axis=0)
                batch[:, 0] -= slab.low
                kernels.fit_blobs(residual, batch, aspect, radius, *limits, steps, self._threads)
                batch[:, 0] += slab.low
                fitted[rows] = batch
        inside = (fitted[:, :3] > -0.5) & (fitted[:, :3] < np.array(shape) - 0.5)
        return fitted.compress(inside.all(axis=1) & (fitted[:, AMPLITUDE] > 0), axis=0)

    def learn_shape(self, samples: int = 300) -> None:
        """Set the width and the aspect to those of the strongest peaks."""
        blobs = self.peaks().strongest(samples)
        if not len(blobs):
            return
        blobs = blobs[blobs[:, AMPLITUDE] > 0.5 * blobs[len(blobs) // 100, AMPLITUDE]]
        self.aspect = self._mean_aspect(blobs)
        for _ in range(6):
            blobs = self.fit(merge(blobs, 2 * self.width), 6, (0.3, 2.0))
            if not len(blobs):
                return
            before = self.width
            self.width = max(float(np.median(blobs[:, WIDTH])), 1.5 * _LEAST_WIDTH)
            if abs(self.width / before - 1) < 0.1:
                return

    def _mean_aspect(self, peaks: Blobs) -> NDArray[np.float64]:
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
        logs = np.sign(logs) * np.clip(np.abs(logs) - errors, 0, math.log(_MOST_ASPECT))
        return np.asarray(np.exp(logs - logs.mean()))

    def _overlap(self) -> int:
        return overlap(self.width * max(self.aspect[0], 1))

    def _residual(self, slab: Slab, blobs: Blobs | None) -> NDArray[np.float32]:
        """The slab with its overlap, less the blobs."""
        planes = self.volume.read(slab.low, slab.high)
        if blobs is None:
            return planes
        if len(planes) < self.volume.shape[0]:
            z = blobs[:, 0]
            reach = _TAIL * self.aspect[0] * blobs[:, WIDTH].max(initial=0)
            blobs = blobs.compress((z > slab.low - reach) & (z < slab.high + reach), axis=0)
            blobs[:, 0] -= slab.low
        residual = self._buffer("residual", len(planes))
        kernels.subtract_blobs(planes, blobs, self.aspect.tolist(), residual, self._threads)
        return residual

    def _buffer(self, name: str, planes: int) -> NDArray[np.float32]:
        if len(self._buffers.get(name, ())) < planes:
            # Untouched planes cost nothing, and spare a new buffer for a slightly thicker slab.
            spare = min(planes + 2 * self._overlap(), self.volume.shape[0])
            self._buffers.pop(name, None)
            self._buffers[name] = np.empty((spare, *self.volume.shape[1:]), np.float32)
        return self._buffers[name][:planes]
