"""`Detector`: how bright, how blurred and how noisy a series' images are."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ..runtime import checks
from ..runtime.arrays import Floats, Images
from . import counts, spectra
from .series import TiltSeries


@dataclass(frozen=True)
class Detector:
    """What turns the intensity of the wave into the values of the pixels.

    Attributes
    ----------
    vacuum
        The value of a pixel that sees no specimen, in an average image.
    electrons
        The electrons that such a pixel counts, going by the noise; huge for noiseless images.
    noise_spectrum
        A table of the noise power over that of so many counted electrons, read-out noise included.
        None for white shot noise alone.
    mtf
        A table of the signal's transfer. None for no blur.
    guessed
        Whether the specimen hid the noise at low frequencies, so that the gain is rough.
    """

    vacuum: float
    electrons: float
    noise_spectrum: tuple[float, ...] | None = None
    mtf: tuple[float, ...] | None = None
    guessed: bool = False

    @property
    def gain(self) -> float:
        """The counts for each electron."""
        return self.vacuum / self.electrons

    @property
    def poisson(self) -> bool:
        """Whether the loss is Poisson's. Otherwise it is least squares, weighted by the noise."""
        return self.noise_spectrum is None

    @property
    def counted(self) -> bool:
        """Whether the values are the electrons themselves."""
        return self.poisson and self.vacuum == self.electrons

    @property
    def variance(self) -> float:
        """Of the noise in a pixel of `intensities`."""
        return spectra.pixel_variance(self.noise_spectrum) / self.electrons

    def noise_power(self, frequency: ArrayLike) -> Floats:
        """Of `intensities`, at frequencies in units of the Nyquist frequency."""
        return spectra.lookup(self.noise_spectrum, frequency) / self.electrons

    def gains(self, series: TiltSeries) -> Floats:
        """``[tilt, defocus]``: each image's brightness against the average one's."""
        return (
            np.ones(series.defocus.shape) if series.vacuum is None else series.vacuum / self.vacuum
        )

    def intensities(self, series: TiltSeries, tilt: int) -> Images:
        """The images of one tilt, with vacuum = 1. Masked pixels and blank images are `IGNORED`."""
        images = np.asarray(series.images[tilt] / np.float64(self.vacuum), np.float32).clip(0)
        ignored = counts.masked(series, tilt)
        blank = counts.is_blank(images.mean(axis=(1, 2)), self.gains(series)[tilt])
        for defocus in np.flatnonzero(blank & ~ignored.all(axis=(1, 2))):
            checks.warn(f"image {defocus} of tilt {tilt} is blank, and is ignored")
        images[ignored | blank[:, None, None]] = counts.IGNORED
        return images

    def amplitudes(self, series: TiltSeries, tilt: int) -> Images:
        """The roots of `intensities`. A quarter of the variance cancels the bias of the root."""
        images = self.intensities(series, tilt)
        np.sqrt(images + self.variance / 4, out=images, where=images >= 0)
        return images

    def contrast(self, series: TiltSeries, tilt: int) -> Images:
        """The images of one tilt over their means, less 1, with ignored pixels 0."""
        images = self.intensities(series, tilt)
        means = np.maximum(counts.means(images, images < 0), 1e-6)
        return np.where(images < 0, np.float32(0), images / means - 1)
