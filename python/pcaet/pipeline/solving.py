"""One reconstruction, from its start or its checkpoint to its result."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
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
from ..solver.descent import Descent, Method, Progress
from ..solver.loss import VoxelLoss
from ..solver.window import THICKER_SLICES, Window
from .loop import Loop

if TYPE_CHECKING:
    from tqdm import tqdm

# A fit has failed if its cost is this many times the noise's, which a good one ends within 20% of,
_FAILED_NOISE = 2.0
# and also this part of an empty volume's cost, which is more than the voxel model's own error.
_FAILED_SIGNAL = 0.1
# What a checkpoint keeps of the views that its grid was made for.
_PREALIGNED = ("shifts", "angles", "gains")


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

    @property
    def choices(self) -> dict[str, Any]:
        """What both a checkpoint's identity and a result's settings state."""
        return {
            "shape": list(self.region.shape),
            "binning": self.binning,
            "regularizer": self.method.regularizer_name,
            "weight": self.method.weight,
            "step": self.method.step,
            "batch": self.batch,
            "seed": self.seed,
            "support": self.region.kind,
        }


@dataclass
class Start:
    """What is settled before the first iteration.

    The `views` and `on_film` are the prealignment's, if there was one. Any `window` is solved for
    in place of the whole region.
    """

    views: Views
    on_film: bool = False
    window: Window | None = None


def saved_start(saved: Checkpoint, declared: Views, region: Region) -> Start:
    """The `Start` of the run that wrote a checkpoint."""
    kept = saved.kept
    arrays = {n: kept[f"start_{n}"].reshape(getattr(declared, n).shape) for n in _PREALIGNED}
    views = replace(declared, **arrays)  # type: ignore[arg-type]
    window = Window(tuple(kept["window"].tolist()), region) if "window" in kept else None
    return Start(views, bool(kept.get("on_film")), window)


def solve(
    problem: Problem,
    start: Start,
    saved: Checkpoint,
    bar: tqdm[Any],
    callback: Callable[[Iteration], object] | None,
) -> Reconstruction | None:
    """Iterate to the end. None says that the window does not hold all of the specimen."""
    iterations, window, ranks = problem.iterations, start.window, saved.ranks
    descent = _descent(problem, start, saved)
    loss, progress = descent.loss, descent.progress
    costs, tilts = progress.costs, len(loss.order)
    limit = iterations or descent.most_iterations
    if iterations and len(costs) > iterations:
        raise InputError(
            f"the checkpoint {saved.path} has done {len(costs)} iterations",
            f"ask for at least as many, or start again without {checks.option('resume')}",
        )

    def snapshot() -> Snapshot:
        kept = {f"start_{name}": getattr(start.views, name) for name in _PREALIGNED}
        kept |= {"costs": costs, "losses": loss.losses(), "on_film": start.on_film}
        if window:
            kept["window"] = window.shape
        state = State(progress, descent.aligner.state if descent.aligner else None)
        volumes = {"estimate": descent.estimate, "extrapolated": descent.extrapolated}
        return Snapshot(state, kept, volumes, loss.backend, loss.grid.shape[1])

    def potential() -> NDArray[np.float32]:
        """This rank's rows."""
        own = descent.potential()
        return window.padded(own, ranks) if window else own

    def misses_specimen() -> bool:
        """A window is checked once, after the first iteration."""
        due = (len(costs), progress.tilts_done) == (1, 0)
        return bool(window and due and not window.holds_specimen(descent, loop.pause))

    def wants_to_stop() -> bool:
        """Whether any rank's callback raises `StopIteration`. Some ranks may have no callback."""
        stop = False
        try:
            if callback is not None:
                with loop.interruptible():
                    callback(Iteration(len(costs), costs[-1], potential))
        except StopIteration:
            stop = True
        return any(ranks.allgather(stop))

    bar.n = bar.initial = len(costs) * tilts + progress.tilts_done
    with Loop(saved, snapshot, bar.update) as loop:
        if misses_specimen():
            return None
        while len(costs) < limit and (iterations or not descent.converged()):
            bar.total = tilts * (iterations or min(descent.expected_iterations(), limit))
            descent.iterate(loop)
            bar.set_postfix_str(f"iteration {len(costs)}, cost {costs[-1]:.6g}")
            loop.stepped(len(costs))
            if misses_specimen():
                return None
            if wants_to_stop():
                break
        bar.total = bar.n
        settings, alignment = _findings(problem, start, descent)
        loss.free_workspace()  # makes room for the result
        volume = potential()
        loop.pause()
    return Reconstruction(volume, np.array(costs), loss.grid.sampling, settings, alignment)


