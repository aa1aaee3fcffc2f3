"""The paper's Algorithm 3, with restart: one iteration at a time, on any back end."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .._backend import Packed
from ..models.voxels import VoxelModel
from .tuning import tilt_order

TV_ITERATIONS = 15
MOST_ITERATIONS = 40

# A pass over the tilts takes many steps, so momentum can start well up Nesterov's sequence, and
# must stay this far below 1.
_FIRST_T = 3.0
_FRICTION = 0.1
# An iteration that lowers the cost by less than this part of it has stalled.
_TOLERANCE = 0.005
# Long steps fit the noise of the last few tilts, so after a stall they halve down to this part.
_SLOWEST = 0.25
# A cost that rises by this factor shows that the step is too long.
_OVERSHOOT = 1.05


@dataclass(frozen=True)
class Method:
    """The choices that an iteration follows."""

    regularizer: str
    weight: float
    step: float
    batch: int
    seed: int
    patience: int = 0


@dataclass
class State:
    """All that the next iteration depends on.

    `estimate` is the result of the last whole iteration, and `ahead` its extrapolation. `pace`
    scales the step and the weight alike, so it leaves the objective as it is.
    """

    estimate: Packed
    ahead: Packed
    t: float = _FIRST_T
    pace: float = 1.0
    stalls: int = 0
    costs: list[float] = field(default_factory=list)


class Descent:
    """The solver's loop and its workspace.

    A pass that costs more than `ceiling` has diverged: it is thrown away, and the step is cut.
    """

    def __init__(
        self,
        model: VoxelModel,
        method: Method,
        amplitudes: list[Packed],
        mask: Packed | None,
        state: State,
        ceiling: float,
    ) -> None:
        backend = model.backend
        self.state, self._model, self._method = state, model, method
        self._amplitudes, self._mask, self._ceiling = amplitudes, mask, ceiling
        self._kernels = backend.kernels
        self._spare = backend.stack(state.estimate.shape)
        self._workspaces = [backend.stack(model.slice_shape) for _ in range(method.batch)]
        self._losses = backend.empty((len(amplitudes), amplitudes[0].shape[0]), np.float64)

    def iterate(self, after_batch: Callable[[int], object]) -> None:
        """One pass over the tilts, the proximal step, and momentum."""
        state, model, method = self.state, self._model, self._method
        order = tilt_order(model.tilt_angles, method.seed).tolist()
        for start in range(0, len(order), method.batch):
            batch = order[start : start + method.batch]
            gradients = [
                model.project(state.ahead, t, w)
                for t, w in zip(batch, self._workspaces, strict=False)
            ]
            for tilt, slices in zip(batch, gradients, strict=True):
                model.gradient(slices, tilt, self._amplitudes[tilt], self._losses[tilt])
            for tilt, gradient in zip(batch, gradients, strict=True):
                model.add_back(gradient, tilt, -method.step * state.pace, state.ahead)
            after_batch(len(batch))

        cost = float(model.backend.to_host(self._losses).sum())
        if not cost <= self._ceiling:
            self._kernels.copy(state.estimate, state.ahead)
            state.t, state.pace = 1.0, state.pace / 4
            state.costs.append(cost)
            return
        self._regularise(state.ahead, method.weight * state.pace, self._spare)
        momentum = self._adapt(cost)
        self._kernels.extrapolate(self._spare, state.estimate, momentum, state.ahead)
        state.estimate, self._spare = self._spare, state.estimate
        state.costs.append(cost)

    def failed(self) -> bool:
        """Whether every pass so far has been thrown away."""
        return not any(cost <= self._ceiling for cost in self.state.costs)

    def converged(self) -> bool:
        """Whether the cost has levelled off, and one pass at a shorter step has followed."""
        return self.state.stalls >= 2

    def _adapt(self, cost: float) -> float:
        """Restart if the cost rose, slow down if it stalled, and return the next momentum."""
        state, method = self.state, self._method
        before = state.costs[-1] if state.costs else math.inf
        patient = len(state.costs) + 1 < method.patience
        level = cost >= before * (1 - _TOLERANCE / math.sqrt(method.batch))
        if cost > _OVERSHOOT * before:
            state.t, state.pace = 1.0, state.pace / 2
        elif state.stalls or (level and not patient):
            state.t = 1.0 if cost > before else state.t
            state.pace = min(max(state.pace / 2, _SLOWEST), state.pace)
            state.stalls += 1
        t, state.t = state.t, (1 + math.sqrt(1 + 4 * state.t**2)) / 2
        return min((t - 1) / state.t, 1 - _FRICTION / method.batch)

    def _regularise(self, volume: Packed, weight: float, out: Packed) -> None:
        if self._mask is not None:
            self._kernels.confine(volume, self._model.radius, self._mask)
        if self._method.regularizer == "tv":
            self._kernels.prox_tv(volume, weight, TV_ITERATIONS, True, out)
        else:
            self._kernels.prox_l1(volume, weight, True, out)
        self._kernels.confine(out, self._model.radius, self._mask)
