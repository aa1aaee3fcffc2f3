"""What is done to each image on its way into a series, in this order: crop, offset, bin, turn."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ..physics import spectra
from ..physics.optics import Microscope
from ..physics.series import LazyStack
from ..runtime import checks
from ..runtime.arrays import Flags, Indices, Values
from ..runtime.checks import InputError, option
from .defects import fill_nonfinite
from .frames import Frames


class Preparation:
    """The steps that the options ask for. They apply alike to an image and to its mask."""

    def __init__(
        self,
        frames: Frames,
        crop: Sequence[int] | None,
        offset: float,
        factor: int,
        flip: bool,
        turns: int,
        track: int | None,
    ) -> None:
        self._frames = frames
        self._rows = -1 if flip else 1
        self._turns = turns
        self.offset = checks.number("offset", offset)
        self.factor = factor = checks.integer("bin_pixels", factor)
        #: The first (y, x) of the crop, and its shape, a whole number of bins.
        self.start, self.field = _cropping(frames.shape, crop, factor)
        #: The shape that is kept of the field, and its first (y, x) in each image.
        self.kept = self.field
        self.corners = np.zeros((len(frames), 2), np.intp)
        if track is not None:
            # A smaller window holds no particle that could be tracked.
            if checks.integer("track", track, least=max(16, 2 * factor)) > min(self.field):
                raise InputError(
                    f"{option('track')} {track} does not fit into images of {self.field.tolist()}",
                    "give the side of a square about the particle, in the files' pixels",
                )
            self.kept = np.full(2, track - track % factor)
        self.shape = tuple((self.kept // factor).tolist())[:: -1 if turns % 2 else 1]
        self.dtype = _widened(frames.dtype, self.offset, factor)
        #: The (x, y) of the crop's centre from the whole image's, in the files' pixels.
        self.centre = (self.start + (self.field - frames.shape) / 2)[::-1] * [1, self._rows]

    def cropped(self, number: int, window: Any = None) -> Values:
        """An image's field with the offset; or its part in a window, ``[(first, end), (y, x)]``."""
        ends = self.start + np.clip(window or [(0, 0), self.field], 0, self.field)
        image = self._frames.read(number, tuple(map(slice, *ends.tolist())))
        # The sum fits into the type, so it is right even where a term wraps round.
        return (
            np.add(image, self.offset, dtype=self.dtype, casting="unsafe") if self.offset else image
        )

    def image(self, number: int) -> Values:
        corner = self.corners[number]
        with np.errstate(all="ignore"):  # What overflows is masked.
            image = fill_nonfinite(self.cropped(number, [corner, corner + self.kept]))[0]
            image = self._finished(
                cut(image, corner.clip(max=0), self.kept, mode="median"), self.dtype
            )
        return checks.real_array(f"image {number} of {self._frames.name}, binned,", image)

    def mask(self, flags: Flags, number: int) -> Flags:
        """An image's mask from its field's. A bin is bad if any of its pixels is."""
        return self._finished(
            cut(flags, self.corners[number], self.kept, constant_values=True), bool
        )

    def stack(
        self, numbers: Indices, fetch: Callable[[int], Values], dtype: DTypeLike
    ) -> LazyStack:
        """The images, or masks, that `fetch` gives for their `numbers` ``[tilt, defocus]``."""
        shape = numbers.shape + self.shape
        return LazyStack(
            shape, np.dtype(dtype), lambda tilt: np.stack([*map(fetch, numbers[tilt])])
        )

    def _finished(self, image: Values, dtype: DTypeLike) -> Values:
        return np.rot90(binned(image, self.factor, dtype)[:: self._rows], self._turns)

    def camera(self, microscope: Microscope) -> Microscope:
        """The microscope with the detector that the bins make. Their gain is the pixels'."""
        factor = self.factor
        if factor == 1:
            return microscope
        # A bin's noise at q is the pixels' at each alias of q, through the bin's transfer.
        q = (spectra.FREQUENCIES / 2 + np.arange(factor)[:, None]) / factor
        aliases = np.abs(q - np.rint(q))
        blur = np.sinc(aliases * factor) / np.sinc(aliases)
        mtf, noise = microscope.mtf, microscope.noise_spectrum
        return replace(
            microscope,
            mtf=mtf and (spectra.lookup(mtf, 2 * aliases) * blur)[0].tolist(),
            noise_spectrum=noise and (spectra.lookup(noise, 2 * aliases) * blur**2).sum(0).tolist(),
            readout_noise=microscope.readout_noise and microscope.readout_noise * factor,
        )


def binned(image: Values, factor: int, dtype: DTypeLike = np.float32) -> Values:
    """The sum of each whole square of `factor` pixels a side; of flags, whether any is set."""
    if factor == 1:
        return image.astype(dtype, copy=False)
    rows, columns = (size // factor for size in image.shape)
    strips = image[: rows * factor, : columns * factor].reshape(rows, factor, -1).sum(1, dtype)
    # NumPy sums along a short last axis ten times slower than it adds whole rows and columns.
    return np.asarray(sum((strips[:, n::factor] for n in range(1, factor)), strips[:, ::factor]))


def cut(image: Values, corner: Any, shape: Any, **fill: Any) -> Values:
    """The window that starts at `corner`, filled by ``numpy.pad`` where it leaves the image."""
    inside = image[tuple(map(slice, *np.maximum([corner, corner + shape], 0)))]
    before = np.clip(-corner, 0, shape)
    missing = np.transpose([before, shape - before - inside.shape])
    return np.pad(inside, missing, **fill) if missing.any() else inside


def _cropping(
    shape: tuple[int, ...], crop: Sequence[int] | None, factor: int
) -> tuple[Indices, Indices]:
    given = checks.host_array("crop", [0, shape[0], 0, shape[1]] if crop is None else crop)
    bounds = np.array([checks.integer("crop", bound, least=0) for bound in given.ravel().tolist()])
    if len(bounds) != 4 or (bounds[1::2] > shape).any() or min(bounds[1::2] - bounds[::2]) < 2:
        raise InputError(
            f"{option('crop')} {bounds.tolist()} does not lie in images of {shape} pixels",
            "give y0 y1 x0 x1, counted from 0, with each end one past the last pixel",
        )
    sides = bounds[1::2] - bounds[::2]
    if min(sides) < 2 * factor:
        raise InputError(f"{min(sides)} pixels are too few for bins of {factor}", "bin less")
    return bounds[::2] + sides % factor // 2, sides - sides % factor


def _widened(dtype: np.dtype[Any], offset: float, factor: int) -> np.dtype[Any]:
    """The type itself, or the smallest that holds any of its values once offset and binned."""
    if not offset and factor == 1:
        return dtype
    if dtype.kind == "f" or offset % 1:
        return np.result_type(dtype, np.float32)
    ends = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    low, high = ((end + int(offset)) * factor**2 for end in ends)
    widest = min(low, -high - 1) if low < 0 else high
    return np.min_scalar_type(widest) if -(1 << 63) <= widest < 1 << 63 else np.dtype(float)
