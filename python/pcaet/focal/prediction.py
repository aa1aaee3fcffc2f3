"""What some images of a focal series predict of another, and where that one matches best.

The images that are placed give the Wiener estimate of the wave's amplitude and phase, as in
`linear`. That predicts an image at any defocus, with the reversals of contrast that defeat a plain
correlation.
"""

import math

import numpy as np

from ..models.sensitivity import DEFOCUS
from ..physics import spectra
from ..runtime.arrays import Floats, Values
from .images import FocalSeries
from .linear import Band, posterior

# The part of the signal's power that first order is taken to miss.
_NONLINEAR = 0.2
# A frequency with this many times the usual power of its ring counts half. Without that, a faint
# series of a crystal may be placed whole lattice steps off, and still seem to fit.
_BRAGG = 8.0
# The part of its score that a trial at the end of the range loses. It breaks ties for the stated
# focus: one image predicts the same on both sides of its own, and a lattice repeats along the beam.
_PREFERENCE = 0.15


class Predictor:
    """The spectra of a series' images, and the sums over those that are placed.

    A *place* is an image's shift x, shift y and defocus, in Å.

    Attributes
    ----------
    increment
        The change of defocus in Å that turns χ by 45° at the highest frequency.
    """

    def __init__(self, series: FocalSeries) -> None:
        from scipy import ndimage

        views = series.views
        self.increment = views.pixel_size**2 / views.microscope.wavelength
        plane = spectra.Correlator(views.image_shape, views.pixel_size, 0.5)
        inside = (plane.q > 0) & (plane.q < 0.5 / views.pixel_size)
        self._band = band = Band(plane, inside, views.microscope)
        # Chance correlations are this much wider where the windows overlap fully than on average.
        squares = plane.window**2
        self._widening = math.sqrt(math.prod(plane.shape) * np.sum(squares**2)) / np.sum(squares)
        each = plane.spectra(series.contrasts)
        power = np.mean(abs(each[series.seen]) ** 2, axis=0)
        noise = series.noise(band.q).astype(np.float32)
        power = np.maximum(ndimage.uniform_filter(power, 3, mode=("wrap", "mirror"))[inside], noise)
        # Each frequency is scaled by its own power, and Bragg peaks, which agree at every site of
        # the lattice, count even less in the correlation. Edges and defects then decide.
        self._spectra = each[:, inside] / np.sqrt(power)
        rings = plane.rings(min(views.image_shape) // 8)[inside]
        usual = np.exp(spectra.ring_means(np.log(power), rings), dtype=np.float32)[rings]
        self._weights = 1 / (1 + power / (_BRAGG * usual))
        signal = 1 - noise / power
        self._error = 1 - signal + _NONLINEAR * signal
        self._ratio = signal / self._error

    def clear(self, phase_share: float) -> None:
        """Take out all the images. The phase is to have `phase_share` of the wave's power.

        With a half, only differences of defocus count, and no other aberration.
        """
        self._stiffness = 0.5 / (1 - phase_share), 0.5 / phase_share
        self._normal = np.zeros((2, 2, len(self._ratio)), np.float32)
        self._sums = np.zeros((2, len(self._ratio)), np.complex64)

    def add(self, image: int, place: Floats, sign: int = 1) -> None:
        """Place an image, or with `sign` -1 take it out again."""
        transfer = self._band.transfer(place[DEFOCUS])
        weighted = sign * self._ratio * transfer
        self._normal += weighted * transfer[:, None]
        self._sums += weighted * self._centred(image, place)

    def match(self, image: int, near: Floats, trials: int) -> tuple[float, Floats]:
        """How well an image fits at best, in standard deviations of chance, and in which place.

        That is within half a period of `near`, and `trials` increments of defocus on either side.
        """
        band = self._band
        means, covariance = posterior(self._normal, self._stiffness, self._sums)
        products = means.conj() * (self._weights * self._spectra[image])
        steps = np.arange(-trials, trials + 1)
        defoci = near[DEFOCUS] + self.increment * steps
        preference = 1 - _PREFERENCE * abs(steps) / max(trials, 1)
        highest, score, shift = 0.0, 0.0, near[:DEFOCUS]
        for step in np.argsort(abs(steps)):
            scores = band.image(np.sum(products * band.transfer(defoci[step]), axis=0))
            scores /= max(self._widening * scores.std(), 1e-30)
            if 1.5 * scores.max() > highest:  # else no peak between the samples can win
                height, place = best_shift(scores, band.plane.pixel_size, near)
                if height * preference[step] > highest:
                    highest, score, shift = height * preference[step], height, place

        # A correlation is blind to the strength of the contrast, so the likelihood sets the focus.
        # Else an image near focus may go to the wrong side, and turn the whole series round.
        centred = self._centred(image, shift)
        likelihoods = np.empty(len(defoci))
        for trial, transfer in enumerate(map(band.transfer, defoci)):
            unknown = np.einsum("if,ijf,jf->f", transfer, covariance, transfer)
            variance = self._error * (1 + self._ratio * unknown)
            squares = abs(centred - np.sum(means * transfer, axis=0)) ** 2
            likelihoods[trial] = -np.sum(squares / variance + np.log(variance), dtype=float)
        trial = int(np.argmax((likelihoods - likelihoods.min()) * preference))
        between = spectra.vertex(likelihoods, trial) if 0 < trial < 2 * trials else 0.0
        return score, np.append(shift, defoci[trial] + self.increment * between)

    def _centred(self, image: int, place: Floats) -> Values:
        return np.asarray(self._spectra[image] * self._band.plane.moving(-place)[self._band.inside])


def best_shift(correlation: Values, pixel_size: float, near: Floats) -> tuple[float, Floats]:
    """The height of a periodic map's peak, and its shift in Å within half a period of `near`."""
    peak, height = spectra.highest_peak(correlation)
    period = np.array(correlation.shape[::-1])
    return height, (peak - period * np.rint((peak - near[:2] / pixel_size) / period)) * pixel_size
