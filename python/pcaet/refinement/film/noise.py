"""The part of the film that has no sites, as noise that is learnt from the residual."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from ...physics import spectra
from ...runtime.arrays import Floats, Images
from ..estimate import Estimate
from ..likelihood import residuals

_TILES = 8  # along each side of an image
_GRAZING = 0.01  # cos² of the tilt, beyond which the field limits the path
_NEIGHBOURS = 7  # tilts, over which a film's share of χ² changes little


class Residual(NamedTuple):
    """What the atoms leave of the images.

    Attributes
    ----------
    noise
        The spectrum of the camera's noise and the film's. All the images of a tilt see one film,
        so together they average it out no better than one: it counts once for each.
    unexplained
        Of the power that the specimen adds to the images, the part that is left.
    chi_squared
        ``[tilt, defocus]``, against the camera's noise.
    """

    noise: list[float]
    unexplained: float
    chi_squared: Floats


def measure(at: Estimate) -> Residual:
    """The residual's spectrum, and its power where the specimen is against that beside it."""
    from scipy.fft import rfft2

    observed, views = at.likelihood.observed, at.scene.views
    plane = spectra.Plane(views.image_shape)
    power = np.zeros(plane.q.shape)
    slopes = np.zeros((2, len(views.angles)))
    under_atoms, chi_squared = _regression(at), []
    for tilt, (measured, predicted) in enumerate(at.images()):
        chi_squared.append(observed.chi_squared(measured, predicted))
        left = residuals(measured, predicted)
        whole = residuals(measured, views.gains[tilt, :, None, None])
        power += np.sum(np.abs(rfft2(left)) ** 2, axis=0)
        slopes[:, tilt] = under_atoms(tilt, [left, whole])
    power[0, 0] = power[0, 1]  # the mean is the images' gains
    camera = spectra.lookup(observed.views.noise_spectrum, spectra.FREQUENCIES)
    excess = plane.table(power) * 4 * observed.electrons / observed.pixels.sum() - camera
    noise = camera + views.defocus.shape[1] * np.maximum(excess, 0)
    return Residual(noise.tolist(), observed.part_left(*slopes), np.array(chi_squared))


def left_of_projections(at: Estimate) -> float:
    """Of the power that the specimen adds to the noise's and any film's, the part that is left.

    Only the frequencies of atoms count, as any volume explains the specimen's outline.
    """
    from scipy.fft import irfft2, rfft2

    views, under_atoms = at.scene.views, _regression(at)
    sums = np.zeros((2, len(views.angles)))
    plane = spectra.Plane(views.image_shape, views.pixel_size)
    band = np.abs(plane.q - 0.5) < 0.25
    for tilt, (measured, predicted) in enumerate(at.images()):
        both = rfft2([measured.residuals(predicted), measured.residuals(0.0)])
        if at.scene.species.has_film:
            sums[:, tilt] = under_atoms(tilt, irfft2(both * band, plane.shape))
        else:
            powers = np.abs(both) ** 2
            white = powers[0][:, plane.q > 0.45 / views.pixel_size].mean()
            sums[:, tilt] = np.sum(powers[..., band] - white, axis=(1, 2))
    return at.likelihood.observed.part_left(*sums)


def _regression(at: Estimate) -> Callable[[int, Iterable[Images]], Floats]:
    """Gives the power of each of a tilt's stacks, regressed on the atoms' strength in tiles.

    A film's power is even, and drops out.
    """
    views, information = at.scene.views, at.likelihood.information
    shape = views.image_shape
    rows, columns = (np.arange(n) * _TILES // n for n in shape)
    tiles = rows[:, None] * _TILES + columns
    edges = [np.linspace(-0.5, 0.5, _TILES + 1) * size * views.pixel_size for size in shape]
    strengths = information.of_change(at.coefficients.terms)

    def under_atoms(tilt: int, stacks: Iterable[Images]) -> Floats:
        places = at.scene.positions @ information.rotations[tilt, :2].T
        x, y = (places + views.shifts[tilt].mean(0)).T
        cover = np.histogram2d(y, x, edges, weights=strengths)[0].ravel()
        powers = [spectra.ring_means(np.sum(stack**2, 0), tiles, cover.size) for stack in stacks]
        return np.asarray(np.dot(powers, cover - cover.mean()))

    return under_atoms


def relative_misfit(misfit: Floats, tilts: Floats) -> Floats:
    """Each image's χ² per pixel over its neighbours', as a film adds more at higher tilts.

    At the ends of the series the film's share may grow as the square of the path through it.
    """
    from scipy.ndimage import median_filter

    order = np.argsort(tilts, kind="stable")
    paths = 1 / np.maximum(np.cos(np.radians(tilts[order, None])) ** 2, _GRAZING)
    usual = np.empty_like(misfit)
    around, path_around = (
        median_filter(values, (_NEIGHBOURS, 1), mode="mirror") for values in (misfit[order], paths)
    )
    usual[order] = 1 + np.maximum(around - 1, 0) * np.maximum(paths / path_around, 1)
    return np.asarray(misfit / usual)
