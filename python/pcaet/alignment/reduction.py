"""A series at a lower resolution, which every rank holds whole."""

from dataclasses import replace

import numpy as np

from ..models.measurements import Measurements
from ..models.views import Views
from ..physics import optics, spectra
from ..physics.detector import Detector
from ..runtime.arrays import Images
from ..runtime.communicator import Communicator

#: The most pixels along the longer side of reduced images.
LARGEST = 192


def reduced(
    measurements: Measurements, views: Views, factor: float, ranks: Communicator
) -> tuple[Images, Views]:
    """All the contrasts in pixels `factor` times as large, and `views` as they would give those.

    Each rank reads a share. The views hold to first order in the phase.
    """
    views = coarser_views(views, factor)
    contrasts = np.zeros((*views.defocus.shape, *views.image_shape), np.float32)
    for tilt in range(ranks.rank, len(contrasts), ranks.size):
        contrasts[tilt] = spectra.resample(measurements.contrast(tilt), factor)
    lens = views.microscope
    edge = min(optics.cutoff(lens), 0.5 / views.pixel_size)
    lens = replace(lens, aperture=1e3 * lens.wavelength * edge)
    return ranks.allreduce(contrasts), replace(
        views, microscope=lens, gains=np.ones_like(views.gains)
    )


def coarser_views(views: Views, factor: float) -> Views:
    """The views of images that are resampled to pixels `factor` times as large."""
    noise = spectra.rescaled(views.noise_spectrum, factor)
    mtf = spectra.rescaled(views.microscope.mtf, factor)
    electrons = views.detector.electrons * factor**2
    return replace(
        views,
        microscope=replace(views.microscope, mtf=mtf),
        pixel_size=views.pixel_size * factor,
        image_shape=spectra.resampled_shape(views.image_shape, factor),
        detector=Detector(views.detector.vacuum, electrons, noise, mtf),
        noise_spectrum=noise,
    )
