"""The part of a support film that has no sites, as noise that is learnt from the residual."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..physics import optics
from ..physics.geometry import Floats
from . import envelope
from .estimate import Estimate

_STEPS = 33  # of the spectrum, from zero to the Nyquist frequency
_TILES = 8  # along each side of an image
_GRAZING = 0.01  # cos² of the tilt, beyond which the field limits the path
_NEIGHBOURS = 7  # tilts, over which a film's share of χ² changes little


class Residual(NamedTuple):
    """What the atoms leave of the images.

    Attributes
    ----------
    noise
        The film's power, in the units of a noise spectrum. All the images of a tilt see one film,
        so together they average it out no better than one: it counts once for each.
    unexplained
        Of the power that the specimen adds to the images, the part that is left.
    chi_squared
        ``[tilt, defocus]``, against the camera's noise.
    """

    noise: Floats
    unexplained: float
    chi_squared: Floats


def measure(at: Estimate) -> Residual:
    """The residual's spectrum, and its power where the specimen is against that beside it."""
    from scipy import fft

    likelihood = at.likelihood
    pairs = likelihood.images(at)
    views = likelihood.model.views
    shape = views.image_shape
    tiles = np.ravel_multi_index(
        np.ix_(*(np.arange(n) * _TILES // n for n in shape)), (_TILES,) * 2
    )
    areas = np.maximum(np.bincount(tiles.ravel(), minlength=_TILES**2), 1)
    edges = [np.linspace(-0.5, 0.5, _TILES + 1) * size * views.pixel_size for size in shape]
    strengths = at.information.of_change(at.terms)
    power = np.zeros(shape)
    slopes = np.zeros(2)
    chi_squared = []
    for tilt, (measured, predicted) in enumerate(pairs):
        chi_squared.append(likelihood.chi_squared(measured, predicted))
        used = measured >= 0
        left = np.where(used, measured - np.sqrt(np.maximum(predicted, 0)), 0)
        whole = np.where(used, measured - np.sqrt(views.gains[tilt])[:, None, None], 0)
        power += np.sum(np.abs(fft.fft2(left, norm="ortho")) ** 2, axis=0)
        # Regressed on the atoms' strength in each tile, the film's even power drops out.
        x, y, _ = np.einsum("ij,aj->ia", at.information.rotations[tilt], at.blocks.sites.positions)
        dx, dy = views.shifts[tilt].mean(axis=0)
        cover = np.histogram2d(y + dy, x + dx, edges, weights=strengths)[0].ravel()
        for k, images in enumerate((left, whole)):
            powers = np.bincount(tiles.ravel(), np.sum(images**2, axis=0).ravel(), _TILES**2)
            slopes[k] += np.sum((cover - cover.mean()) * powers / areas)
    power *= 4 * likelihood.electrons * np.prod(shape) / likelihood.pixels.sum()
    rings = np.rint(np.minimum(envelope.radii(shape), 1) * (_STEPS - 1)).astype(np.intp).ravel()
    q = np.hypot(*optics.frequencies(shape, (1.0, 1.0)))
    excess = (power - 1 / optics.noise_weights(likelihood.camera_noise, q, 1.0)).ravel()
    sizes = np.bincount(rings[1:], minlength=_STEPS)
    means = np.bincount(rings[1:], excess[1:], _STEPS)[sizes > 0] / sizes[sizes > 0]
    means = np.interp(np.arange(_STEPS), np.flatnonzero(sizes), np.maximum(means, 0))
    unexplained = max(slopes[0], 0) / slopes[1] if slopes[1] > 0 else 1.0
    return Residual(views.defocus.shape[1] * means, float(unexplained), np.array(chi_squared))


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
