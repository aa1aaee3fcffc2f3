"""One view's focal series, in pixels no finer than its information needs."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..physics import optics
from ..physics.geometry import Floats
from ..physics.optics import Microscope

#: Pixels grow by multiples of one over this, so that a wave of both sizes has whole periods.
FACTOR_STEPS = 4
# Reduced images keep this many pixels a side.
_FEWEST_PIXELS = 64
# The signal's power that may be lost by reducing, as a part of the noise's that is kept.
_LOST = 0.05
_RINGS = 64
BAND = 0.9


def _centred(count: int, spacing: float = 1.0) -> Floats:
    return (np.arange(count) - (count - 1) / 2) * spacing


def reduced_shape(shape: tuple[int, ...], factor: float) -> tuple[int, ...]:
    return tuple(max(int(size / factor), 1) for size in shape)


def reduce(images: NDArray[Any], factor: float) -> NDArray[np.float32]:
    """Images ``[..., y, x]`` with pixels `factor` times as large, about the same centre."""
    from scipy import fft

    shape = images.shape[-2:]
    edge = 0.5 * BAND / factor
    qy, qx = np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1])
    rows, columns = np.abs(qy) < edge, qx < edge
    qy, qx = qy[rows], qx[columns]
    weights = (np.hypot(qy[:, None], qx) < edge) * np.where(qx > 0, 2, 1) / (shape[0] * shape[1])
    spectra = fft.rfft2(images)[..., rows, :][..., columns] * weights
    along_y, along_x = (
        np.exp(2j * np.pi * np.outer(_centred(few, factor) + (many - 1) / 2, q))
        for few, many, q in zip(reduced_shape(shape, factor), shape, (qy, qx), strict=True)
    )
    return np.asarray((along_y @ spectra @ along_x.T).real, np.float32)


class Settings(NamedTuple):
    """How each image was taken: shifts ``[image, (x, y)]`` and defoci in Å, and brightness."""

    shifts: Floats
    defocus: Floats
    gains: Floats


@dataclass(frozen=True, eq=False)
class FocalImages:
    """Images of one view.

    Attributes
    ----------
    intensities, ignored
        ``[image, y, x]``, with vacuum near 1. An ignored pixel holds its image's mean.
    noise
        The noise's power at even steps from zero to the Nyquist frequency, scaled so that white
        noise has the variance of a pixel.
    limit
        The images hold no frequency from this one on, in 1/Å.
    """

    intensities: NDArray[np.float32]
    ignored: NDArray[np.bool_]
    pixel_size: float
    microscope: Microscope
    noise: Floats
    limit: float = math.inf

    @staticmethod
    def of(
        measured: NDArray[np.float32], pixel_size: float, microscope: Microscope, noise: Floats
    ) -> FocalImages:
        """From intensities that are negative where they are to be ignored."""
        ignored = measured < 0
        for image, bad in zip(measured, ignored, strict=True):
            if bad.any():
                image[bad] = 1 if bad.all() else image[~bad].mean()
        return FocalImages(measured, ignored, pixel_size, microscope, noise)

    @property
    def seen(self) -> NDArray[np.bool_]:
        """``[image]``: those that are not wholly ignored."""
        return np.asarray(~self.ignored.all(axis=(1, 2)))

    @property
    def bandwidth(self) -> float:
        """The part of the pixels' frequencies that the images hold."""
        return min(math.pi * (self.limit * self.pixel_size) ** 2, 1.0)

    @property
    def means(self) -> Floats:
        return np.asarray(self.intensities.mean(axis=(1, 2), dtype=np.float64))

    @property
    def contrasts(self) -> NDArray[np.float32]:
        return np.asarray(self.intensities / self.means[:, None, None].astype(np.float32) - 1)

    def noise_at(self, q: Floats) -> Floats:
        """The noise's power at frequencies in 1/Å."""
        steps = np.linspace(0, 0.5 / self.pixel_size, len(self.noise))
        return np.asarray(np.interp(q, steps, self.noise))

    @property
    def variance(self) -> float:
        """Of the noise in a pixel."""
        q = np.hypot(*optics.frequencies((_RINGS, _RINGS), (self.pixel_size, self.pixel_size)))
        return float(np.mean(self.noise_at(q) * (q < self.limit)))

    def limits(self) -> tuple[float, float]:
        """The frequencies in 1/Å below which lie half of the information, and all that matters."""
        from scipy import fft

        shape = self.intensities.shape[1:]
        window = np.outer(*(np.hanning(size + 2)[1:-1] for size in shape)).astype(np.float32)
        window /= np.linalg.norm(window)
        seen = self.seen
        power = sum(np.abs(fft.rfft2(image * window)) ** 2 for image in self.contrasts[seen])
        qy, qx = optics.frequencies(shape, (self.pixel_size, self.pixel_size))
        q = np.hypot(qy, qx[:, : shape[1] // 2 + 1])
        width = 0.5 / self.pixel_size / _RINGS
        ring = (q / width).astype(int).ravel()
        noise = np.bincount(ring, self.noise_at(q).ravel())[:_RINGS]
        signal = np.bincount(ring, np.ravel(power / seen.sum()))[:_RINGS] - noise
        # A frequency tells as much as the square of its Wiener factor.
        useful = np.maximum(signal, 0)
        information = np.cumsum(
            np.bincount(ring)[:_RINGS] * (useful / (useful + noise + 1e-30)) ** 2
        )
        beyond = signal.sum() - np.cumsum(signal)
        half = np.argmax(information >= information[-1] / 2)
        whole = np.argmax(beyond <= _LOST * np.cumsum(noise))
        return float(half + 1) * width, float(whole + 1) * width

    def reduced(self, limit: float) -> FocalImages:
        """In the largest pixels that hold frequencies up to `limit` in 1/Å."""
        shape = self.intensities.shape[1:]
        largest = min(BAND * 0.5 / (limit * self.pixel_size), min(shape) / _FEWEST_PIXELS)
        factor = math.floor(largest * FACTOR_STEPS) / FACTOR_STEPS
        if factor <= 1:
            return self
        intensities = np.array([reduce(image, factor) for image in self.intensities])
        ignored = np.zeros(intensities.shape, bool)
        for image in np.flatnonzero(self.ignored.any(axis=(1, 2))):
            # A pixel is ignored if a quarter of it was.
            ignored[image] = reduce(self.ignored[image].astype(np.float32), factor) > 0.25
        q = np.linspace(0, 0.5 / (self.pixel_size * factor), _RINGS + 1)
        mtf = (
            self.microscope.mtf and optics.modulation(self.microscope, q, self.pixel_size).tolist()
        )
        return FocalImages(
            np.maximum(intensities, 0),
            ignored,
            self.pixel_size * factor,
            dataclasses.replace(self.microscope, mtf=mtf),
            self.noise_at(q) / factor**2,
            BAND * q[-1],
        )
