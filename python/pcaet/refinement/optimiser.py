"""L-BFGS steps on the blocks, with a backtracking line search.

Newton steps for each atom alone diverge, as the atoms of a crystal move together. The few stiff
collective modes are what the memory learns, so it is kept while sites come and go.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..solver import lbfgs
from .blocks import Blocks
from .estimate import Estimate
from .likelihood import Likelihood

_TRIALS = 3  # of the line search
_BACKTRACK = 0.3
_ROUNDING = 1e-7  # of the objective, as a part of it: its terms are float32
# The waves are float32 too, which blurs the log likelihood by some 1e-6 √(electrons counted).
# This much, a fifth of what fitting one unknown to noise gains, is left to the slopes to decide.
_BLUR = 0.1


class Optimiser:
    """The latest estimate, and the memory of the steps that led to it."""

    def __init__(
        self,
        likelihood: Likelihood,
        blocks: Blocks,
        memory: list[lbfgs.Pair],
        after_evaluation: Callable[[float], object],
    ) -> None:
        self._likelihood = likelihood
        self._after_evaluation = after_evaluation
        self.memory = memory
        self.estimate = self._evaluate(blocks)

    def step(self, with_map: bool) -> float:
        """One step, shortened until it goes downhill. Returns its gain in log likelihood.

        If `with_map`, the estimate after it has the residual's map.
        """
        blocks = self.estimate.blocks
        objective = self.estimate.objective()
        gradient = self.estimate.gradient()
        direction = lbfgs.direction(gradient, self.memory, self.estimate.preconditioner())
        for _ in range(_TRIALS):
            steps = zip(blocks, blocks.split(direction), strict=True)
            moved = blocks.with_values(block.moved(step) for block, step in steps)
            trial = self._evaluate(moved, with_map)
            pair = (moved.vector() - blocks.vector(), trial.gradient() - gradient)
            measured, blur = objective - trial.objective(), _BLUR * trial.dispersion
            gain = float(np.clip(lbfgs.gain(gradient, pair), measured - blur, measured + blur))
            if gain >= -_ROUNDING * objective:
                self.memory = lbfgs.usable([*self.memory, pair])
                self.estimate = trial
                return gain / trial.dispersion
            direction *= _BACKTRACK
        self.memory = []
        if with_map:
            self.estimate = self._evaluate(blocks, with_map)
        return 0.0

    def replace(self, blocks: Blocks, origins: NDArray[np.intp]) -> None:
        """Go on from other sites. `origins` gives each one's former index, or -1 if it is new."""
        earlier = self.estimate.blocks
        self.memory = lbfgs.carried(self.memory, lambda v: earlier.carried(v, blocks, origins))
        self.estimate = self._evaluate(blocks)

    def _evaluate(self, blocks: Blocks, with_map: bool = False) -> Estimate:
        estimate = Estimate(self._likelihood, blocks, with_map=with_map)
        self._after_evaluation(estimate.evaluation.value)
        return estimate
