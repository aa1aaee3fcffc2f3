"""Bringing a series near enough to alignment for gradients at full resolution to take over.

A coarse alignment is followed by quick reconstructions from reduced images, in which an error of
several pixels is less than one. They are skipped on a support film, which would mislead them and
which makes the coarse alignment good enough.
"""

import math
from dataclasses import replace

import numpy as np

from ..models.measurements import Measurements
from ..models.region import Region
from ..models.views import Views
from ..physics import geometry, spectra
from ..runtime.arrays import Floats
from ..runtime.backend import Backend
from ..runtime.blas import one_blas_thread
from ..runtime.communicator import Communicator
from ..solver.descent import MOST_ITERATIONS, Descent, Method, Monitor
from ..solver.loss import VoxelLoss
from .aligner import IN_THE_IMAGE, Aligner
from .coarse import CoarseAlignment
from .reduction import LARGEST, reduced
from .trial import predicted
from .unknowns import translation

_OUTLINE = 2.0  # Å of blur, which hides the atoms


@one_blas_thread()
def prealign(
    backend: Backend,
    measurements: Measurements,
    region: Region,
    ranks: Communicator,
    coarse: CoarseAlignment,
) -> tuple[Views, bool]:
    """The series' views with shifts and rolls that are right to a fraction of a pixel, and
    whether they show a support film that the region does not hold, or a sheet.

    Every rank does the same small reconstructions, and the first one's result is taken.
    """
    declared = measurements.views
    views = replace(declared, shifts=coarse.shifts, angles=coarse.angles)
    on_film = coarse.ring_offsets is not None
    # A dense film may have no contrast in reduced projections, whose fit would scatter them.
    slab = measurements.mode.additive and region.kind == "box"
    if measurements.mode.additive and not (on_film or slab):
        choices = views, replace(views, shifts=_centres_of_mass(measurements, ranks))
        series = replace(measurements.series, tilt_angles=geometry.rotations(views.angles))
        views = max(choices, key=lambda v: predicted(replace(series, shifts=v.shifts), 1)[0])
    side = max(views.image_shape)
    # Small steps, so that one level stops just short of a crystal's lattice, which would lock it.
    for factor in max(side / LARGEST, 2) * np.sqrt([4, 2, 1]):
        if on_film or slab or side / factor < measurements.mode.least_pixels:
            continue
        contrasts, start = reduced(measurements, views, factor, ranks)
        shape = tuple(math.ceil(size / factor) for size in region.shape)
        grid = Region(shape, region.kind, region.radius / factor).grid(start, None, True)
        loss = VoxelLoss(
            backend, grid, list(map(measurements.from_contrast, contrasts)).__getitem__
        )
        aligner = Aligner(loss, IN_THE_IMAGE)
        descent = Descent(loss, Method(), None, aligner)
        while aligner.state.moving and aligner.state.steps < MOST_ITERATIONS:
            descent.iterate(Monitor())
        views = replace(views, shifts=loss.model.views.shifts, angles=loss.model.views.angles)

    # The specimen goes back to where the declared views put it, on average.
    across = geometry.rotations(views.angles)[:, None, :2]
    move = translation(views.angles, views.shifts - declared.shifts)
    move[geometry.Z] *= not coarse.sheet  # which stays in the middle of its slab
    shifts = views.shifts - across @ move
    found = replace(views, shifts=shifts, gains=measurements.gains(ranks))
    return ranks.allgather((found, on_film and (coarse.sheet or region.kind != "box")))[0]


def _centres_of_mass(measurements: Measurements, ranks: Communicator) -> Floats:
    """``[tilt, frame, (x, y)]`` in Å. In projections of a lone particle they show one point of it.

    Correlations of a crystal follow its lattice instead. The outline is that of blurred images.
    """
    from scipy.ndimage import gaussian_filter

    images, views = reduced(measurements, measurements.views, 2, ranks)
    blurred = gaussian_filter(images, _OUTLINE / views.pixel_size, axes=(2, 3))
    low, high = np.quantile(blurred, [0.25, 1], axis=(2, 3), keepdims=True)
    masses = (images - low) * (blurred - low > (high - low) / 10) + 1e-30
    profiles = masses.sum(axis=2), masses.sum(axis=3)
    centres = [each @ spectra.centred(each.shape[2]) / each.sum(axis=2) for each in profiles]
    return np.asarray(np.stack(centres, axis=2) * views.pixel_size)
