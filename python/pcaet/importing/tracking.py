"""``--track``: the window of each image that has one particle in its middle.

A particle has more contrast than a film or vacuum, and is darker or brighter. Maps of both are
filtered for blobs of its size. Where it is faint or has rivals, the correlation of two images tells
where it has gone, or else the pattern of all the blobs does.
`centring` then finds its centre.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..physics.spectra import SIGNIFICANT, Correlator, highest_peak
from ..runtime import bars, checks, memory
from ..runtime.arrays import Floats, Images
from . import pairing
from .centring import centres, shift_between
from .defects import SAMPLED, Defects
from .layout import Layout
from .messages import note
from .preparation import Preparation, binned, cut

# Images are binned until the window has at most this many pixels a side.
_LARGEST = 192
# Of a patch, in windows: room for the error of the first estimate, and to see the surroundings.
_PATCH = 1.4
# The maps have at least this many cells across the window.
_CELLS = 12
# Blobs with this part of the strongest one's height are particles too.
_COMPARABLE = 0.4
# Larger fields are binned for their correlation.
_LARGEST_CORRELATED = 1024
# The images against which one is correlated before its blobs alone decide.
_MOST_TRIED = 5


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

        places, hidden = _follow(contrast, start, focus, size / factor, fresnel > 0)
        corners = np.rint(places - (side - 1) / 2).astype(np.intp)
        patches = np.array([cut(contrast(i), c, side) for i, c in enumerate(corners)])
    found = (corners + side / 2 + centres(patches, tilts, focus)) * factor
    steps.corners[:] = (steps.field - size) // 2
    steps.corners[order] = np.rint(found - size / 2)
    y, x = found[start] + steps.start
    note("tracked", f"the particle at y = {y:.0f}, x = {x:.0f} of image {order[start]}")
    if lost := sorted(order[index] for index in hidden):
        checks.warn(
            f"no particle stands out in the images {lost}; look at the {checks.option('preview')}, "
            "and exclude what is off, or give a size of about 1.5 particles"
        )
    return lost


def _follow(
    contrast: Callable[[int], Images], start: int, fresnel: Floats, size: float, dark: bool
) -> tuple[Floats, set[int]]:
    """A particle's (y, x) in each image that `contrast` gives; and the images that hide it.

    It fits into `size` pixels, and is the one nearest to the middle of the image `start`. `fresnel`
    is as for `shift_between`. `dark` says that the particle cannot be a bright blob.
    """
    from scipy.ndimage import maximum_filter

    cell = 1 << max(int(np.log2(size / _CELLS)), 1)
    places = np.zeros((len(fresnel), 2))
    lost = set()
    # The binned field and the blobs of the last images in which the particle was seen.
    seen: dict[int, tuple[Images, Floats]] = {}
    for number in (*range(start, len(places)), *range(start, -1, -1)):
        seen = {} if number == start else dict([*seen.items()][-_MOST_TRIED:])
        image = contrast(number)
        factor = -(-max(image.shape) // _LARGEST_CORRELATED)
        small, blobs = binned(image, factor), _blobs(image, cell, size / cell, dark)
        least = min(max(_COMPARABLE * blobs.max(), SIGNIFICANT), blobs.max())
        peaks = np.argwhere((blobs == maximum_filter(blobs, _CELLS // 2 + 1)) & (blobs >= least))
        near = sorted(seen, key=lambda n: (abs(fresnel[n] - fresnel[number]), abs(n - number)))
        shift = None
        for before in near if len(peaks) > 1 or blobs.max() < 2 * SIGNIFICANT else []:
            # Of the earlier image, only the surroundings of the particle are sought.
            around = 2.5 - 5 * _distances(small, places[before] / factor) * factor / size
            plane = Correlator(small.shape, 1, 0.01)
            new, old = map(plane.spectra, (small, seen[before][0] * around.clip(0, 1).astype("f4")))
            change = (fresnel[number] - fresnel[before]) / factor**2
            shift = shift_between(
                plane, plane.whitened(new) * plane.whitened(old).conj(), change, 0.4
            )
            if shift is not None:
                nearness = _distances(blobs, (places[before] + shift * factor + 0.5) / cell - 0.5)
                weighted = (blobs + 1) * np.exp(-((5 * nearness * cell / size) ** 2) / 2)
                peak = np.argwhere(weighted == weighted.max())[0]
                break
        else:
            origin = places[near[0]] / cell if near else np.divide(blobs.shape, 2)
            # The peak at which the maps agree best. A short jump wins a tie.
            scores = 1 - 0.1 * np.hypot(*((peaks + 0.5 - origin) / blobs.shape).T)
            if near and len(peaks) > 1:
                scores *= _agreement(blobs, seen[near[0]][1])[*(peaks - origin.astype(int)).T]
            peak = peaks[scores.argmax()]
        place = highest_peak(blobs, _distances(blobs, peak) == 0)[0][::-1]
        places[number] = (place + 0.5) * cell - 0.5
        if shift is None and blobs[*peak] < SIGNIFICANT:
            lost.add(number)
        if number not in lost or not seen:
            seen[number] = small, blobs
    return places, lost


def _distances(image: Floats | Images, place: Floats) -> Floats:
    rows, columns = map(np.arange, image.shape)
    return np.asarray(np.hypot(rows[:, None] - place[0], columns - place[1]))


def _agreement(blobs: Floats, before: Floats) -> Floats:
    """The correlation of two maps' strong blobs."""
    plane = Correlator(blobs.shape, 1, 0.01)
    new, old = (plane.spectra((m / m.max() - _COMPARABLE / 2).clip(0)) for m in (blobs, before))
    return np.asarray(plane.correlation(new * old.conj()))


def _blobs(image: Images, cell: int, size: float, dark: bool) -> Floats:
    """How many standard deviations each cell stands out, in all octaves of detail and the mean."""
    from scipy.ndimage import gaussian_filter

    squares = []
    while cell > 1:
        squares.append(binned(image * image, cell).astype(float) / cell**2)
        image = binned(image / 4, 2)
        cell //= 2
    # The Haar wavelets' energy in each octave is what binning takes from the mean square.
    maps = np.array([*np.sqrt(np.maximum(-np.diff([*squares, image**2], axis=0), 0)), -image])
    # A difference of Gaussians that suits a particle of 0.3 to 0.9 of the window. Beyond the edge
    # there is no evidence, so a blob there has to be larger than chance makes it.
    maps -= gaussian_filter(maps, size / 2, axes=(1, 2))
    maps -= np.median(maps, (1, 2), keepdims=True)
    maps = gaussian_filter(maps, size / 7, mode="constant", axes=(1, 2))
    maps -= np.median(maps, (1, 2), keepdims=True)
    sizes = np.abs(maps)
    maps /= np.maximum(1.4826 * np.median(sizes, (1, 2)), 0.02 * sizes.max((1, 2)) + 1e-30)[
        :, None, None
    ]
    if not dark and -maps[-1].min() > maps[-1].max():
        maps[-1] *= -1
    return np.asarray(np.linalg.norm(np.maximum(maps, 0), axis=0))
