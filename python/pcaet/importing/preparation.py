"""What is done to each image on its way into a series, in this order: crop, offset, bin, turn."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..physics.optics import Microscope, shot_noise
from ..physics.series import LazyStack
from ..runtime import checks
from ..runtime.checks import InputError, option
from . import defects
from .binning import binned
from .frames import Frames

_INTEGERS = tuple(np.dtype(f"{kind}{size}") for size in (1, 2, 4, 8) for kind in "ui")
# A window of fewer pixels a side holds no particle that could be tracked.
_SMALLEST_TRACKED = 16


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
        track: int | None = None,
    ) -> None:
        self._frames = frames
        self._flip = bool(flip)
        self._turns = turns
        self.offset = checks.number("offset", offset)
        self.factor = checks.integer("bin_pixels", factor)
        self.window = _window(frames.shape, crop, self.factor)
        self.cropped_shape = tuple(part.stop - part.start for part in self.window)
        #: The side of the square that follows a particle; its first pixel in each cropped image.
        self.tracked = None if track is None else _tracked(track, self.cropped_shape, self.factor)
        self.corners = np.zeros((len(frames), 2), np.intp)
        kept = (self.tracked,) * 2 if self.tracked else self.cropped_shape
        self.shape = tuple(n // self.factor for n in kept)[:: -1 if turns % 2 else 1]
        self.dtype = _widened(frames.dtype, self.offset, self.factor)

    @property
    def centre(self) -> tuple[float, float]:
        """The (x, y) of the window's centre from the whole image's, in the files' pixels."""
        sides = zip(self.window, self._frames.shape, strict=True)
        y, x = ((part.start + part.stop - size) / 2 for part, size in sides)
        return x, -y if self._flip else y

    def cropped(self, number: int) -> NDArray[Any]:
        """An image before it is tracked, binned and turned, in which defects are sought."""
        return self._offset(self._frames.read(number, self.window))

    def _offset(self, image: NDArray[Any]) -> NDArray[Any]:
        if self.offset and self.dtype.kind != "f":
            return (image.astype(np.int64) + int(self.offset)).astype(self.dtype)
        if not self.offset and self.dtype.kind != "f":
            return image
        with np.errstate(over="ignore", invalid="ignore"):  # What overflows is masked.
            image = image.astype(self.dtype, copy=False)
            return image + self.dtype.type(self.offset) if self.offset else image

    def image(self, number: int) -> NDArray[Any]:
        if self.tracked:
            image = self._followed(number, self.tracked)
        else:
            image = defects.fill_nonfinite(self.cropped(number))[0]
        with np.errstate(over="ignore"):
            image = self._turned(binned(image, self.factor, self.dtype))
        return checks.real_array(f"image {number} of {self._frames.name}, binned,", image)

    def _followed(self, number: int, side: int) -> NDArray[Any]:
        """The square about the particle, with its median where it leaves the field."""
        corner = self.corners[number]
        start = np.clip(corner, 0, np.array(self.cropped_shape) - side)
        window = tuple(
            slice(part.start + first, part.start + first + side)
            for part, first in zip(self.window, start.tolist(), strict=True)
        )
        image = defects.fill_nonfinite(self._offset(self._frames.read(number, window)))[0]
        if (corner == start).all():
            return image
        return cut(image, corner - start, side, np.sort(image, axis=None)[image.size // 2])

    @property
    def leaves_field(self) -> bool:
        """Whether the square that follows a particle reaches beyond some image."""
        ends = self.corners + (self.tracked or 0)
        return bool((self.corners < 0).any() or (ends > self.cropped_shape).any())

    def mask(self, flags: NDArray[np.bool_], number: int = 0) -> NDArray[np.bool_]:
        """A cropped image's mask, in which a bin is bad if any of its pixels is."""
        if self.tracked:
            flags = cut(flags, self.corners[number], self.tracked, True)
        return self._turned(binned(flags, self.factor))

    def _turned(self, image: NDArray[Any]) -> NDArray[Any]:
        return np.rot90(image[::-1] if self._flip else image, self._turns)

    def mtf(self, values: Sequence[float] | None) -> tuple[float, ...] | None:
        """A detector's MTF up to the bins' Nyquist frequency, with the blur of the bins."""
        if values is None or self.factor == 1:
            return None if values is None else tuple(values)
        q = np.linspace(0, 0.5 / self.factor, max(len(values), 17))
        detector = np.interp(q, np.linspace(0, 0.5, len(values)), values)
        return tuple((detector * np.sinc(q * self.factor) / np.sinc(q)).tolist())

    def camera(self, microscope: Microscope) -> Microscope:
        """The microscope with the detector that the bins make. Their gain is the pixels'."""
        spectrum = microscope.noise_spectrum
        if spectrum is not None and self.factor > 1:
            # A bin's noise at q is the pixels' at each alias of q, through the bin's transfer.
            q = np.linspace(0, 0.5 / self.factor, max(len(spectrum), 17))[:, None]
            aliases = np.abs((q + np.arange(self.factor) / self.factor + 0.5) % 1 - 0.5)
            transfer = np.sinc(aliases * self.factor) / np.sinc(aliases)
            spectrum = (shot_noise(microscope, 2 * aliases) * transfer**2).sum(axis=1).tolist()
        return replace(
            microscope,
            mtf=self.mtf(microscope.mtf),
            noise_spectrum=spectrum,
            readout_noise=microscope.readout_noise and microscope.readout_noise * self.factor,
        )


def cut(image: NDArray[Any], corner: NDArray[np.intp], side: int, fill: Any) -> NDArray[Any]:
    """The square that starts at `corner`, with `fill` where it lies beyond the image."""
    square = np.full((side, side), fill, image.dtype)
    y0, x0 = np.clip(corner, 0, image.shape)
    y1, x1 = np.clip(corner + side, 0, image.shape)
    if y0 < y1 and x0 < x1:
        y, x = corner
        square[y0 - y : y1 - y, x0 - x : x1 - x] = image[y0:y1, x0:x1]
    return square


def _tracked(size: int, shape: tuple[int, ...], factor: int) -> int:
    """The side of the square that follows a particle, a whole number of bins."""
    size = checks.integer("track", size, least=max(_SMALLEST_TRACKED, 2 * factor))
    if size > min(shape):
        raise InputError(
            f"{option('track')} {size} does not fit into images of {shape[0]} × {shape[1]} pixels",
            "give the side of a square about the particle, in the files' pixels",
        )
    return size - size % factor


def _window(shape: tuple[int, ...], crop: Sequence[int] | None, factor: int) -> tuple[slice, ...]:
    """The rows and columns that are kept, a whole number of bins."""
    bounds = [0, shape[0], 0, shape[1]]
    if crop is not None:
        if np.shape(crop) != (4,):
            raise InputError(
                f"{option('crop')} must be four numbers (y0, y1, x0, x1), got {crop!r}"
            )
        bounds = [checks.integer("crop", bound, least=0) for bound in crop]
    window = []
    for start, stop, size in zip(bounds[::2], bounds[1::2], shape, strict=True):
        if not start + 2 <= stop <= size:
            raise InputError(
                f"{option('crop')} {bounds} does not lie in images of {shape[0]} × {shape[1]} "
                "pixels",
                "give y0 y1 x0 x1, counted from 0, with each end one past the last pixel",
            )
        if stop - start < 2 * factor:
            raise InputError(f"{stop - start} pixels are too few for bins of {factor}", "bin less")
        spare = (stop - start) % factor
        window.append(slice(start + spare // 2, stop - (spare - spare // 2)))
    return tuple(window)


def _widened(dtype: np.dtype[Any], offset: float, factor: int) -> np.dtype[Any]:
    """The type itself, or the smallest that holds any of its values once offset and binned."""
    if not offset and factor == 1:
        return dtype
    if dtype.kind == "f" or offset % 1:
        return np.result_type(dtype, np.float32)
    ends = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    low, high = ((end + int(offset)) * factor**2 for end in ends)
    fitting = (t for t in _INTEGERS if np.iinfo(t).min <= low and high <= np.iinfo(t).max)
    return next(fitting, np.dtype(np.float64)) if high < 1 << 63 else np.dtype(np.float64)


@dataclass
class ImageGrid(LazyStack):
    """The images ``[tilt, defocus]`` that `fetch` gives for their numbers."""

    numbers: NDArray[np.intp]
    fetch: Callable[[int], NDArray[Any]]
    image_shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __post_init__(self) -> None:
        self.shape = (*self.numbers.shape, *self.image_shape)

    def read(self, tilt: int) -> NDArray[Any]:
        images = np.empty(self.shape[1:], self.dtype)
        for image, number in zip(images, self.numbers[tilt].tolist(), strict=True):
            image[...] = self.fetch(number)
        return images
