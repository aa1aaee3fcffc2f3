"""The slowly changing level on which a volume's atoms stand."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..runtime.arrays import Floats

# Voxels that are looked at along each side of a block. Their quartile is good to 0.2 of the noise.
_SAMPLES = 4
# A background below this part of the atoms' height biases their fit less than their neighbours do,
# and is not worth a copy of the volume.
_NEGLIGIBLE = 0.1

Planes = NDArray[np.float32]
#: Gives a volume's planes from one z up to another.
Reader = Callable[[int, int], Planes]


def without_background(read: Reader, shape: tuple[int, ...], block: int) -> Reader:
    """A reader of the same planes less their background, or `read` itself if there is none.

    The background is each block's lower quartile, which atoms hardly raise. Noise and a slope lower
    that, so a level counts only if the block's median agrees, and a second pass corrects the first.
    """
    lower, median, top = _quantiles(read, shape, block)
    certain = np.clip(0, lower, median)
    if np.abs(certain).max() <= _NEGLIGIBLE * (top - certain).max():
        return read
    rest = _quantiles(_less(read, shape, lower), shape, block)[0]
    return _less(read, shape, lower + rest)


def _less(read: Reader, shape: tuple[int, ...], levels: Planes) -> Reader:
    """Subtract the blocks' `levels`, which are interpolated and extrapolated linearly."""
    from scipy.interpolate import make_interp_spline

    along_z, along_y, along_x = (
        make_interp_spline(_centres(size, count), np.eye(count), min(count - 1, 1))(
            np.arange(size) + 0.5
        ).astype(np.float32)
        for size, count in zip(shape, levels.shape, strict=True)
    )

    def less(low: int, high: int) -> Planes:
        level = along_y @ np.tensordot(along_z[low:high], levels, 1) @ along_x.T
        return np.asarray(np.subtract(read(low, high), level, out=level))

    return less


def _centres(size: int, count: int) -> Floats:
    """The centres of `count` equal parts of a length."""
    return (np.arange(count) + 0.5) * size / count


def _quantiles(read: Reader, shape: tuple[int, ...], block: int) -> Planes:
    """Each block's lower quartile and median, slightly smoothed, and its maximum."""
    from scipy.ndimage import gaussian_filter

    counts = [max(size // block, 1) for size in shape]
    zs, ys, xs = (
        _centres(size, _SAMPLES * count).astype(np.intp)
        for size, count in zip(shape, counts, strict=True)
    )
    found = np.empty((3, *counts), np.float32)
    for layer, planes in enumerate(zs.reshape(-1, _SAMPLES)):
        sample = read(planes[0], planes[-1] + 1)[np.ix_(planes - planes[0], ys, xs)]
        blocks = sample.reshape(_SAMPLES, counts[1], _SAMPLES, counts[2], _SAMPLES)
        found[:, layer] = np.quantile(blocks, [0.25, 0.5, 1], axis=(0, 2, 4), method="higher")
    found[:2] = gaussian_filter(found[:2], 0.5, mode="nearest", axes=(1, 2, 3))
    return found
