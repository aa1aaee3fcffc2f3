"""Spectra of images: periodograms, ring averages, resampling, correlation, shifts from links.

Spectra are half planes ``[..., qy, qx]``, as of ``rfft2``. Shifts are ``(x, y)``. A *table* holds a
radially symmetric function, such as an MTF, at even steps from zero to the Nyquist frequency.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..runtime.arrays import Flags, Floats, Images, Indices, Values
from . import optics

Spectrum: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Table: TypeAlias = Sequence[float] | Floats

#: The steps of a table that is measured or rescaled, in units of the Nyquist frequency.
FREQUENCIES = np.linspace(0, 1, 33)
#: The standard deviations that chance does not reach in a hundred or so trials.
SIGNIFICANT = 4.0
#: No frequency counts in a correlation for more than this many times the usual size in its ring.
#: Bragg peaks agree at every site of a lattice, and would lock it onto the wrong one.
LOUDEST = 1.5
# The part of the information on the atoms' positions that is kept. The error bars grow by 2.5%.
_KEPT = 0.95
#: The relative error of a noise spectrum, which is never quite isotropic or smooth.
NOISE_ERROR = 0.05
# The reach in pixels of the kernel that interpolates a correlation, and the most samples
# around which it does.
_REACH = 12
_CANDIDATES = 64


def centred(count: int) -> Floats:
    """The places of `count` pixels from their centre."""
    return np.arange(count, dtype=np.float64) - (count - 1) / 2


def tukey(shape: Sequence[int], taper: float = 0.5) -> Images:
    """A window ``[y, x]`` that falls over the part `taper` of each side. At 1 it is Hann's."""
    inward = (1 - 2 * np.abs(centred(size)) / size for size in shape)
    rows, columns = (np.sin(np.pi / 2 * np.minimum(part / taper, 1)) ** 2 for part in inward)
    return np.outer(rows, columns).astype(np.float32)


def windowed(images: Values, taper: float = 0.5) -> Spectrum:
    """The spectra of images less their means, scaled so white noise's power is its variance."""
    from scipy import fft

    window = tukey(images.shape[-2:], taper)
    means = np.tensordot(images, window / window.sum(dtype=np.float64))
    ripples = (images - means[..., None, None]).astype(np.float32)
    return np.asarray(fft.rfft2(ripples * (window / np.linalg.norm(window))))


def ring_means(values: Values, rings: Indices, count: int = 0) -> Floats:
    """``[ring]``: the mean of the values that each number in `rings` marks, or 0 if none."""
    sums = np.bincount(rings.ravel(), values.ravel(), count)
    return np.asarray(sums / np.maximum(np.bincount(rings.ravel(), minlength=count), 1))


def radial_power(images: Values, taper: float = 0.5) -> Floats:
    """The mean periodogram of images ``[image, y, x]``, as a table at `FREQUENCIES`."""
    power = sum(np.abs(windowed(image, taper)) ** 2 for image in images) / len(images)
    return Plane(images.shape[1:]).table(np.asarray(power))


def information_limit(power: Floats, noise: Floats) -> float:
    """The part of the Nyquist frequency below which lies nearly all that images tell of positions.

    That Fisher information is ``Σ q² S(q) / N(q)``, from tables of the whole power S + N and of the
    noise's N. It is 1 for images without signal.
    """
    q = np.linspace(0, 1, len(power))
    information = np.cumsum(np.maximum(power / noise - 1 - NOISE_ERROR, 0) * q**3)
    if not information[-1] > 0:
        return 1.0
    return min(float(q[np.searchsorted(information, _KEPT * information[-1])] + q[1] / 2), 1.0)


def lookup(table: Table | None, frequency: ArrayLike) -> Floats:
    """A table at frequencies in units of the Nyquist frequency. None is 1 everywhere."""
    values = (1.0, 1.0) if table is None else table
    return np.asarray(np.interp(np.asarray(frequency), np.linspace(0, 1, len(values)), values))


def pixel_variance(spectrum: Table | None) -> float:
    """The mean of a noise `spectrum` over the square of frequencies: a pixel's variance."""
    steps = (np.arange(64) + 0.5) / 64
    return float(lookup(spectrum, np.hypot(steps[:, None], steps)).mean())


def rescaled(table: Table | None, factor: float) -> tuple[float, ...] | None:
    """An MTF or a noise spectrum for pixels `factor` times as large."""
    if table is None:
        return None
    steps = np.linspace(0, 1 / factor, max(len(table), len(FREQUENCIES)))
    return tuple(lookup(table, steps).tolist())


def resampled_shape(shape: Sequence[int], factor: float) -> tuple[int, ...]:
    """The ``(y, x)`` of `resample`."""
    return tuple(max(int(size / factor + 1e-6), 1) for size in shape)


