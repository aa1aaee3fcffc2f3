"""Bringing a series near enough to alignment for gradients at full resolution to take over.

A coarse alignment is followed by quick reconstructions from reduced images, in which an error of
several pixels is less than one. A support film would lead those astray, and gives a coarse
alignment that needs none.
"""

from __future__ import annotations

import dataclasses
import math

import numpy as np

from ..models.measurements import Measurements
from ..models.region import Region
from ..models.views import Views
from ..physics.series import PHASE, PROJECTION
from ..runtime.backend import Backend
from ..runtime.communicator import Communicator
from ..solver.descent import Descent, Method, Monitor
from ..solver.loss import VoxelLoss
from .aligner import Aligner
from .coarse import coarse_alignment
from .reduction import LARGEST, reduced_contrasts, reduced_views
from .unknowns import Unknowns

# The least pixels along the longer side of reduced images.
# Projections need more, as an outline alone does not fix their shifts.
_SMALLEST = {PHASE: 28, PROJECTION: 50}
# Beyond this many Å in a pixel, a specimen that is small enough for less has too little contrast.
_COARSEST = 2.0
_ITERATIONS = 25
# Projections of a film share no line, as it leaves the field, so they show the tilt axis only to so
# many degrees. A smaller turn is left to the gradients.
_FILM_AXIS_ERROR = 5.0


def _fit(
    backend: Backend,
    measurements: Measurements,
    views: Views,
    region: Region,
    factor: float,
    ranks: Communicator,
) -> Views:
    """The views with the shifts and rolls that suit images reduced by `factor`."""
    contrasts = reduced_contrasts(measurements, factor, ranks)
    shape = tuple(math.ceil(size / factor) for size in region.shape)
    start = reduced_views(views, factor, contrasts.shape[2:])
    electrons = views.detector.electrons * factor**2
    start = dataclasses.replace(
        start, detector=dataclasses.replace(views.detector, electrons=electrons)
    )
    grid = Region(shape, region.kind, region.radius / factor).grid(start, None, True)
    loss = VoxelLoss(backend, grid, lambda tilt: measurements.from_contrast(contrasts[tilt]))
    descent = Descent(loss, Method(), None, Aligner(loss, ("shift", "roll", "gain")))
    while len(descent.progress.costs) < _ITERATIONS and not descent.progress.stalls:
        descent.iterate(Monitor())
    return dataclasses.replace(
        views, shifts=loss.model.views.shifts, angles=loss.model.views.angles
    )


def prealign(
    backend: Backend, measurements: Measurements, region: Region, ranks: Communicator
) -> tuple[Views, bool]:
    """The series' views with shifts and rolls that are right to a fraction of a pixel, and
    whether they show a support film that the region does not hold.

    Every rank does the same small reconstructions, and the first one's result is taken.
    """
    declared = measurements.views
    views, ring_offsets = coarse_alignment(measurements, ranks)
    on_film = ring_offsets is not None
    small_turn = np.abs(views.angles - declared.angles).max() < _FILM_AXIS_ERROR
    slab = views.contrast == PROJECTION and region.kind == "box"
    if slab and small_turn:
        views = dataclasses.replace(views, angles=declared.angles)
    side = max(views.image_shape)
    finest = max(side / LARGEST, 2)
    # Small steps, so that one level stops just short of a crystal's lattice, which would lock it.
    for factor in (finest * 2 ** (level / 2) for level in reversed(range(5))):
        too_coarse = factor > max(_COARSEST / views.pixel_size, 2 * finest)
        if on_film or too_coarse or side / factor < _SMALLEST[views.contrast]:
            continue
        fitted = _fit(backend, measurements, views, region, factor, ranks)
        # A dense film may have no contrast in reduced projections, whose fit then scatters them.
        if slab and np.std(fitted.shifts - views.shifts) > factor * views.pixel_size:
            break
        views = fitted

    # The specimen goes back to where the declared views put it, on average.
    unknowns = Unknowns(declared, ("shift", "roll"))
    vector = np.zeros(unknowns.size)
    images, angles, _ = unknowns.split(vector)
    images[..., :2] = views.shifts - declared.shifts
    angles[:] = np.radians(views.angles - declared.angles)
    found = unknowns.views(unknowns.without_rigid_part(vector))
    gains = measurements.gains(ranks)
    found = dataclasses.replace(found, defocus=declared.defocus, gains=gains)
    return ranks.allgather((found, on_film and region.kind != "box"))[0]
