"""Refining the views along with the volume: one Newton step, with momentum, after each iteration.

The step has a pass of its own, with the volume held still. Within the solver's pass each tilt sees
the imprint of the tilts just before it, which would push the views one way for ever.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from ..models.sensitivity import DEFOCUS, LENS_TERMS
from ..physics.geometry import PITCH, TILT
from ..runtime.arrays import Floats
from ..runtime.backend import Packed
from ..solver.loss import VoxelLoss
from .unknowns import Unknowns

# The volume takes up most of any error that changes smoothly with the tilt, so plain steps would
# crawl. More momentum than this oscillates.
_MOMENTUM = 0.7
# The views have settled once a step gains less than this in log likelihood for each unknown. Its
# noise alone is worth 1/2.
_SETTLED_GAIN = 0.01
# Or once it moves them by less than this many pixels, rms. What is left then changes smoothly
# with the tilt, and finer pixels, or the atoms, find it far sooner.
_SETTLED_MOVE = 0.01
# A volume from projections is still forming while an iteration leaves less than this part of the
# loss. Its own errors would then pull the views of a crystal apart, so they wait.
_FORMING = 0.8
#: The unknowns that only move or scale an image. A film outside the volume is reconstructed inside
#: it, at the wrong depth. That biases the other unknowns, so they are left to the atoms.
IN_THE_IMAGE = {"shift", "roll", "gain"}
# A film biases the shifts too, but slowly. Their errors are near their least after 3 to 10 steps.
_STEPS_ON_A_FILM = 6


@dataclass
class AlignerState:
    """The corrections, their last change, and each kind's step length and last slope."""

    vector: Floats
    velocity: Floats
    step_lengths: Floats
    slopes: Floats
    steps: int = 0
    #: The mean loss at the last step.
    loss: float = math.inf
    #: Whether the last step still changed the views.
    moving: bool = True


class Aligner:
    """Corrections to the views of a volume's loss, of which those named in `free` may change.

    `on_film` says that the images show a film that the volume does not hold, or a sheet.
    """

    def __init__(self, loss: VoxelLoss, free: Collection[str], on_film: bool = False) -> None:
        grid = loss.grid
        self._loss = loss
        # In a box the film is a sheet, whose foreshortened lattice is too fine for voxels.
        sheet = grid.mode.has_lens and math.isinf(grid.radius)
        self._most_steps = _STEPS_ON_A_FILM * (not sheet) if on_film else math.inf
        free = set(free) & set(grid.mode.alignable) & set(IN_THE_IMAGE if on_film else free)
        self._unknowns = Unknowns(grid.views, free)
        self._waits = grid.mode.additive and "tilt" in free
        _, angles, lens = self._unknowns.split(self._unknowns.plausible)
        angles[~grid.free_pitches(), PITCH] = 0
        # With one defocus, a volume can take up any round error of the lens, and its regulariser
        # would choose the lens of most contrast. So those errors are left to the atoms.
        self._one_focus = grid.views.defocus.shape[1] == 1
        lens[[self._one_focus and not m for _, m, _ in LENS_TERMS]] = 0
        # Unknowns of one kind, such as the shifts or the angles, have one plausible size.
        sizes, self._kinds = np.unique(self._unknowns.plausible, return_inverse=True)
        vector, velocity = np.zeros((2, self._unknowns.size))
        self.state = AlignerState(vector, velocity, np.ones(len(sizes)), np.zeros(len(sizes)))

    def step(self, volume: Packed, pause: Callable[[], object]) -> None:
        """Move the views towards fitting a volume."""
        state, unknowns, model = self.state, self._unknowns, self._loss.model
        before, state.loss = state.loss, self._loss.mean_loss()
        forming = self._waits and state.loss < _FORMING * before
        if forming or state.steps >= self._most_steps:
            state.moving = forming
            state.steps += 1
            return
        found = model.sensitivity(*self._loss.moments(volume, pause))
        # From a sum of squares to a negative log likelihood.
        weight = 0.5 / (model.imaging.variance(state.loss) or math.inf)
        gradient = weight * unknowns.gradient(found, model.views)
        step = -unknowns.newton(found, model.views, weight)(gradient)

        # The curvature is only rough, so each kind learns the length of its steps: it has overshot
        # if over half of its last slope is reversed, and fallen short if over half is left.
        slopes = np.bincount(self._kinds, state.velocity * gradient)
        state.step_lengths[slopes > np.abs(state.slopes) / 2] /= 2
        state.step_lengths[slopes < state.slopes / 2] *= 1.5
        # Momentum that has turned against the gradient would only overshoot further.
        keep = _MOMENTUM * (slopes <= 0)
        change = state.step_lengths[self._kinds] * step + keep[self._kinds] * state.velocity
        if self._one_focus:
            focus = unknowns.split(change).images[..., DEFOCUS]
            focus -= focus.mean()
        # A crystal looks alike on both sides of a zone axis, which a long step would cross.
        limits = model.views.pixel_size / 2 / np.sqrt(found.spreads[:, 2] + 1e-30)
        tilts = unknowns.split(change).angles[:, TILT]
        tilts[:] = tilts.clip(-limits, limits)
        vector = unknowns.without_rigid_part(state.vector + change)
        state.vector, state.velocity = vector, vector - state.vector
        state.slopes[:] = np.bincount(self._kinds, state.velocity * gradient)

        images, angles, _ = unknowns.split(state.velocity)
        moves = np.mean(images[..., :2] ** 2) + np.mean(angles**2 * found.spreads)
        far = np.sqrt(moves) > _SETTLED_MOVE * model.views.pixel_size
        gains = -state.slopes.sum() / 2 > _SETTLED_GAIN * np.count_nonzero(step)
        state.moving = bool(far and gains)
        state.steps += 1
        self.restore(state)

    def restore(self, state: AlignerState) -> None:
        """Give the model the views of a state."""
        self.state = state
        self._loss.model.set_views(self._unknowns.views(state.vector))
