"""Gross outliers: pixels that were painted (padded borders, scale bars), and spikes.

A mask costs a fit only the information of those pixels, so a doubtful one is better left out.
"""

import zlib
from dataclasses import replace
from typing import Any

import numpy as np

from ..runtime import checks
from ..runtime.arrays import Flags, Images, Values
from ..runtime.communicator import Communicator
from . import counts
from .series import LazyStack, TiltSeries
from .spectra import SIGNIFICANT

# Equal pixels in a line, which noise does not give but where it hardly counts any electrons.
_RUN = 8
# An outlier is this many times what is ordinary: as a step at its edge, or as a spike's height.
_GROSS = 2.0
# On a zone axis a crystal's columns may be this many times as bright as anything at other tilts.
_ZONE_AXIS = 5.0


def packed(flags: Flags) -> bytes:
    return zlib.compress(np.packbits(flags).data, 1)


def unpacked(bits: bytes, shape: tuple[int, ...]) -> Flags:
    flags = np.unpackbits(np.frombuffer(zlib.decompress(bits), np.uint8), count=np.prod(shape))
    return flags.view(bool).reshape(shape)


def screened(series: TiltSeries, ranks: Communicator | None = None) -> TiltSeries:
    """The series with its outliers masked. A real feature is as bright in most of the images."""
    peaks = [
        _despeckled(_heights(image, _with_paint(image, bad))).max()
        for stack in counts.sample(series, counts.SAMPLED_TILTS // 2)
        for image, bad in zip(*stack, strict=True)
    ]
    ordinary = float(np.median(peaks or 0))
    ranks, own, found = ranks or Communicator(), {}, 0
    for tilt in range(ranks.rank, len(series), ranks.size):
        given = counts.masked(series, tilt)
        pairs = zip(series.images[tilt], given, strict=True)
        flags = np.array([gross(image, bad, ordinary) for image, bad in pairs])
        found += int(np.count_nonzero(flags > given))
        own[tilt] = packed(flags)
    if not (found := sum(ranks.allgather(found))):
        return series
    tilts = {tilt: bits for part in ranks.allgather(own) for tilt, bits in part.items()}
    checks.warn(f"{found} pixels are spikes, padding or lettering, and are left out")
    shape = series.images.shape
    mask: Any = LazyStack(shape, np.dtype(bool), lambda tilt: unpacked(tilts[tilt], shape[1:]))
    return replace(series, mask=mask)


def gross(image: Values, bad: Flags, ordinary: float) -> Flags:
    """The `bad` pixels and the outliers of an image, whose features reach an `ordinary` height."""
    bad = _with_paint(image, bad)
    heights = _heights(image, bad)
    if heights.max() > _GROSS * ordinary > 0:
        # Many columns of a crystal are bright together, and a spike stands out from them too.
        bright = np.sort(_despeckled(heights), None)[-max(image.size // 10_000, _RUN) :][0]
        bad = bad | (heights > _GROSS * np.clip(bright, ordinary, _ZONE_AXIS * ordinary))
    return bad


def _with_paint(image: Values, bad: Flags) -> Flags:
    """The `bad` pixels, and those that were painted: a constant value in runs, beside a step.

    A vacuum of zeros has no step, as the specimen rises from it.
    """
    ends = np.zeros(image.shape, bool)
    for lines, found in ((image, ends), (image.T, ends.T)):
        flat = lines[:, 1:] == lines[:, :-1]
        for shift in (1, 2, 3):  # Each lengthens the runs, from 2 pixels to `_RUN`.
            flat = flat[:, shift:] & flat[:, :-shift]
        found[:, : 1 - _RUN] |= flat
        found[:, _RUN - 1 :] |= flat
    if not (ends := ends & ~bad).any():
        return bad
    edges = []
    for turns in range(4):
        lines = np.rot90(image, turns)
        y, x = np.nonzero(np.rot90(ends, turns)[:, :-2] & (lines[:, :-2] != lines[:, 1:-1]))
        edges.append([lines[y, x], lines[y, x + 2]])  # The pixel between may be a blend.
    inside, beyond = np.hstack(edges, dtype=float)
    values, index, count = np.unique(inside, return_inverse=True, return_counts=True)
    steps = np.abs(np.bincount(index, beyond - inside)) / count
    usual = np.abs(np.diff(image.astype(float))).clip(max=steps.max(initial=0))  # less the spikes
    chance = SIGNIFICANT * np.sqrt(np.mean(usual**2) / count)
    # Paint has its step along most of its edge, and a vacuum only where it touches an atom.
    even = np.bincount(index, np.abs(beyond - inside) > steps[index] / 2) > count / 2
    values = values[even & (steps > _GROSS * usual.mean() + chance)]
    flags = np.zeros_like(bad)
    for value in values:
        # What covers most of an image is its vacuum. A common count forms a run by chance.
        if (equal := image == value).mean() < 0.5 and ends[equal].mean() > 1 / _RUN:
            flags |= equal
    return bad | _grown(flags) if flags.any() else bad


def _grown(flags: Flags) -> Flags:
    """With what is blended into the image: the rim of padding, and the text in or about a bar."""
    from scipy import ndimage

    grown = flags.copy()
    for box in ndimage.find_objects(ndimage.label(flags)[0]):
        height, width = flags[box].shape
        clear = [s.start > 0 and s.stop < size for s, size in zip(box, flags.shape, strict=True)]
        reach = (height * width > 1) + max(width - height, 0) // 2
        about = tuple(slice(max(s.start - reach, 0), s.stop + reach) for s in box)
        if all(clear):
            grown[about] = True
        elif min(height, width) > 1 or not any(clear):  # and so no dead line of the detector
            grown[about] |= _neighbours(flags[about])
            grown[box] |= flags[box].mean() > 2 / 3  # a strip with its text, but no frame or corner
    return grown


def _heights(image: Values, bad: Flags) -> Images:
    """How far each pixel is from the median, which some of the rows give."""
    rows = np.s_[:: len(image) // _RUN | 1]
    level = np.median(good) if (good := image[rows][~bad[rows]]).size else 0
    with np.errstate(over="ignore"):
        heights: Images = np.abs(np.subtract(image, level, dtype=np.float32))
    heights[bad] = 0
    return heights


def _despeckled(heights: Images) -> Values:
    """An atom lights its neighbours too, so a pixel is cut down to twice the highest of those."""
    return np.minimum(heights, _GROSS * _neighbours(heights))


def _neighbours(image: Values) -> Values:
    """The greatest of the four pixels next to each."""
    wide = np.pad(image, 1)
    return np.asarray(np.max([wide[:-2, 1:-1], wide[2:, 1:-1], wide[1:-1, :-2], wide[1:-1, 2:]], 0))
