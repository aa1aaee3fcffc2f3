"""What the lens passes, and how wide the wave must be for that."""

import math

import numpy as np

from ..ops.camera import fast_size
from ..physics import optics
from ..physics.optics import Microscope
from ..runtime.arrays import Floats


def highest_frequency(microscope: Microscope, pixel_size: float) -> float:
    """The highest frequency that reaches the images along their axes, in 1/Å."""
    return min(optics.cutoff(microscope), 0.5 / pixel_size)


def passed_frequency(microscope: Microscope, sampling: float, level: float = 0.01) -> float:
    """The frequency in 1/Å to which the lens passes more than `level`, on a grid of `sampling`."""
    spread = math.pi * microscope.wavelength * microscope.focal_spread / 2
    damped = math.sqrt(math.sqrt(-math.log(level)) / spread) if spread else math.inf
    return min(highest_frequency(microscope, sampling), damped)


def guard_band(microscope: Microscope, defocus: Floats, depth: float, sampling: float) -> float:
    """How far in Å the lens spreads a point anywhere in a specimen `depth` Å deep."""
    extremes = np.array([defocus.min() - depth / 2, defocus.max() + depth / 2])
    return optics.delocalisation(microscope, extremes, 0.5 / sampling)


def wave_size(slices: float, image: int, guard: float, multiple: int = 1) -> int:
    """A period, in pixels, at which nothing scattered by the slices wraps round into the image."""
    return fast_size(math.ceil(max(slices, image, (slices + image) / 2 + guard)), multiple)
