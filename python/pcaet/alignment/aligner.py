"""Refining the views along with the volume: one Newton step, with momentum, after each iteration.

The step has a pass of its own, with the volume held still. Within the solver's pass each tilt sees
the imprint of the tilts just before it, which would push the views one way for ever.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from ..models.sensitivity import DEFOCUS, LOG_GAIN
from ..physics import geometry
from ..physics.geometry import Floats
from ..runtime.backend import Packed
from ..solver.loss import VoxelLoss
from .unknowns import Unknowns

# The volume takes up most of any error that changes smoothly with the tilt, so plain steps would
# crawl. More momentum than this rings.
_MOMENTUM = 0.7
# The longest step, in Newton steps.
_LONGEST_STEP = 8.0
# The groups of unknowns that each have a step length: see `Aligner._by_group`.
_GROUPS = 6
# The views have settled once a step gains less than this in log likelihood for each unknown. Its
# noise alone is worth 1/2.
_SETTLED_GAIN = 0.01
# Or once it moves them by less than this many pixels, rms.
_SETTLED_MOVE = 0.003
# A volume takes in a film that lies outside it at the wrong depth. That pulls the defoci and the
# lens towards the film's, and each tilt towards its neighbours, so the atoms must find those.
IN_THE_IMAGE = {"shift", "roll", "gain"}
# It pulls the shifts too, but slowly. Their errors are near their least after 3 to 10 steps.
_STEPS_ON_A_FILM = 6


def _smooth_functions(angles: Floats) -> Floats:
    """``[tilt, tilt]``: the projection onto cubics in the direction of the beam."""
    beams = np.column_stack([np.ones(len(angles)), geometry.rotations(angles)[:, geometry.Z]])
    cubics = np.einsum("ti,tj,tk->tijk", beams, beams, beams).reshape(len(beams), -1)
    return np.asarray(cubics @ np.linalg.pinv(cubics, 1e-3), np.float64)


@dataclass
class AlignerState:
    """The corrections, their last change, and each group's step length and last slope."""

    vector: Floats
    velocity: Floats
    step_lengths: Floats
    slopes: Floats
    steps: int = 0
    #: Whether the last step still changed the views.
    moving: bool = True


class Aligner:
    """Corrections to the views of a volume's loss, of which those named in `free` may change.

    `on_film` says that the images show a support film which the volume does not hold.
    """

    def __init__(self, loss: VoxelLoss, free: Collection[str], on_film: bool = False) -> None:
        grid = loss.grid
        self._loss = loss
        self.on_film = on_film
        free = set(free) & set(grid.mode.alignable)
        self._unknowns = Unknowns(grid.views, free & IN_THE_IMAGE if on_film else free)
        self._unknowns.hold_nods(~grid.free_nods())
        vector, velocity = np.zeros((2, self._unknowns.size))
        self.state = AlignerState(vector, velocity, np.ones(_GROUPS), np.zeros(_GROUPS))
        self._smooth = _smooth_functions(grid.views.angles)

    def step(self, volume: Packed, pause: Callable[[], object], momentum: bool) -> None:
        """Move the views towards fitting a volume."""
        state = self.state
        if self.on_film and state.steps >= _STEPS_ON_A_FILM:
            state.moving = False
            state.steps += 1
            return
        model = self._loss.model
        unknowns = self._unknowns
        found = model.sensitivity(*self._loss.moments(volume, pause))
        # From a sum of squares to a negative log likelihood.
        weight = 0.5 / (model.imaging.variance(self._loss.mean_loss()) or math.inf)
        gradient = weight * unknowns.gradient(found, model.views)
        step = -unknowns.newton(found, model.views, weight)(gradient)
        velocities = self._by_group(state.velocity)
        slopes = np.sum(velocities * gradient, axis=1)
        # The curvature is only rough, so each group learns the length of its steps from the
        # part of its last slope that is left: near 1 the step fell short, and below 0 it overshot.
        left = np.divide(slopes, state.slopes, out=np.zeros(_GROUPS), where=state.slopes < 0)
        state.step_lengths *= np.select([left < -0.5, left > 0.5], [0.5, 1.5], 1)
        state.step_lengths = np.minimum(state.step_lengths, _LONGEST_STEP)
        # Momentum that has turned against the gradient would only overshoot further.
        keep = np.where((slopes > 0) | (not momentum), 0.0, _MOMENTUM)
        change = np.sum(
            state.step_lengths[:, None] * self._by_group(step) + keep[:, None] * velocities, axis=0
        )
        vector = unknowns.without_rigid_part(state.vector + change)
        state.velocity = vector - state.vector
        state.slopes = np.sum(self._by_group(state.velocity) * gradient, axis=1)
        images, angles, _ = unknowns.split(state.velocity)
        moves = np.mean(images[..., :2] ** 2) + np.mean(angles**2 * found.spreads)
        far = np.sqrt(moves) > _SETTLED_MOVE * model.views.pixel_size
        state.moving = bool(
            far and -state.slopes.sum() / 2 > _SETTLED_GAIN * np.count_nonzero(step)
        )
        state.steps += 1
        self._set_corrections(vector)

    def restore(self, state: AlignerState) -> None:
        self.state = state
        self._set_corrections(state.vector)

    def _by_group(self, vector: Floats) -> Floats:
        """``[group, unknown]``: a vector's shifts and angles, each as a part that is smooth in the
        tilt and the rest; its defoci with the aberrations; and its gains.
        """
        groups = np.zeros((_GROUPS, len(vector)))
        images, angles, lens = self._unknowns.split(vector)
        slow_shifts, shifts, slow_turns, turns, focus, gains = map(self._unknowns.split, groups)
        slow_shifts.images[..., :2] = (
            np.einsum("ts,sdi->ti", self._smooth, images[..., :2])[:, None] / images.shape[1]
        )
        shifts.images[..., :2] = images[..., :2] - slow_shifts.images[..., :2]
        slow_turns.angles[:] = np.einsum("ts,si->ti", self._smooth, angles) * (angles != 0)
        turns.angles[:] = angles - slow_turns.angles
        focus.images[..., DEFOCUS] = images[..., DEFOCUS]
        focus.lens[:] = lens
        gains.images[..., LOG_GAIN] = images[..., LOG_GAIN]
        return groups

    def _set_corrections(self, vector: Floats) -> None:
        self.state.vector = vector
        self._loss.model.set_views(self._unknowns.views(vector))