def resample(images: Values, factor: float) -> Images:
    """Images ``[..., y, x]`` in pixels `factor` times as large, with the same centre and mean.

    The low pass is ideal, so white noise stays white, and its variance falls by `factor` squared.
    """
    shape = images.shape[-2:]
    rows, columns = (
        np.sinc(np.subtract.outer(centred(few), centred(many) / factor)).astype(np.float32) / factor
        for few, many in zip(resampled_shape(shape, factor), shape, strict=True)
    )
    means = images.mean(axis=(-2, -1), keepdims=True, dtype=np.float64).astype(np.float32)
    return np.asarray(means + rows @ (images - means) @ columns.T, np.float32)


def resample_mask(mask: Flags, factor: float) -> Flags:
    """The pixels of `resample` of which over a quarter is masked."""
    return resample(mask, factor) > 0.25


def stretched(images: Values, scale: float, shift: Floats) -> Images:
    """Images ``[..., y, x]`` read at ``(scale · (x + shift x), y + shift y)``, in pixels.

    With a ratio of cosines as `scale`, that takes a flat film from one tilt about y to another.
    """
    y, x = map(centred, images.shape[-2:])
    rows = np.sinc(np.subtract.outer(y + shift[1], y, dtype=np.float32))
    columns = np.sinc(np.subtract.outer(x, (x + shift[0]) * scale, dtype=np.float32))
    return np.asarray(rows @ images @ columns, np.float32)


def vertex(values: Values, index: int) -> float:
    """How far from `index` the parabola through its neighbours peaks. The values wrap round."""
    before, middle, after = (values[(index + step) % len(values)] for step in (-1, 0, 1))
    bend = before - 2 * middle + after
    return float(np.clip((before - after) / (2 * bend), -0.5, 0.5)) if bend < 0 else 0.0


def highest_peak(correlation: Values, allowed: Flags | bool = True) -> tuple[Floats, float]:
    """Where ``(x, y)`` in pixels a periodic map is highest, near `allowed` samples; and how high.

    A lattice's peaks differ in height by less than sampling lowers them, so each is interpolated.
    """
    flat = np.where(allowed, correlation, -np.inf).ravel()
    high = np.flatnonzero(flat >= flat.max() - abs(flat.max()) / 2)
    highest = high[np.argsort(-flat[high], kind="stable")[:_CANDIDATES]]
    y, x = np.divmod(highest, correlation.shape[1])
    taps = np.arange(-_REACH, _REACH + 1)
    rows = (y[:, None] + taps) % correlation.shape[0]
    columns = (x[:, None] + taps) % correlation.shape[1]
    between, step = np.linspace(-0.6, 0.6, 13, retstep=True)
    # The sinc's window is Gaussian, as the ripple of a shorter one would move a broad peak.
    distances = between[:, None] - taps
    kernel = np.sinc(distances) * np.exp(-((3 * distances / _REACH) ** 2))
    heights = kernel @ correlation[rows[:, :, None], columns[:, None, :]] @ kernel.T
    inner = np.pad(heights[:, 1:-1, 1:-1], [(0, 0), (1, 1), (1, 1)], constant_values=-np.inf)
    best, row, column = map(int, np.unravel_index(inner.argmax(), heights.shape))
    if not heights.any():
        return np.zeros(2), 0.0
    finer = np.array([vertex(heights[best, row], column), vertex(heights[best, :, column], row)])
    place = np.array([x[best], y[best]]) + between[[column, row]] + step * finer
    return place, float(heights.max())


class Peak(NamedTuple):
    """The shift between two images, and their correlation there in standard deviations."""

    shift: Floats
    score: float


