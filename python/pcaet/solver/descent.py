"""The incremental accelerated proximal gradient method: the paper's Algorithm 3.

It minimises ``Σ loss(tilt, x) + R(x)``. One iteration, from the extrapolated volume y, is

    for each tilt:  y ← y - step ∇loss(tilt, y)
    x⁺ = prox(y, weight)
    y  = x⁺ + (t - 1) / t⁺ · (x⁺ - x),   t⁺ = (1 + √(1 + 4 t²)) / 2

as in FISTA (Beck and Teboulle, 2009). The momentum restarts when the cost rises (the function
scheme of O'Donoghue and Candès, 2015).
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..models.imaging import Loss
from ..models.priors import STRENGTHS
from ..models.voxel_grid import VoxelGrid
from ..runtime import checks
from ..runtime.backend import LANES, Array, Backend, Packed, packed_size
from ..runtime.checks import InputError
from ..runtime.communicator import Communicator
from .loss import VoxelLoss

TV_ITERATIONS = 15
MOST_ITERATIONS = 40
# Each of TV's iterations reaches one row further, and a rank holds one block of its neighbours'.
assert TV_ITERATIONS < LANES

# A pass over the tilts takes many steps, so momentum can start well up Nesterov's sequence.
_FIRST_T = 3.0
# For the same reason it must stay this far below 1.
_FRICTION = 0.1
# An iteration that lowers the cost by less than this part of it has stalled.
_TOLERANCE = 0.005
# Long steps fit the noise of the last few tilts, so after a stall they halve down to this part.
_LEAST_STEP_SCALE = 0.25
# A cost that rises by this factor shows that the step is too long.
_OVERSHOOT = 1.05
# And one that has crept to this factor of its least, that the momentum is too high. Between sparse
# tilts it rises by about 1% with or without momentum, as the regulariser takes out noise.
_CREEP = 1.02
# What is recorded for a pass whose cost or volume was not finite.
_OVERFLOW = float(np.finfo(np.float32).max)

#: A user's proximal operator: from a volume and a weight to a volume.
Proximal = Callable[[Array, float], Array]


@dataclass(frozen=True)
class Method:
    """The choices that an iteration follows.

    By default the `weight` follows from the noise, and the `step` from the loss's curvature. No
    iteration before `patience` stalls. After that, one with a cost below `enough` does.
    """

    regularizer: str | Proximal = "tv"
    weight: float | None = None
    step: float | None = None
    patience: int = 0
    enough: float = 0.0

    @property
    def regularizer_name(self) -> str:
        return self.regularizer if isinstance(self.regularizer, str) else "custom"


@dataclass
class Progress:
    """With the two volumes and the last losses, all that the rest of a run depends on.

    `step_scale` multiplies the step and the weight alike, so it leaves the objective as it is.
    """

    divergent_cost: float
    t: float = _FIRST_T
    step_scale: float = 1.0
    stalls: int = 0
    tilts_done: int = 0
    costs: list[float] = field(default_factory=list)


class Monitor:
    """What `Descent.iterate` tells its caller. Only at these calls is its state consistent."""

    def pause(self, tilts: int = 0) -> None:
        """A point at which the state can be saved, after `tilts` more tilts."""

    def interruptible(self) -> AbstractContextManager[None]:
        """Around work that leaves the state consistent wherever it stops."""
        return nullcontext()


class ViewUpdates(Protocol):
    """Other unknowns, which take a step of their own after each iteration until the cost stalls."""

    #: With their `steps`, and whether the last step was still `moving` them.
    state: Any

    def step(self, volume: Packed, pause: Callable[[], object]) -> None: ...


def peak_bytes(
    backend: Backend,
    grid: VoxelGrid,
    ranks: Communicator,
    batch: int,
    regularizer: str | Proximal,
    masked: bool,
) -> int:
    """The most that a `Descent` and its loss will allocate on this rank's device."""
    nz, ny, nx = grid.shape
    tilts, frames = grid.views.defocus.shape
    own, held = ((nz, len(rows), nx) for rows in ranks.slab(ny))
    volume = 4 * packed_size(own)
    images = 4 * packed_size((frames, *grid.views.image_shape))
    proximal: float = 0 if isinstance(regularizer, str) else 2 * volume
    if regularizer == "tv":
        proximal = backend.kernels.tv_bytes(*held, TV_ITERATIONS)
    # The waves of tilts that are imaged together are kept beside those of a single one.
    together = min(batch, grid.tilts_together(backend, ranks))
    workspace = (together + (together > 1)) * grid.workspace_bytes(Loss.REGULARISED)
    workspace += 4 * grid.batch_floats(ranks, batch) + images * math.ceil(tilts / ranks.size)
    # The plain copy of the result is made once the workspace has been freed.
    return int(8 * packed_size(held) + masked * volume + max(workspace + proximal, volume))


