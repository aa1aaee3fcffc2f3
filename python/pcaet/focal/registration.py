"""Shifts and defoci within one focal series, each image against what the others predict."""

import itertools
import math

import numpy as np

from ..models.sensitivity import DEFOCUS, LOG_GAIN
from ..physics import spectra
from ..runtime.arrays import Flags, Floats
from .images import FocalSeries
from .prediction import Predictor, best_shift
from .wave import FreeWave, Settings, with_settings

# In Å: the least distance from its expected focus at which an image is looked for.
_LEAST_RANGE = 200.0
# The most trial defoci on either side. A wider range is searched at a lower resolution.
_TRIALS = 24
# Scores in units of the best that chance gives, sqrt(2 ln n) for n trials.
_PLACED = 0.7  # to place an image, as the fit will show if it is wrong
_REGISTERED = 1.2  # for the median image, to accept a series
_CERTAIN = 3.0  # for every image, to try no other start
# A score or a peak stands clear of one that is lower by this factor.
_CLEAR = 1.5
# A later try must score this part more, as defoci of the opposite sign can score the same.
_BETTER = 0.05
# In Å: the common error that the Thon rings' defoci may have, if the specimen is no weak object.
_RING_BIAS = 5.0
# The phase's share of the wave's power: for any specimen and lens, and for a thin specimen whose
# defoci are about right. The second gets twice the information from a few images.
_PHASE_SHARES = (0.5, 0.9)


def _search_range(defocus: Floats) -> float:
    """In Å. It is two and a half steps of focus, as two frames may be missing."""
    return max(2.5 * float(np.median(np.diff(np.unique(defocus)))), _LEAST_RANGE)


def register(
    series: FocalSeries, stated: Settings, rings: Floats, limit: float
) -> tuple[Settings, Flags, bool]:
    """The settings, the images that match the others, and whether most do so beyond doubt.

    Frequencies count up to `limit`. `rings` are the defoci that Thon rings show. Only differences
    between images are found.
    """
    seen = series.seen
    reach = _search_range(stated[seen, DEFOCUS])
    wavelength = series.views.microscope.wavelength
    coarse = series.reduced(min(limit, math.sqrt(_TRIALS / (4 * wavelength * reach))))
    predictor = Predictor(coarse)
    trials = min(math.ceil(reach / predictor.increment), _TRIALS)
    chance = math.sqrt(2 * math.log(2 * _TRIALS * coarse.contrasts[0].size))
    starts = [rings, stated[:, DEFOCUS]]
    if np.ptp((rings - stated[:, DEFOCUS])[seen]) <= _LEAST_RANGE / 2:
        starts.pop()
    settings = stated.copy()
    best = np.zeros(len(seen))
    for defocus, share in itertools.product(starts, _PHASE_SHARES):
        predictor.clear(share)
        start = np.column_stack([stated[:, :DEFOCUS], defocus])
        places, scores = _place_in_turn(predictor, start, seen, trials, _PLACED * chance)
        registered = scores.any() and np.median(scores[scores > 0]) > _REGISTERED * chance
        if registered and scores.sum() > (1 + _BETTER) * best.sum():
            settings[:, :LOG_GAIN], best = places, scores
        if best[seen].min() > _CERTAIN * chance:
            break
    # A lens does not change an image's mean, so the means give the beam's intensity.
    means = series.means[seen].ravel()
    settings[seen, LOG_GAIN] = np.log(means * np.exp(stated[seen, LOG_GAIN]).sum() / means.sum())
    # An image far fainter than the others, as one in focus is, may have been placed by chance.
    matched = best > min(_CERTAIN * chance, np.median(best) / _CLEAR)
    return settings, matched, bool(np.median(best) > _CERTAIN * chance)