class Plane:
    """The frequencies `qy`, `qx` and their length `q`, for real images of one shape."""

    def __init__(self, shape: Sequence[int], pixel_size: float = 1.0) -> None:
        self.shape = tuple(shape)
        self.pixel_size = pixel_size
        self.qy: Floats = np.fft.fftfreq(shape[0], pixel_size).astype(np.float64)[:, None]
        self.qx: Floats = np.fft.rfftfreq(shape[1], pixel_size).astype(np.float64)[None, :]
        self.q: Floats = np.hypot(self.qy, self.qx)

    def rings(self, steps: int) -> Indices:
        """Each frequency's ring, for so many `steps` to Nyquist. The corners go beyond."""
        return np.rint(2 * self.pixel_size * steps * self.q).astype(np.intp)

    @cached_property
    def _finest_rings(self) -> Indices:
        return self.rings(min(self.shape) // 2)

    def averaged(self, values: Values) -> Floats:
        """Each value of a half plane replaced by the mean of its ring."""
        return ring_means(values, self._finest_rings)[self._finest_rings]

    def table(self, values: Values) -> Floats:
        """The ring means of a half plane at `FREQUENCIES`. Empty rings are interpolated."""
        rings = self.rings(len(FREQUENCIES) - 1)
        filled = np.flatnonzero(np.bincount(rings.ravel()))
        return np.interp(np.arange(len(FREQUENCIES)), filled, ring_means(values, rings)[filled])

    def whitened(self, spectrum: Spectrum) -> Spectrum:
        """A spectrum made flat, with its Bragg peaks cut down to `LOUDEST`."""
        sizes = np.abs(spectrum)
        limits = np.maximum(sizes, LOUDEST * self.averaged(sizes)) + 1e-30
        return np.asarray(spectrum / limits, spectrum.dtype)

    def phase_transfer(self, microscope: optics.Microscope) -> Callable[[Floats], Images]:
        """From defoci to ``[defocus, qy, qx]``: ``sin χ`` in the passband, for a weak object."""
        rate = np.pi * microscope.wavelength * self.q**2
        chi = optics.even_phase(microscope, self.qy, self.qx)
        passed = optics.passband(microscope, self.qy, self.qx).astype(np.float32)
        return lambda defocus: np.sin(chi - rate * defocus[:, None, None], dtype="f") * passed

    def moving(self, shifts: Floats) -> Spectrum:
        """The factor on a spectrum that moves its content by ``[..., (x, y)]``."""
        x, y = (-2j * np.pi * shifts[..., axis, None, None] for axis in range(2))
        return np.asarray(np.exp(self.qx * x).astype("F") * np.exp(self.qy * y).astype("F"))

    def correlation(self, product: Spectrum) -> NDArray[np.floating[Any]]:
        """The periodic map of a `product`: one spectrum times the conjugate of another."""
        from scipy import fft

        return np.asarray(fft.irfft2(product, self.shape))

    def peak(self, product: Spectrum, reach: float = math.inf) -> Peak:
        """How far the first image of a `product` is shifted from the second, up to ±`reach`.

        The score is against the nearby lags, as their noise grows with the images' overlap.
        """
        correlation = self.correlation(product)
        y, x = (np.abs(np.fft.fftfreq(n) * n) * self.pixel_size <= reach for n in self.shape)
        place, height = highest_peak(correlation, y[:, None] & x)
        lags = np.arange(-(half := min(self.shape) // 8), half + 1)
        near = correlation.take(lags + round(place[1]), 0, mode="wrap")
        near = near.take(lags + round(place[0]), 1, mode="wrap")
        period = np.array(self.shape[::-1])
        shift = ((place + period / 2) % period - period / 2) * self.pixel_size
        return Peak(shift, float((height - near.mean()) / (near.std() + 1e-30)))


class Correlator(Plane):
    """A `Plane` for images that are faded by a `window`, and padded so that no shift wraps."""

    def __init__(self, image_shape: Sequence[int], pixel_size: float, taper: float = 0.2) -> None:
        from scipy import fft

        super().__init__([fft.next_fast_len(n + n // 2, True) for n in image_shape], pixel_size)
        self.window = tukey(image_shape, taper)
        self._centre = (np.array(image_shape[::-1]) - 1) / 2 * pixel_size

    def spectra(self, images: Values) -> Spectrum:
        """Of images with a mean of 0, scaled so that white noise's power is its variance."""
        from scipy import fft

        return np.asarray(fft.rfft2(images * self.window / np.linalg.norm(self.window), self.shape))

    def image(self, spectrum: Spectrum) -> NDArray[np.floating[Any]]:
        """The reverse of `spectra`, still faded."""
        rows, columns = self.window.shape
        return self.correlation(spectrum)[..., :rows, :columns] * np.linalg.norm(self.window)

    def sample(self, spectrum: Spectrum, qy: Floats, qx: Floats) -> Spectrum:
        """A spectrum between its points, with the origin at the images' centre."""
        from scipy.ndimage import map_coordinates

        half = spectrum * self.moving(-self._centre)
        opposite = np.roll(half[::-1, (self.shape[1] - 1) // 2 : 0 : -1], 1, axis=0).conj()
        bins = [q * n * self.pixel_size for q, n in zip((qy, qx), self.shape, strict=True)]
        return np.asarray(map_coordinates(np.hstack([half, opposite]), bins, mode="grid-wrap"))

    def upright(self, spectrum: Spectrum, roll: float) -> Spectrum:
        """A spectrum with a turn of `roll` degrees about the images' centre undone."""
        if not roll:
            return spectrum
        q = (self.qx + 1j * self.qy) * np.exp(1j * math.radians(roll))
        return self.sample(spectrum, q.imag, q.real) * self.moving(self._centre)


def solve_links(
    links: Sequence[tuple[int, int]], steps: Floats, count: int, error: float | Floats
) -> tuple[Floats, Floats]:
    """`count` places with a mean of 0 whose differences best fit `steps`, and each step's miss.

    A link ``(i, j)`` measures ``place[i] - place[j]``, with a standard `error` for all or for each.
    Least squares, reweighted for Cauchy's loss, takes the weight from a false peak.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    identity = sparse.identity(count, format="csc")
    first, second = np.reshape(links, (-1, 2)).astype(int).T
    design = identity[first] - identity[second]
    misses = np.zeros_like(steps)
    for _ in range(10):
        weighted = design.T.multiply(1 / (error**2 + np.sum(misses**2, axis=1)))
        normal = weighted @ design
        # A slight ridge gives each group of linked places a mean of 0.
        places = splu((normal + 1e-10 * (normal.max() or 1) * identity).tocsc()).solve(
            weighted @ steps
        )
        misses = design @ places - steps
    return np.asarray(places, np.float64), misses
