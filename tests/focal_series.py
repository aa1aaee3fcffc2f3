"""Focal series of known waves, made by `pcaet.reference`."""

import numpy as np
from scipy.ndimage import gaussian_filter

import pcaet
from pcaet.reference.imaging import Shot

LENS = pcaet.Microscope(300e3, focal_spread=20, aberrations={"C30": 1e5})


def _coordinates(shape, pixel):
    return np.meshgrid(*((np.arange(n) - (n - 1) / 2) * pixel for n in shape), indexing="ij")


def glass(shape, pixel, strength=0.15, seed=0, absorption=0.1):
    """The wave behind an amorphous film, whose phase has the rms `strength`."""
    white = np.random.default_rng(seed).normal(size=shape)
    phase = gaussian_filter(white, 0.45 / pixel, mode="wrap")
    phase -= gaussian_filter(phase, 1.5 / pixel, mode="wrap")
    return np.exp((1j - absorption) * strength * phase / phase.std())


def crystal(shape, pixel, strength=0.6, seed=0):
    """The wave behind a square lattice of 3 Å, which ends in a ragged corner."""
    y, x = _coordinates(shape, pixel)
    u = 0.96 * x + 0.28 * y
    v = 0.96 * y - 0.28 * x
    columns = np.exp(2 * (np.cos(2 * np.pi * u / 3) + np.cos(2 * np.pi * v / 3) - 2))
    rough = gaussian_filter(np.random.default_rng(seed).normal(size=shape), 3 / pixel, mode="wrap")
    inside = 1 / (1 + np.exp(np.clip(x + abs(y) + 2 * rough / rough.std() - 8, -30, 30)))
    return np.exp(1j * strength * columns * inside)


def series_of(wave, pixel, shape, defocus, shifts=None, *, lens=LENS, electrons=400, **stated):
    """One tilt of images of `wave`. `stated` replaces what the series says of itself."""
    shifts = np.zeros((len(defocus), 2)) if shifts is None else shifts
    shots = (Shot(lens, pixel, shape, f, tuple(s)) for f, s in zip(defocus, shifts, strict=True))
    images = np.array([shot.image(wave) for shot in shots])
    if electrons:
        images = np.random.default_rng(1).poisson(electrons * images.clip(0))
    stated = {"defocus": stated.pop("told", defocus), "vacuum": electrons or 1} | stated
    return pcaet.TiltSeries(images[None], [0], pixel_size=pixel, microscope=lens, **stated)


def middle(wave, shape):
    """The part of a wave that an unshifted image shows. The sizes differ by even numbers."""
    y, x = np.subtract(wave.shape, shape) // 2
    return wave[y : y + shape[0], x : x + shape[1]]


def error(found, true, pixel, band=(0.1, 0.8)):
    """The rms error of a wave over a band in 1/Å, as a part of the true wave's rms there."""
    window = np.outer(*(np.hanning(n) for n in found.shape))
    true = middle(true, found.shape)
    found = found * np.exp(1j * np.angle(np.vdot(found, true)))
    q = np.hypot(*np.meshgrid(*(np.fft.fftfreq(n, pixel) for n in found.shape), indexing="ij"))
    wrong, whole = (
        np.linalg.norm(np.fft.fft2((part - part.mean()) * window)[(q > band[0]) & (q < band[1])])
        for part in (found - true, true)
    )
    return wrong / whole