def _place_in_turn(
    predictor: Predictor, start: Floats, seen: Flags, trials: int, needed: float
) -> tuple[Floats, Floats]:
    """Place the images outwards in focus from a good one, and then each against all the rest.

    Returns their places, and their scores, which are 0 for those that match none.
    """
    places = start.copy()
    scores = np.zeros(len(start))
    defocus = start[:, DEFOCUS]

    def place(image: int, near: Floats, trials: int) -> None:
        score, found = predictor.match(image, near, trials)
        scores[image] = score if score > needed else 0
        if scores[image]:
            places[image] = found
            predictor.add(image, found)

    def predicts(pair: tuple[int, int]) -> float:
        first, second = pair
        predictor.add(first, start[first])
        score, _ = predictor.match(second, start[second], 0)
        predictor.add(first, start[first], -1)
        return score

    # The first is that which best predicts its neighbour in focus, so that it is not a spoilt one.
    order = sorted(np.flatnonzero(seen).tolist(), key=defocus.item)
    first, _ = max(itertools.pairwise(order), key=predicts)
    scores[first] = needed
    predictor.add(first, start[first])
    order.sort(key=abs(defocus - defocus[first]).item)
    for image in order:
        if not scores[image]:
            nearest = np.where(scores > 0, abs(defocus - defocus[image]), np.inf).argmin()
            place(image, start[image] + places[nearest] - start[nearest], trials)
    for image in order:
        if scores[image] and np.count_nonzero(scores) > 1:
            predictor.add(image, places[image], -1)
            place(image, places[image], 2)
    return places, scores


def anchored(found: Settings, stated: Settings, rings: Floats, matched: Flags) -> Settings:
    """With the common shift and defocus fixed, as the wave can make up for any change in them.

    The means stay as stated. But the defoci get the mean of the Thon `rings`', outliers apart, if
    that differs by three times what their scatter allows. An image that is not `matched` gets the
    corrections of those taken before and after it.
    """
    changes = (found - stated)[matched]
    changes[:, :LOG_GAIN] -= changes[:, :LOG_GAIN].mean(axis=0)
    offsets = (rings - stated[:, DEFOCUS])[matched] - changes[:, DEFOCUS]
    deviations = abs(offsets - np.median(offsets))
    # Two thirds of normal errors are within one standard deviation, so a third may be outliers.
    scatter = np.quantile(deviations, 2 / 3, method="lower")
    offsets = offsets[deviations <= max(3 * scatter, _LEAST_RANGE / 4)]
    if abs(offsets.mean()) > 3 * math.hypot(offsets.std() / math.sqrt(len(offsets)), _RING_BIAS):
        changes[:, DEFOCUS] += offsets.mean()
    images = np.arange(len(matched))
    filled = [np.interp(images, images[matched], change) for change in changes.T]
    return np.asarray(stated + np.transpose(filled))


def rematch(specimen: FreeWave, settings: Settings, image: int) -> Floats | None:
    """An image's settings by the full model, from the specimen's wave.

    Near focus a thin specimen's contrast is of second order, which `register` does not predict.
    The squared error ``Σ m² - 2 Σ m p + Σ p²`` is found for every shift at once. Unlike a
    correlation it sees a lattice that is one step off. The result is None if the best leaves both
    half of the image's variance and twice its noise, or if another shift is nearly as good, as one
    is by chance or in a faint lattice.
    """
    from scipy.ndimage import maximum_filter

    series = specimen.series
    views = specimen.views
    plane = spectra.Correlator(views.image_shape, views.pixel_size)
    measured = series.contrasts[image]
    by_measured, by_counted = plane.spectra(np.array([measured, ~series.ignored[image]]))
    # The specimen predicts as many images at a time as the series has.
    count = len(settings)
    trials = np.tile(settings[image], (count * math.ceil(2 * _TRIALS / count), 1))
    reach = _search_range(settings[series.seen, DEFOCUS])
    trials[:, DEFOCUS] += np.fft.fftfreq(len(trials)) * 2 * reach  # with the expected one
    variance = measured.var()
    least = max(variance / 2, 2 * views.detector.variance)
    best = None
    for batch in trials.reshape(-1, *settings.shape):
        specimen.set_views(with_settings(views, batch))
        for trial, intensity in zip(batch, specimen.intensities(0), strict=True):
            predicted = intensity / intensity.mean() - 1
            power = predicted.var()
            plain, excess = plane.spectra(np.array([predicted, predicted**2 - power])).conj()
            # The shift is for 2/3 of the prediction, whose noise would else favour empty places.
            fall = plane.correlation(by_measured * plain - by_counted * excess / 3)
            height, shift = best_shift(fall, views.pixel_size, np.zeros(2))
            if (left := variance - 2 * height + power) < least:
                rival = np.sort(fall[fall == maximum_filter(fall, 3, mode="wrap")])[-2]
                trial[:DEFOCUS] += shift
                least, best = left, trial if _CLEAR * abs(rival) < height else None
    return best
