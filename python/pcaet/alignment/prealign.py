"""Bringing a series near enough to alignment for gradients at full resolution to take over.

A coarse alignment is followed by quick reconstructions from reduced images, in which an error of
several pixels is less than one. A support film would lead those astray, and gives a coarse
alignment that needs none.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ..models.measurements import Measurements
from ..models.region import Region
from ..models.views import Views
from ..physics import geometry
from ..runtime.backend import Backend
from ..runtime.communicator import Communicator
from ..solver.descent import MOST_ITERATIONS, Descent, Method, Monitor
from ..solver.loss import VoxelLoss
from .aligner import IN_THE_IMAGE, Aligner
from .coarse import CoarseAlignment
from .reduction import LARGEST, reduced
from .unknowns import translation

# Beyond this many Å in a pixel, a specimen that is small enough for less has too little contrast.
_COARSEST = 2.0
# Projections of a film share no line, as it leaves the field, so they show the tilt axis only to so
# many degrees. A smaller turn is left to the gradients.
_FILM_AXIS_ERROR = 5.0


def prealign(
    backend: Backend,
    measurements: Measurements,
    region: Region,
    ranks: Communicator,
    coarse: CoarseAlignment,
) -> tuple[Views, bool]:
    """The series' views with shifts and rolls that are right to a fraction of a pixel, and
    whether they show a support film that the region does not hold.

    Every rank does the same small reconstructions, and the first one's result is taken.
    """
    declared = measurements.views
    views = replace(declared, shifts=coarse.shifts, angles=coarse.angles)
    on_film = coarse.ring_offsets is not None
    slab = measurements.mode.additive and region.kind == "box"
    if slab and np.abs(views.angles - declared.angles).max() < _FILM_AXIS_ERROR:
        views = replace(views, angles=declared.angles)
    side = max(views.image_shape)
    finest = max(side / LARGEST, 2)
    coarsest = min(
        max(_COARSEST / views.pixel_size, 2 * finest), side / measurements.mode.least_pixels
    )
    # Small steps, so that one level stops just short of a crystal's lattice, which would lock it.
    for factor in finest * np.sqrt([16, 8, 4, 2, 1]):
        if on_film or factor > coarsest:
            continue
        contrasts, start = reduced(measurements, views, factor, ranks)
        shape = tuple(math.ceil(size / factor) for size in region.shape)
        grid = Region(shape, region.kind, region.radius / factor).grid(start, None, True)
        loss = VoxelLoss(
            backend, grid, list(map(measurements.from_contrast, contrasts)).__getitem__
        )
        descent = Descent(loss, Method(), None, Aligner(loss, IN_THE_IMAGE))
        while len(descent.progress.costs) < MOST_ITERATIONS and not descent.progress.stalls:
            descent.iterate(Monitor())
        fitted = loss.model.views
        # A dense film may have no contrast in reduced projections, whose fit then scatters them.
        if slab and np.std(fitted.shifts - views.shifts) > fitted.pixel_size:
            break
        views = replace(views, shifts=fitted.shifts, angles=fitted.angles)

    # The specimen goes back to where the declared views put it, on average.
    across = geometry.rotations(views.angles)[:, None, :2]
    shifts = views.shifts - across @ translation(views.angles, views.shifts - declared.shifts)
    found = replace(views, shifts=shifts, gains=measurements.gains(ranks))
    return ranks.allgather((found, on_film and region.kind != "box"))[0]
