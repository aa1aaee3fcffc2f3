"""Which of a series' pixels count, and their level in vacuum."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..runtime.arrays import Flags, Images, Values
from ..runtime.checks import InputError
from .series import TiltSeries

#: Tilts that the estimates look at. More would change them by less than their use can notice.
SAMPLED_TILTS = 12
#: Read-out noise takes a few dark pixels below zero. More than this part shows an offset.
MOST_NEGATIVE = 0.05
# An image with less than this part of its usual brightness saw no beam.
_BLANK = 0.05
#: What the kernels take for a pixel that is to be ignored.
IGNORED = -1.0


def is_blank(brightness: Any, usual: Any) -> Any:
    """Whether an image, or each of several, is too dark to have seen the beam."""
    return brightness < _BLANK * usual


def masked(series: TiltSeries, tilt: int) -> Flags:
    """``[defocus, y, x]``: the pixels of one tilt that are to be ignored."""
    mask = np.zeros((), bool) if series.mask is None else series.mask
    return np.broadcast_to(mask[tilt] if mask.ndim == 4 else mask, series.images.shape[1:])


def are_lit(means: Values) -> Flags:
    """Which of one tilt's images saw the beam, going by their `means`."""
    return np.asarray((means > 0) & ~is_blank(means, means.max()))


def means(images: Values, ignored: Flags) -> Images:
    """``[..., 1, 1]``: of images ``[..., y, x]``, without the `ignored` pixels."""
    sums = np.sum(images, (-2, -1), np.float64, keepdims=True, where=~ignored)
    pixels = np.count_nonzero(~ignored, (-2, -1), keepdims=True)
    return np.asarray(sums / np.maximum(pixels, 1), np.float32)


def filled(images: Values, ignored: Flags) -> Images:
    """Images with their `means` in the `ignored` pixels."""
    return np.asarray(np.where(ignored, means(images, ignored), images), np.float32)


def sample(series: TiltSeries, tilts: int = SAMPLED_TILTS) -> Iterator[tuple[Values, Flags]]:
    """The images that saw the beam, and their masks, for so many evenly spaced `tilts`."""
    stride = -(-len(series) // tilts)
    # The tilts between stand in for those that are blank.
    for tilt in sorted(range(len(series)), key=lambda tilt: tilt % stride):
        images, ignored = series.images[tilt], masked(series, tilt)
        if (lit := are_lit(np.abs(means(images, ignored)).ravel())).any():
            yield images[lit], ignored[lit]
            if not (tilts := tilts - 1):
                return


def rim_sides(shape: tuple[int, ...]) -> list[Any]:
    """The indices of the four sides of an image's `rim`."""
    width = max(min(shape[-2:]) // 16, 1)
    return [np.s_[:width], np.s_[-width:], np.s_[:, :width], np.s_[:, -width:]]


def rim(shape: tuple[int, ...]) -> Flags:
    """The outer sixteenth of an image. Phase contrast keeps its mean even where it is covered."""
    flags = np.zeros(shape[-2:], bool)
    for side in rim_sides(shape):
        flags[side] = True
    return flags


def vacuum_level(series: TiltSeries) -> float:
    """The stated value of a pixel in vacuum, or else the rims' mean. The images must be counts."""
    edge = rim(series.images.shape)
    found = [
        (image[edge].mean(dtype=np.float64), np.mean(image < 0))
        for stack in sample(series)
        for image in map(filled, *stack)
    ]
    if not found:
        raise InputError(
            "every pixel is zero or masked", "give counts, and mask only the bad pixels"
        )
    level, negative = np.mean(found, axis=0).tolist()
    if not 0 < level < np.inf or negative > MOST_NEGATIVE:
        raise InputError(
            f"the images' mean is {level:g}, and {negative:.0%} of the pixels are negative",
            "they must be counts or intensities, with no background subtracted",
        )
    return float(level if series.vacuum is None else series.vacuum.mean())
