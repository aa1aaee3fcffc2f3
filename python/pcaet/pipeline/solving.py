"""One reconstruction, from its start or its checkpoint to its result."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..alignment.aligner import Aligner, AlignerState
from ..io.checkpoint import Checkpoint, Snapshot
from ..models.measurements import Measurements
from ..models.region import GivenVolume, Region
from ..models.views import Views
from ..physics.alignment import Alignment, warn_of_flagged
from ..physics.reconstruction import Iteration, Reconstruction
from ..runtime import checks
from ..runtime.backend import Backend
from ..runtime.checks import InputError
from ..solver import tuning
from ..solver.descent import MOST_ITERATIONS, Descent, Method, Progress
from ..solver.loss import VoxelLoss
from ..solver.window import THICKER_SLICES, Window
from .loop import Loop
from .preparation import likely_cause

if TYPE_CHECKING:
    from tqdm import tqdm

# A fit has failed if its cost is this many times the noise's, which a good one ends within 20% of,
_FAILED_NOISE = 2.0
# and this part of an empty volume's, which is more than the voxel model's own error.
_FAILED_SIGNAL = 0.1
# What a checkpoint keeps of the views that its grid was made for.
_PREALIGNED = ("shifts", "angles", "gains")


class UnexplainedWarning(UserWarning):
    """The volume does not explain the images."""


@dataclass
class State:
    progress: Progress
    aligner: AlignerState | None


@dataclass(frozen=True)
class Problem:
    """What `reconstruct` has made of its arguments. None stands for a default."""

    backend: Backend
    measurements: Measurements
    region: Region
    initial: GivenVolume | None
    method: Method
    binning: int | None
    batch: int
    seed: int
    align: bool
    iterations: int | None


def saved_views(saved: Checkpoint, declared: Views) -> Views:
    """The views with which the run of a checkpoint started."""
    arrays = {n: saved.kept[f"start_{n}"].reshape(getattr(declared, n).shape) for n in _PREALIGNED}
    return dataclasses.replace(declared, **arrays)  # type: ignore[arg-type]


class Solving:
    """A descent on the device, for the whole region or a `window` in it.

    It starts from the `views` of a prealignment, which may have found the specimen `on_film`.
    """

    def __init__(
        self,
        problem: Problem,
        views: Views,
        on_film: bool,
        window: Window | None,
        saved: Checkpoint,
    ) -> None:
        self._problem = problem
        self._on_film = on_film
        self._window = window
        self._saved = saved
        backend, region, ranks = problem.backend, problem.region, saved.ranks
        grid = region.grid(views, problem.binning, problem.align)
        if window is not None:
            grid = window.region.grid(views, problem.binning or THICKER_SLICES * grid.binning)
        read = problem.measurements.read
        self._loss = loss = VoxelLoss(backend, grid, read, ranks, problem.batch, problem.seed)
        if not loss.pixels.any():
            raise InputError("every image is blank or masked; check the series")
        #: What noise alone costs: the root of a Poisson count has the variance 1/4.
        self._noise = float(loss.pixels.sum()) / (4 * views.detector.electrons)
        # A window has few enough unknowns for Morozov's discrepancy principle.
        method = dataclasses.replace(
            problem.method, patience=tuning.patience(grid), enough=self._noise if window else 0.0
        )
        self._aligner = Aligner(loss, grid.mode.alignable, on_film) if problem.align else None
        self._descent = descent = Descent(loss, method, region.flags(backend), self._aligner)
        if saved.found:
            self._resume()
        elif problem.initial is not None:
            problem.initial.load(backend, descent.estimate)
            descent.start_from_estimate()

    def run(
        self, bar: tqdm[Any], callback: Callable[[Iteration], object] | None
    ) -> Reconstruction | None:
        """Iterate to the end. None says that the window does not hold all of the specimen."""
        descent, loss, iterations = self._descent, self._loss, self._problem.iterations
        progress = descent.progress
        costs, tilts = progress.costs, len(loss.order)
        limit = iterations or math.ceil(MOST_ITERATIONS * math.sqrt(loss.batch))
        if iterations and len(costs) > iterations:
            raise InputError(
                f"the checkpoint {self._saved.path} has done {len(costs)} iterations",
                f"ask for at least as many, or start again without {checks.option('resume')}",
            )
        bar.n = bar.initial = len(costs) * tilts + progress.tilts_done
        with Loop(self._saved, self._snapshot, bar.update) as loop:
            if self._misses_specimen(loop):
                return None
            while len(costs) < limit and (iterations or not descent.converged()):
                bar.total = max(bar.total or 0, (len(costs) + 1) * tilts)
                descent.iterate(loop)
                bar.set_postfix_str(f"iteration {len(costs)}, cost {costs[-1]:.6g}")
                loop.stepped(len(costs))
                if self._misses_specimen(loop):
                    return None
                if self._wants_to_stop(callback, loop):
                    break
            bar.total = bar.n
            settings, alignment = self._findings()
            loss.free_workspace()  # makes room for the result
            potential = self._potential()
            loop.pause()
        return Reconstruction(potential, np.array(costs), loss.grid.sampling, settings, alignment)

    def _snapshot(self) -> Snapshot:
        descent, loss = self._descent, self._loss
        kept = {f"start_{name}": getattr(loss.grid.views, name) for name in _PREALIGNED}
        kept |= {"costs": descent.progress.costs, "losses": loss.losses(), "on_film": self._on_film}
        if self._window is not None:
            kept["window"] = self._window.shape
        state = State(descent.progress, self._aligner.state if self._aligner else None)
        volumes = {"estimate": descent.estimate, "extrapolated": descent.extrapolated}
        return Snapshot(state, kept, volumes, loss.backend, loss.grid.shape[1])

    def _resume(self) -> None:
        """Another release's checkpoint gives its last whole iteration, with no momentum."""
        saved, descent, loss = self._saved, self._descent, self._loss
        ny = loss.grid.shape[1]
        saved.read_volume("estimate", loss.backend, descent.estimate, ny)
        loss.restore(saved.kept["losses"])
        if (state := saved.state(State)) is None:
            descent.start_from_estimate()
            descent.progress.costs = saved.kept["costs"].tolist()
            return
        saved.read_volume("extrapolated", loss.backend, descent.extrapolated, ny)
        descent.progress = state.progress
        if self._aligner and state.aligner:
            self._aligner.restore(state.aligner)

    def _misses_specimen(self, loop: Loop) -> bool:
        """A window is checked once, after the first iteration."""
        progress = self._descent.progress
        if self._window is None or (len(progress.costs), progress.tilts_done) != (1, 0):
            return False
        return not self._window.holds_specimen(self._descent, loop.pause)

    def _wants_to_stop(self, callback: Callable[[Iteration], object] | None, loop: Loop) -> bool:
        """Whether the callback of any rank does. Some ranks may have none."""
        costs = self._descent.progress.costs
        stop = False
        try:
            if callback is not None:
                with loop.interruptible():
                    callback(Iteration(len(costs), costs[-1], self._potential))
        except StopIteration:
            stop = True
        return any(self._loss.ranks.allgather(stop))

    def _potential(self) -> NDArray[np.float32]:
        """This rank's rows."""
        volume, backend = self._descent.estimate, self._loss.backend
        own = backend.to_host(backend.unpack(volume)) if volume.ny else np.empty(volume.shape, "f4")
        return own if self._window is None else self._window.padded(own, self._loss.ranks)

    def _findings(self) -> tuple[dict[str, Any], Alignment | None]:
        """The result's settings and alignment, with a warning of whatever went wrong."""
        problem, descent, loss = self._problem, self._descent, self._loss
        costs = descent.progress.costs
        lost = descent.diverged()
        final_step = descent.step * descent.progress.step_scale
        if lost == len(costs):
            raise InputError(
                f"every iteration diverged, from a step of {descent.step:.3g}",
                "give a shorter step or more iterations, and check the dose and the defoci",
            )
        if lost:
            checks.warn(
                f"{lost} of {len(costs)} iterations diverged and were thrown away; the step "
                f"was cut from {descent.step:.3g} to {final_step:.3g}"
            )
        losses = loss.losses()
        found, alignment = loss.model.imaging.findings(
            losses, loss.pixels, lambda: loss.moments(descent.estimate, lambda: None)[0]
        )
        loss.restore(losses)
        settings = {
            "iterations": len(costs),
            "converged": descent.converged(),
            "shape": list(problem.region.shape),
            "binning": loss.grid.binning,
            "regularizer": problem.method.regularizer_name,
            "weight": descent.weight(costs[-1]),
            "step": descent.step,
            "final_step": final_step,
            "batch": problem.batch,
            "seed": problem.seed,
            "support": problem.region.kind,
            **found,
            "device": loss.backend.name,
        }
        if "wave_shape" in found:
            settings["guard_band"] = loss.grid.guard
        if self._window is not None:
            settings["window"] = list(self._window.shape)
        if loss.ranks.size > 1:
            own = loss.ranks.slab(problem.region.shape[1]).own
            own = own if self._window is None else self._window.rows(loss.ranks)
            settings["rows"] = [own.start, own.stop]
        # No volume explains a film that lies outside it.
        bound = max(_FAILED_NOISE * self._noise, _FAILED_SIGNAL * loss.empty_losses.sum())
        if descent.converged() and self._noise and not self._on_film and costs[-1] > bound:
            settings.update(converged=False, explained=False)
            checks.warn(
                "the volume does not explain the images: its cost has levelled off at "
                f"{costs[-1] / self._noise:.3g} times the noise's; "
                + likely_cause(problem.align, alignment.misfit),
                UnexplainedWarning,
            )
        if problem.align:
            warn_of_flagged(alignment)
        return settings, alignment if problem.align else None
