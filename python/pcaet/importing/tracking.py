"""``--track``: the window of each image that has one particle in its middle."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..runtime import bars, memory
from ..runtime.checks import option
from . import centring, defects, following, pairing
from .binning import binned
from .layout import Layout
from .messages import Log, listed
from .preparation import Preparation, cut

# Images are binned until the window has at most this many pixels a side.
_LARGEST = 192
# Of a patch, in windows: room for the error of the first estimate, and to see the surroundings.
_PATCH = 1.4


def track(
    steps: Preparation,
    layout: Layout,
    found: defects.Defects,
    unwanted: NDArray[np.bool_],
    log: Log,
    *,
    fresnel: float,
    progress: bool,
) -> tuple[NDArray[np.intp], list[int]]:
    """``[image, (y, x)]``: the first pixel of each window; and the images that hid the particle.

    `fresnel` is π λ over the area of the files' pixel, or 0 for projections.
    """
    from scipy.fft import next_fast_len

    size = steps.tracked or 0
    factor = math.ceil(size / _LARGEST)
    side = next_fast_len(round(_PATCH * size / factor), real=True)
    tilts = pairing.merged(layout.angles[:, 1])
    usable = ~unwanted
    usable[found.blank] = False
    order = np.array([n for n in np.lexsort((layout.defocus, tilts)) if usable[n]], np.intp)
    focus = fresnel * layout.defocus / factor**2
    runs = [run.tolist() for run in np.split(order, np.flatnonzero(np.diff(tilts[order])) + 1)]
    start = int(np.argmin([abs(tilts[run[0]]) for run in runs]))
    memory.require(24 * len(order) * side**2, "tracking", "exclude some tilts")

    with bars.bar(2 * len(order), "tracking", progress) as bar:

        def contrast(number: int) -> NDArray[np.float32]:
            bar.update()
            return _contrast(steps.cropped(number), found.mask(number), factor)

        follower = following.Follower(contrast, focus, size / factor, dark=fresnel > 0)
        follower.follow(runs, start)
        places = follower.places
        corners = np.rint([places[n] - (side - 1) / 2 for n in order]).astype(np.intp)
        patches = np.array(
            [cut(contrast(n), c, side, 0) for n, c in zip(order.tolist(), corners, strict=True)]
        )
    middles = corners + (side - 1) / 2 + centring.centres(patches, tilts[order], focus[order])
    centres = np.tile((np.array(steps.cropped_shape) - 1) / 2, (len(tilts), 1))
    centres[order] = (middles + 0.5) * factor - 0.5
    _report(centres, order, runs[start][0], sorted(follower.lost), steps, log)
    return np.rint(centres - (size - 1) / 2).astype(np.intp), follower.lost


def _contrast(image: NDArray[Any], bad: NDArray[np.bool_], factor: int) -> NDArray[np.float32]:
    """An image about its mean and over its spread, binned, with bad pixels at 0."""
    with np.errstate(over="ignore", invalid="ignore"):
        image = binned(image, factor, np.float32)
    good = ~binned(bad, factor) & np.isfinite(image)
    if not good.any():
        return np.zeros(image.shape, np.float32)
    sample = image[good][:: 1 + image.size // (1 << 18)].astype(np.float64)
    scale = np.float32(1 / max(sample.std(), 1e-30))
    return np.where(good, (image - np.float32(sample.mean())) * scale, np.float32(0))


def _report(
    centres: NDArray[np.float64],
    order: NDArray[np.intp],
    start: int,
    lost: list[int],
    steps: Preparation,
    log: Log,
) -> None:
    y, x = centres[start] + [part.start for part in steps.window]
    down, across = np.ptp(centres[order], axis=0)
    log.note(
        "tracked",
        f"the particle at y = {y:.0f}, x = {x:.0f} of image {start}, which moves over "
        f"{down:.0f} × {across:.0f} pixels",
    )
    if lost:
        log.warn(
            f"no particle stands out in image{'s' * (len(lost) > 1)} {listed(lost)}; look at the "
            f"{option('preview')}, and exclude what is off, or give a size of about 1.5 particles"
        )
    half = (steps.tracked or 0) / 2
    inside = (centres + 0.5 >= half - 0.5) & (centres + half <= steps.cropped_shape)
    if beyond := np.flatnonzero(~inside.all(axis=1)).tolist():
        log.note("masked", f"what lies beyond the field in images {listed(beyond)}")
