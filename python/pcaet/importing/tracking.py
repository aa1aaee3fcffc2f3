"""``--track``: the window of each image that has one particle in its middle."""

import math
from typing import Any

import numpy as np

from ..runtime import bars, checks, memory
from ..runtime.checks import option
from . import centring, following, messages, pairing
from .defects import SAMPLED, Defects
from .layout import Layout
from .preparation import Preparation, binned, cut

# Images are binned until the window has at most this many pixels a side.
_LARGEST = 192
# Of a patch, in windows: room for the error of the first estimate, and to see the surroundings.
_PATCH = 1.4


def track(
    steps: Preparation,
    layout: Layout,
    defects: Defects,
    numbers: list[int],
    fresnel: float,
    progress: bool,
) -> list[int]:
    """Set the corners of `steps` for these images, and return those that hide the particle.

    `fresnel` is π λ over the area of the files' pixel, or 0 for projections.
    """
    from scipy.fft import next_fast_len

    size = int(steps.kept[0])
    factor = math.ceil(size / _LARGEST)
    side = next_fast_len(round(_PATCH * size / factor), real=True)
    memory.require(24 * len(numbers) * side**2, "tracking", "exclude some tilts")
    ranks = pairing.ranks(layout.angles[:, 1])
    order = sorted(numbers, key=lambda n: (ranks[n], layout.defocus[n]))
    tilts = (np.bincount(ranks, layout.angles[:, 1]) / np.bincount(ranks))[ranks[order]]
    focus = fresnel * layout.defocus[order] / factor**2
    start = int(np.abs(tilts).argmin())

    with bars.bar(2 * len(order) + 1, "tracking", progress) as bar:

        def contrast(index: int) -> Any:
            """An image about its mean and over its spread, binned, with bad pixels at 0."""
            bar.update()
            image = binned(steps.cropped(order[index]), factor)
            good = np.isfinite(image) > binned(defects.mask(order[index]), factor, bool)
            sample = image[good][:: 1 + image.size // SAMPLED] if good.any() else image
            return np.nan_to_num((image - sample.mean()) / sample.std() * good, False, 0, 0, 0)

        places, hidden = following.follow(contrast, start, focus, size / factor, fresnel > 0)
        corners = np.rint(places - (side - 1) / 2).astype(np.intp)
        patches = np.array([cut(contrast(i), c, side) for i, c in enumerate(corners)])
    centres = (corners + side / 2 + centring.centres(patches, tilts, focus)) * factor
    steps.corners[:] = (steps.field - size) // 2
    steps.corners[order] = np.rint(centres - size / 2)
    y, x = centres[start] + steps.start
    messages.note("tracked", f"the particle at y = {y:.0f}, x = {x:.0f} of image {order[start]}")
    if lost := sorted(order[index] for index in hidden):
        checks.warn(
            f"no particle stands out in the images {lost}; look at the {option('preview')}, "
            "and exclude what is off, or give a size of about 1.5 particles"
        )
    return lost