class Descent:
    """The solver's loop and its volumes, of which a rank has its own rows.

    `estimate` is x, the result of the last whole iteration. `extrapolated` is y, with the steps of
    the pass under way.
    """

    def __init__(
        self,
        loss: VoxelLoss,
        method: Method,
        mask: Packed | None = None,
        aligner: ViewUpdates | None = None,
    ) -> None:
        self.loss = loss
        self.aligner = aligner
        self.method = method
        self.step = method.step or loss.default_step
        self.most_iterations = math.ceil(MOST_ITERATIONS * math.sqrt(loss.batch))
        self._mask = mask
        backend = loss.backend
        nz, ny, nx = loss.grid.shape
        self._slab = loss.ranks.slab(ny)
        self._kernels = backend.kernels
        # The estimate and the extrapolated volume, with their halos. They change places in each
        # iteration, so that no third volume is needed.
        self._volumes = [backend.zeros((nz, len(self._slab.held), nx)) for _ in range(2)]
        # Fitting the noise of one tilt may spoil the others by up to half; rounding adds a little.
        self.progress = Progress(float(1.5 * loss.empty_losses.sum() + 1e-9 * loss.pixels.sum()))

    @property
    def estimate(self) -> Packed:
        return self._slab.within(self._volumes[0])

    @property
    def extrapolated(self) -> Packed:
        return self._slab.within(self._volumes[1])

    def potential(self) -> NDArray[np.float32]:
        """A plain copy of the `estimate` on the host."""
        volume, backend = self.estimate, self.loss.backend
        return (
            backend.to_host(backend.unpack(volume)) if volume.ny else np.empty(volume.shape, "f4")
        )

    def start_from_estimate(self) -> None:
        """Begin with what the caller has put into `estimate`."""
        loss = self.loss
        if self.estimate.ny:
            self._kernels.confine(self.estimate, loss.grid.radius, self._mask)
            self._kernels.copy(self.estimate, self.extrapolated)
        before = loss.losses()
        loss.step(self.extrapolated, loss.order[:1], 0.0, lambda: None)
        first = float(loss.losses()[loss.order[0]].sum())
        self.progress.divergent_cost += 2 * len(loss.order) * first
        loss.restore(before)

    def iterate(self, monitor: Monitor) -> None:
        """Any step of the views, the rest of a pass over the tilts, the prox, and momentum."""
        progress = self.progress
        loss, aligner = self.loss, self.aligner
        x, y = self.estimate, self.extrapolated
        due = 0 if progress.stalls else len(progress.costs) - self.diverged()
        if aligner and aligner.state.steps < due:
            aligner.step(x, monitor.pause)

        step = min(self.step * progress.step_scale, _OVERFLOW)
        while batch := loss.order[progress.tilts_done : progress.tilts_done + loss.batch]:
            loss.step(y, batch, step, monitor.pause)
            progress.tilts_done += len(batch)
            monitor.pause(len(batch))

        cost = float(loss.losses().sum())
        if not cost < _OVERFLOW or not self._finite():
            cost = _OVERFLOW
        if cost > progress.divergent_cost:  # the pass is thrown away
            if y.ny:
                self._kernels.copy(x, y)
            progress.t = 1.0
            progress.step_scale /= 4
        else:
            self._prox(min(self.weight(cost) * progress.step_scale, _OVERFLOW), monitor)
            momentum = self._adapt(cost)
            if y.ny:
                self._kernels.extrapolate(y, x, momentum, x)
            self._volumes.reverse()
        progress.costs.append(cost)
        progress.tilts_done = 0

    def weight(self, cost: float) -> float:
        """The regulariser's weight after a pass of this cost, at the full step."""
        method = self.method
        if method.weight is not None:
            return method.weight
        strength = STRENGTHS.get(method.regularizer_name, STRENGTHS["tv"])
        mean_loss = cost / max(float(self.loss.pixels.sum()), 1)
        return strength * self.step * self.loss.gradient_noise(mean_loss)

    def diverged(self) -> int:
        """The passes that have been thrown away."""
        return sum(cost > self.progress.divergent_cost for cost in self.progress.costs)

    def converged(self) -> bool:
        """Whether the cost has levelled off, and one pass at a shorter step has followed."""
        return self.progress.stalls >= 2

    def expected_iterations(self) -> float:
        """About how many there will be in all, as the cost's fall goes as 1 / iterations³."""
        costs, done = self.progress.costs, len(self.progress.costs)
        if self.progress.stalls:
            return done + 1
        fall = abs(costs[-2] - costs[-1]) / (costs[-1] + 1e-30) if done > 1 else 1
        level = max(done, 1) * (fall / _TOLERANCE) ** (1 / 3)
        return max(level, done + 1, self.method.patience) + 1

    def _finite(self) -> bool:
        volume = self.extrapolated
        own = not volume.ny or self._kernels.all_finite(volume.data.reshape(-1))
        return all(self.loss.ranks.allgather(own))

    def _adapt(self, cost: float) -> float:
        """Restart if the cost rose, shorten the step if it stalled, and return the momentum."""
        state, method = self.progress, self.method
        before = state.costs[-1] if state.costs else math.inf
        done = len(state.costs) + 1
        aligning = self.aligner is not None and self.aligner.state.moving
        aligning = aligning and done < MOST_ITERATIONS - 2
        level = cost >= before * (1 - _TOLERANCE / math.sqrt(self.loss.batch))
        level = level or cost < method.enough
        halved = min(max(state.step_scale / 2, _LEAST_STEP_SCALE), state.step_scale)
        stalled = state.stalls or (level and not (done < method.patience or aligning))
        crept = cost > min(state.costs, default=math.inf) * _CREEP
        restart = cost > before and (crept or stalled or aligning)
        if restart:
            state.t = 1.0
        if cost > _OVERSHOOT * before:
            state.step_scale /= 2
        elif stalled or restart:  # long steps have begun to fit the noise
            state.step_scale = halved
            state.stalls += bool(stalled)
        t = state.t
        state.t = (1 + math.sqrt(1 + 4 * t**2)) / 2
        return min((t - 1) / state.t, 1 - _FRICTION / self.loss.batch)

    def _prox(self, weight: float, monitor: Monitor) -> None:
        """The proximal step on `extrapolated`, in place."""
        loss = self.loss
        regularizer = self.method.regularizer
        volume = self.extrapolated
        with_halo = self._volumes[1]
        if self._mask is not None and volume.ny:
            self._kernels.confine(volume, loss.grid.radius, self._mask)
        if regularizer == "tv":
            loss.ranks.exchange_halos(loss.backend, with_halo, loss.grid.shape[1])
        if not volume.ny:
            return
        if regularizer == "tv":
            self._kernels.prox_tv(with_halo, weight, TV_ITERATIONS, True, with_halo)
        elif isinstance(regularizer, str):
            self._kernels.prox_l1(volume, weight, True, volume)
        else:
            with monitor.interruptible():
                result = self._users_prox(regularizer, weight)
            self._kernels.copy(result, volume)
        self._kernels.confine(volume, loss.grid.radius, self._mask)

    def _users_prox(self, proximal: Proximal, weight: float) -> Array:
        backend = self.loss.backend
        shape = self.extrapolated.shape
        name = "the volume that regularizer returns"
        result = proximal(backend.unpack(self.extrapolated), weight)
        if tuple(getattr(result, "shape", ())) != shape:
            got = getattr(result, "shape", type(result).__name__)
            raise InputError(f"{name} must have the shape {shape}, got {got}")
        result = backend.asarray(result)
        if not self._kernels.all_finite(result.reshape(-1)):
            raise checks.not_finite(name)
        return result
