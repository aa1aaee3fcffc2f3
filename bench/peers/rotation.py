"""Rotation about y. Each peer has `rotate` and `adjoint`; all use every thread."""

from __future__ import annotations

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import scipy.fft
import scipy.ndimage


class Ndimage:
    """Cubic splines, plane by plane. It has no transpose, so the inverse stands in."""

    name = "scipy.ndimage cubic"

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def rotate(self, volume: np.ndarray, angle: float) -> np.ndarray:
        out = np.empty_like(volume)

        def turn(y: int) -> None:
            scipy.ndimage.rotate(volume[:, y], angle, reshape=False, output=out[:, y])

        with ThreadPoolExecutor(self.threads) as pool:
            list(pool.map(turn, range(volume.shape[1])))
        return out

    def adjoint(self, volume: np.ndarray, angle: float) -> np.ndarray:
        return self.rotate(volume, -angle)


class FourierShears:
    """Three periodic shears. They are unitary, so the inverse is the transpose."""

    name = "Fourier shears, scipy.fft"

    def __init__(self, threads: int) -> None:
        self.threads = threads

    def rotate(self, volume: np.ndarray, angle: float) -> np.ndarray:
        size, turn = len(volume), math.radians(angle)
        for axis, slope in ((0, math.tan(turn / 2)), (2, -math.sin(turn)), (0, math.tan(turn / 2))):
            shifts = slope * (np.arange(size) - (size - 1) / 2)
            ramp = np.exp(2j * np.pi * np.outer(np.fft.rfftfreq(size), shifts)).astype(np.complex64)
            spectrum = scipy.fft.rfft(volume, axis=axis, workers=self.threads)
            spectrum *= (ramp if axis == 0 else ramp.T)[:, None]
            volume = scipy.fft.irfft(spectrum, size, axis, overwrite_x=True, workers=self.threads)
        return volume

    def adjoint(self, volume: np.ndarray, angle: float) -> np.ndarray:
        return self.rotate(volume, -angle)