def _descent(problem: Problem, start: Start, saved: Checkpoint) -> Descent:
    """Put the images and the first estimate on the device.

    Another release's checkpoint gives its last whole iteration, with no momentum.
    """
    backend, region = problem.backend, problem.region
    grid = region.grid(start.views, problem.binning, problem.align)
    if window := start.window:
        binning = problem.binning or THICKER_SLICES * grid.binning
        grid = window.region.grid(start.views, binning, problem.align)
    read = problem.measurements.read
    loss = VoxelLoss(backend, grid, read, saved.ranks, problem.batch, problem.seed)
    if not loss.pixels.any():
        raise InputError("every image is blank or masked; check the series")
    # A window has few enough unknowns for Morozov's discrepancy principle.
    enough = loss.noise_cost if window else 0.0
    method = replace(problem.method, patience=tuning.patience(grid), enough=enough)
    aligner = Aligner(loss, grid.mode.alignable, start.on_film) if problem.align else None
    descent = Descent(loss, method, region.flags(backend), aligner)
    if saved.found:
        saved.read_volume("estimate", backend, descent.estimate, grid.shape[1])
        loss.restore(saved.kept["losses"])
        if state := saved.state(State):
            saved.read_volume("extrapolated", backend, descent.extrapolated, grid.shape[1])
            descent.progress = state.progress
            if aligner and state.aligner:
                aligner.restore(state.aligner)
        else:
            descent.start_from_estimate()
            descent.progress.costs = saved.kept["costs"].tolist()
            if aligner:  # Its corrections were not kept, but the volume shows them.
                for _ in descent.progress.costs[1:]:
                    aligner.step(descent.estimate, lambda: None)
    elif problem.initial:
        problem.initial.load(backend, descent.estimate)
        descent.start_from_estimate()
    return descent


def _findings(
    problem: Problem, start: Start, descent: Descent
) -> tuple[dict[str, Any], Alignment | None]:
    """The result's settings and alignment, with a warning of whatever went wrong."""
    loss, costs, window = descent.loss, descent.progress.costs, start.window
    grid, noise, lost = loss.grid, loss.noise_cost, descent.diverged()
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
        **problem.choices,
        "binning": grid.binning,
        "weight": descent.weight(costs[-1]),
        "step": descent.step,
        "final_step": final_step,
        **found,
        "device": loss.backend.name,
    }
    if grid.mode.has_lens:
        settings.update(wave_shape=list(grid.wave_shape), guard_band=grid.guard, noise_cost=noise)
    if window:
        settings["window"] = list(window.shape)
    if (ranks := loss.ranks).size > 1:
        own = window.rows(ranks) if window else ranks.slab(grid.shape[1]).own
        settings["rows"] = [own.start, own.stop]
    bound = max(_FAILED_NOISE * noise, _FAILED_SIGNAL * loss.empty_losses.sum())
    finished = descent.converged() or len(costs) >= descent.most_iterations
    # No volume explains a film that lies outside it.
    if finished and noise and not start.on_film and costs[-1] > bound:
        cause = (
            "the volume does not explain the images: its cost has ended at "
            f"{costs[-1] / noise:.3g} times the noise's; check the unit and the sign of the "
            f"defoci, the pixel size and the energy, or try {checks.option('align')}"
        )
        settings.update(converged=False, explained=False, cause=cause)
        checks.warn(cause, checks.FitWarning)
    if not problem.align:
        return settings, None
    warn_of_flagged(alignment)
    return settings, alignment
