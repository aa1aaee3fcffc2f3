"""The power spectra of a series' images, in rings and sectors, without their Bragg peaks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..physics import counts, optics, spectra
from ..physics.detector import Detector
from ..physics.series import TiltSeries
from ..runtime.arrays import Flags, Floats, Indices

#: Sectors of a half turn. An astigmatism of one ring changes the phase by 1 rad rms in each.
SECTORS = 12
#: The images that are enough to decide what holds for a whole series.
SAMPLED = 32
# The side of the central patch that is transformed.
_PATCH = 2048
# The rings that the window's leak from zero frequency reaches.
_FIRST_RING = 3
# Noise exceeds its mean this many times over 3 × 3 frequencies about once in 100,000.
_BRAGG = 5.0
# The rings end where the specimen's part of the power falls below this, or below this part of its
# largest: what is left there is mostly the incoherent background of a strong specimen.
_LEAST_SIGNAL = 0.1
_TAIL = 0.25
# Linear pieces of the logarithm of an image's background. More would follow its first Thon rings.
_PIECES = 5


@dataclass(frozen=True)
class Periodograms:
    """Binned periodograms. Images are numbered through the tilts, ``tilt × defoci + defocus``.

    Attributes
    ----------
    power, samples
        ``[image, sector, ring]``: the mean power, and how many independent values it is worth.
    q2, azimuth
        ``[sector, ring]``: each bin's mean squared frequency in 1/Å², and its direction.
    q
        ``[ring]``: evenly spaced frequencies in 1/Å.
    signal
        ``[ring]``: the part of the power that is the specimen's.
    crystalline
        ``[tilt]``: whether over half of the power lay in Bragg peaks.
    """

    power: Floats
    samples: Floats
    q2: Floats
    azimuth: Floats
    q: Floats
    signal: Floats
    crystalline: Flags

    @cached_property
    def smooth(self) -> Floats:
        """``[ring, function]``: hat functions, which span a smooth background."""
        knots = np.linspace(self.q[0], self.q[-1], _PIECES + 1)
        return np.column_stack([np.interp(self.q, knots, row) for row in np.eye(len(knots))])

    def log_fit(self, basis: Floats, shape: Floats | float = 1.0) -> Floats:
        """``[image, function]``: Whittle's fit of ``shape · exp(basis @ terms)`` to the rings."""
        samples = self.samples.sum(axis=1) + 1e-9
        power = (self.power * self.samples).sum(axis=1) / samples / shape
        power = np.where(power > 0, power, 1.0)
        weighted = basis.T * samples[:, None]
        projection = np.linalg.solve(weighted @ basis, weighted)
        terms = np.einsum("ifr,ir->if", projection, np.log(power))
        for _ in range(4):
            excess = np.minimum(power / np.exp(terms @ basis.T) - 1, 3)
            terms += np.einsum("ifr,ir->if", projection, excess)
        return np.asarray(terms)


def plane_of(series: TiltSeries) -> spectra.Plane:
    """The frequencies of `transforms`."""
    return spectra.Plane([min(size, _PATCH) for size in series.images.shape[2:]], series.pixel_size)


def transforms(series: TiltSeries, tilt: int) -> tuple[spectra.Spectrum, Floats]:
    """A tilt's spectra, whose squares are power over mean; and each image's part that counts."""
    y, x = (max(size - _PATCH, 0) // 2 for size in series.images.shape[2:])
    patch = np.s_[:, y : y + _PATCH, x : x + _PATCH]
    ignored = counts.masked(series, tilt)[patch]
    images = counts.filled(series.images[tilt][patch], ignored)
    means = images.mean(axis=(1, 2), keepdims=True)
    parts = (1 - ignored.mean(axis=(1, 2), keepdims=True)) * counts.are_lit(means)
    scale = np.sqrt(np.where(parts > 0, means * parts, np.inf))
    return spectra.windowed(images / scale), parts.ravel()


def measure(series: TiltSeries, seen: Detector | None) -> Periodograms | None:
    """The spectra as far out as the specimen shows above the noise that was `seen`.

    None if that is too short to hold a ring.
    """
    from scipy.ndimage import uniform_filter1d

    plane = plane_of(series)
    rings = min(plane.shape) // 2
    fewest = _FIRST_RING + 2 * _PIECES
    if rings < fewest:
        return None
    azimuth = np.arctan2(plane.qy, plane.qx)
    ring = np.minimum(plane.rings(rings), rings)
    sector = np.minimum((azimuth / np.pi + 0.5) * SECTORS, SECTORS - 1).astype(np.intp)
    bins = sector * (rings + 1) + ring

    def binned(values: Floats, kept: Flags) -> Floats:
        """``[(mean, count), sector, ring]``."""
        means = spectra.ring_means(values[kept], bins[kept], SECTORS * (rings + 1))
        return np.reshape([means, np.bincount(bins[kept], minlength=len(means))], (2, SECTORS, -1))

    # The axes hold the stripes of a detector's rows and columns.
    usable = (plane.qy != 0) & (plane.qx != 0)
    window = spectra.tukey(plane.shape)
    independent = np.mean(window**2) ** 2 / np.mean(window**4)
    power, samples = np.zeros((2, series.defocus.size, SECTORS, rings + 1))
    bragg = np.zeros(series.defocus.shape)
    for tilt in range(len(series.images)):
        transformed, parts = transforms(series, tilt)
        for column in np.flatnonzero(parts):
            image = tilt * len(parts) + column
            periodogram = np.abs(transformed[column]) ** 2
            kept = usable & ~bragg_peaks(periodogram, ring)
            bragg.flat[image] = 1 - periodogram[kept].sum() / max(periodogram[usable].sum(), 1e-30)
            power[image], number = binned(periodogram, kept)
            samples[image] = number * independent * parts[column] * (power[image] > 0)

    frequency = np.linspace(0, 1, rings + 1)
    q = frequency / (2 * series.pixel_size)
    mean = np.average(power, (0, 1), samples + 1e-30) + 1e-30
    floor = seen.vacuum * seen.noise_power(frequency) if seen else 0
    signal = uniform_filter1d(
        np.clip(1 - floor / mean, -1, 1) * samples.any(axis=(0, 1)), max(rings // 16, 3)
    )
    signal = np.maximum(signal, 0) * (optics.passband(series.microscope, q, 0 * q) > _LEAST_SIGNAL)
    shown = np.flatnonzero(signal[:-1] > max(_LEAST_SIGNAL, _TAIL * signal.max()))
    if shown.max(initial=0) < fewest:
        return None
    band = np.s_[..., _FIRST_RING : shown[-1] + 1]
    q2, azimuth = (binned(values, usable)[0][band] for values in (plane.q**2, azimuth))
    crystalline = bragg.mean(axis=1) > 0.5
    return Periodograms(power[band], samples[band], q2, azimuth, q[band], signal[band], crystalline)


def bragg_peaks(power: Floats, ring: Indices) -> Flags:
    """The frequencies at and next to those that stand far above their ring's geometric mean."""
    from scipy import ndimage

    level = np.exp(spectra.ring_means(np.log(power + 1e-30), ring) + np.euler_gamma)
    # Astigmatism brings a bright Thon ring into a dark one.
    level = ndimage.maximum_filter1d(level, 3)
    local = ndimage.uniform_filter(power, 3, mode=("wrap", "nearest"))
    return np.asarray(ndimage.maximum_filter(local > _BRAGG * level[ring], 3, mode="nearest"))
