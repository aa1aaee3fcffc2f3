"""Following a support film through the tilts, as a fiducial.

Plain correlation follows a changing mixture of the film and the specimen, which lie at different
depths, and its errors add up to several Å. The film alone is rigid and flat. So the specimen is
masked, and each picture is stretched by 1 / cos θ across the axis (cosine stretching). The links
then all track one point of the film's middle plane.

Pictures are upright, with the tilt axis along y. Angles are in degrees.
"""

import math
from typing import NamedTuple

import numpy as np

from ..models.views import Views
from ..physics import geometry, spectra
from ..physics.geometry import PITCH, ROLL, TILT, Z
from ..physics.spectra import Correlator, Spectrum
from ..runtime.arrays import Floats, Images

# A film is nearly edge-on at this tilt, so a series that goes further has none.
_STEEPEST = 80.0
# Fewer tilts, or a narrower range, cannot tell a depth from each image's own errors.
_FEWEST_TILTS = 8
_LEAST_RANGE = 50.0
# Å: the rms depth of a film about its middle. It says which frequencies two tilts still share.
_DEPTH = 10.0
_SHEET_DEPTH = 5.0
# Å: the rms radius over which a picture's power is averaged. That leaves about 10% of noise.
_PATCH = 4.0
# The degrees within which a film's slope and roll must settle. That is twice their noise, and moves
# the specimen by about 0.2 Å.
_ANGLE_ERROR = 1.0
# The least power in the field over the most. A sheet has 0.7 to 0.95, and a film under a particle
# up to 0.6.
_EVEN = 2 / 3
# A film's power grows as the path through it, to an exponent that noise lowers from 1. A lower one
# than this may come from the fringes of a neighbouring particle.
_LEAST_GROWTH = 0.1


class Film(NamedTuple):
    """A film in a series' pictures.

    Attributes
    ----------
    track
        ``[tilt, (x, y)]``: where one point of its middle plane lies, in Å.
    inclination
        What to add to a tilt for the angle between the beam and the film's normal.
    roll
        The pictures' common turn about the beam.
    shares
        ``[tilt]``: the film's part of the power in each picture.
    """

    track: Floats
    inclination: float
    roll: float
    shares: Floats

    def depths(self, angles: Floats, shifts: Floats) -> Floats:
        """``[tilt]``: how far down the beam the film crosses the middle of the images, in Å.

        `angles` and `shifts` are those of the views that follow the track. The depth is measured
        from where the track's mean motion puts the tilt axis.
        """
        tilts = np.radians(angles[:, TILT])
        track = self.track @ geometry.about(Z, self.roll)[:2, 0]
        x, z = np.linalg.lstsq(np.column_stack([np.cos(tilts), np.sin(tilts)]), track)[0]
        across = np.sum(shifts * geometry.about(Z, angles[:, ROLL])[:, :2, 0], axis=1)
        slopes = np.tan(tilts + math.radians(self.inclination))
        return np.asarray(z * np.cos(tilts) - x * np.sin(tilts) + across * slopes)


def has_one_axis(angles: Floats) -> bool:
    """Whether views at these stage angles turn about one axis, apart from a wobble."""
    return bool(np.abs(angles[:, PITCH]).max() < 2 * _ANGLE_ERROR)


def can_show_depth(tilts: Floats) -> bool:
    """Whether these tilts could show how far something lies from the tilt axis."""
    return bool(len(tilts) >= _FEWEST_TILTS and np.ptp(tilts) >= _LEAST_RANGE)


def can_show_film(angles: Floats) -> bool:
    """Whether a film could be followed through views at these stage angles."""
    tilts = angles[:, TILT]
    return can_show_depth(tilts) and has_one_axis(angles) and np.abs(tilts).max() <= _STEEPEST


def what_fills_field(contrasts: Images, views: Views) -> tuple[bool, bool]:
    """Whether there seems to be a sheet, and whether a support.

    A sheet gives the whole field the same power beyond the noise's. With a support, the power of
    the field's emptiest quarter grows with the path, 1 / cos θ.
    """
    from scipy.ndimage import gaussian_filter

    cosines = np.cos(np.radians(views.angles[:, TILT]))
    powers = gaussian_filter(np.mean(contrasts**2, axis=1), _PATCH / views.pixel_size, axes=(1, 2))
    # A particle stands out most where its film is thinnest.
    signal = np.tensordot(cosines**2, powers - views.detector.variance, 1)
    least = np.quantile(powers, 0.25, axis=(1, 2)) + 1e-30
    line, covariance = np.polyfit(-np.log(cosines), np.log(least), 1, cov=True)
    growth = line[0] - spectra.SIGNIFICANT * math.sqrt(covariance[0, 0])
    return bool(signal.min() > _EVEN * signal.max()), bool(growth > _LEAST_GROWTH)


class _Pictures:
    """Pictures with weights that leave out the specimen, to be compared in pairs."""

    def __init__(
        self, pictures: list[Spectrum], tilts: Floats, correlator: Correlator, sheet: bool
    ) -> None:
        from scipy.ndimage import gaussian_filter

        self._tilts = np.radians(tilts)
        self._correlator, self._sheet = correlator, sheet
        images = np.array([correlator.image(picture) for picture in pictures])
        radius = _PATCH / correlator.pixel_size
        power = gaussian_filter(images**2, radius, axes=(1, 2))
        power /= gaussian_filter(correlator.window**2, radius)
        power /= np.quantile(power, 0.25, axis=(1, 2), keepdims=True) + 1e-30
        weights = np.maximum(power, 1) ** -2
        if sheet:  # A soft window keeps its Bragg peaks narrow.
            weights[:] = np.sqrt(spectra.tukey(images.shape[1:]))
        self._layers = np.stack([images, weights * correlator.window, weights], axis=1)
        self.shares = 1 / np.maximum(power.mean(axis=(1, 2)), 1)

    def pair(self, link: tuple[int, int], cosines: Floats, shift: Floats) -> Spectrum:
        """``[2, y, x]``: two spectra, at their mean foreshortening and with `shift` undone.

        Both get the same weights and windows, whose outline would otherwise pull the peak.
        """
        correlator = self._correlator
        mean = math.sqrt(cosines[link[0]] * cosines[link[1]])
        first, second = (
            spectra.stretched(
                self._layers[tilt], cosines[tilt] / mean, half / correlator.pixel_size
            )
            for tilt, half in zip(link, (shift / 2, -shift / 2), strict=True)
        )
        images = np.array([first[0] * first[2] * second[1], second[0] * second[2] * first[1]])
        return correlator.spectra(images)

    def follow(self, link: tuple[int, int], cosines: Floats, guesses: Floats) -> Floats:
        """``[3, (x, y)]``: a link's shift; and the slope and the curvature of its correlation by a
        shift that grows with x, whose ratio is the Lucas-Kanade step of stretch and shear.
        """
        from scipy.ndimage import gaussian_filter

        correlator = self._correlator
        depth = _SHEET_DEPTH if self._sheet else _DEPTH
        turn = self._tilts[link[0]] - self._tilts[link[1]]
        parallax = depth * math.sin(turn) / math.sqrt(cosines[list(link)].prod())
        shared = np.exp(-((np.pi * parallax * correlator.qx) ** 2), dtype=np.float32)
        shift = guesses[link[0]] - guesses[link[1]]
        for _ in range(2):
            pair = self.pair(link, cosines, shift)
            product = pair[0] * pair[1].conj()
            if self._sheet:
                # Whitened, a crystal's defects outvote its Bragg peaks, which agree at every step.
                power = gaussian_filter(np.abs(product), 1, mode=("wrap", "mirror"))
                product /= power + np.median(power) + 1e-30
            shift += correlator.peak(product * shared**2).shift
        pair *= shared
        x = spectra.centred(correlator.window.shape[1]) * correlator.pixel_size
        q = np.array(np.broadcast_arrays(correlator.qx, correlator.qy), np.float32)
        first, second = x * correlator.image(2j * np.pi * q * pair[:, None])
        slope = (first + second) / 2 * correlator.image(pair[1] - pair[0])
        return np.array([shift, slope.sum(axis=(1, 2)), np.sum(first * second, axis=(1, 2))])


def find_film(
    pictures: list[Spectrum],
    tilts: Floats,
    guesses: Floats,
    roll: float,
    correlator: Correlator,
    sheet: bool,
) -> Film | None:
    """The film that fills the field of these pictures, if one does, from a guess of their roll.

    Each link starts from `guesses` at the track, so that the specimen's masks lie on each other.
    """
    # Each tilt is linked with the next two, which closes triangles.
    order = np.argsort(tilts, kind="stable").tolist()
    links = [link for gap in (1, 2) for link in zip(order, order[gap:], strict=False)]
    first, second = np.transpose(links)
    inclination = 0.0
    for _ in range(5):
        angles = np.radians(tilts + inclination)
        cosines = np.cos(angles)
        if cosines.min() < math.cos(math.radians(_STEEPEST)):
            break
        turned = [correlator.upright(picture, roll) for picture in pictures]
        upright = _Pictures(turned, tilts, correlator, sheet)
        found = [
            upright.follow(link, cosines, guesses @ geometry.about(Z, roll)[:2, :2])
            for link in links
        ]
        steps, slopes, curvatures = np.stack(found, 1)

        # In the film's own plane, each link is a difference of two places. Chance peaks miss theirs
        # by far more than a pixel.
        scales = np.column_stack([np.sqrt(cosines[first] * cosines[second]), np.ones(len(links))])
        pixel = correlator.pixel_size
        places, misses = spectra.solve_links(links, steps / scales, len(tilts), pixel / 2)
        # A lattice gives many of those. In vacuum, half of the links follow a particle's fringes.
        if np.quantile(np.linalg.norm(misses * scales, axis=1), 0.5 if sheet else 0.75) > pixel:
            break
        places[:, 0] *= cosines
        track = places @ geometry.about(Z, roll)[:2, :2].T

        # What a radian of inclination stretches each link by, and a radian of roll shears it by.
        tangents = np.tan(angles)
        rates = np.column_stack(
            [tangents[second] - tangents[first], np.log(cosines[first] / cosines[second])]
        )
        turns = np.sum(rates * slopes, axis=0) / np.sum(rates**2 * curvatures, axis=0).clip(1e-30)
        inclination, roll = np.add([inclination, roll], np.degrees(turns))
        if np.degrees(np.abs(turns).max()) < _ANGLE_ERROR:
            return Film(track, inclination, roll, upright.shares)
    return None
