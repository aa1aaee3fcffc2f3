"""From a tilt series to a potential: the arguments, the defaults and the loop."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..alignment.aligner import Aligner
from ..alignment.prealign import prealign
from ..io.checkpoint import Checkpoint
from ..io.paths import StrPath
from ..models.measurements import Findings, Measurements, measurements_of
from ..models.region import GivenVolume, Region, checked_region, slab_shape
from ..models.views import Views
from ..models.voxels import VoxelModel
from ..physics.alignment import warn_of_flagged
from ..physics.fingerprint import series_identity
from ..physics.reconstruction import Iteration, Reconstruction
from ..physics.series import TiltSeries, check_series
from ..runtime import bars, checks, devices, memory
from ..runtime.backend import Backend
from ..runtime.blas import one_blas_thread
from ..runtime.checks import InputError
from ..runtime.communicator import Communicator
from ..runtime.cpu import thread_count
from ..runtime.mpi import communicator_of
from ..solver import tuning
from ..solver.descent import MOST_ITERATIONS, Descent, Method, Proximal
from ..solver.footprint import peak_bytes
from ..solver.sweep import Sweep, workspace_size
from ..solver.window import MOST_MEMORY, THICKER_SLICES, SpecimenOutside, Window, suggest
from .job import Job, saved_views, saved_window
from .preparation import likely_cause, prepared

# A fit has failed if its cost is this many times the noise's, which a good one ends within 20% of,
_FAILED_NOISE = 2.0
# and this part of an empty volume's, which is more than the voxel model's own error.
_FAILED_SIGNAL = 0.1


class UnexplainedWarning(UserWarning):
    """The volume does not explain the images."""


@dataclass(frozen=True)
class _Choices:
    """The checked settings that decide the course of a run. None stands for the default."""

    binning: int | None
    regularizer: str | Proximal
    weight: float | None
    step: float | None
    batch: int
    seed: int
    align: bool

    @property
    def regularizer_name(self) -> str:
        return self.regularizer if isinstance(self.regularizer, str) else "custom"

    @property
    def allow_window(self) -> bool:
        """A given step or weight is meant for the whole volume, and so is a user's regulariser."""
        usual = self.step is None and self.weight is None and isinstance(self.regularizer, str)
        return usual and not self.align

    def method(self, model: VoxelModel) -> Method:
        step = self.step or tuning.default_step(model, self.batch)
        like = self.regularizer if isinstance(self.regularizer, str) else "tv"
        default = tuning.default_weight(model, step, like)

        def weight(mean_loss: float) -> float:
            return default(mean_loss) if self.weight is None else self.weight

        return Method(self.regularizer, weight, step, self.batch, tuning.patience(model.grid))


@checks.public
def reconstruct(
    series: TiltSeries,
    *,
    iterations: int | None = None,
    shape: tuple[int, int, int] | None = None,
    voxel_size: float | None = None,
    binning: int | None = None,
    regularizer: str | Proximal = "tv",
    weight: float | None = None,
    step: float | None = None,
    batch: int | None = None,
    seed: int = 0,
    initial: ArrayLike | None = None,
    support: ArrayLike | str | None = None,
    thickness: float | None = None,
    align: bool = False,
    checkpoint: StrPath | None = None,
    checkpoint_every: int | None = None,
    resume: bool = False,
    comm: Any = None,
    device: str = "auto",
    threads: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool = False,
) -> Reconstruction:
    """Recover the potential from a tilt series. What is left out is derived from the series.

    From projections the volume is in the images' unit per Å, which then stands for V below.

    Parameters
    ----------
    iterations
        Exactly this many passes over the tilts. By default, until the cost levels off.
    shape
        ``(z, y, x)`` of the volume. By default as high as the images, and as wide and deep as they
        are wide.
    voxel_size
        In Å, and no less than the pixel size. By default the coarsest, up to 0.5 Å, that keeps the
        images' information; or the pixel size, if `shape`, `binning` or a volume counts voxels.
    binning
        Planes of voxels in each slice of the multislice.
    regularizer
        ``"tv"``, ``"lasso"`` or ``"positivity"``, which all keep the potential from being
        negative; or your own proximal operator ``f(volume, weight) -> volume``.
    weight
        Of the regulariser in each iteration's proximal step, in V.
    step
        On the gradient of one tilt's loss, in V².
    batch
        Tilts for each update. By default 1, or the number of ranks, or that of the checkpoint.
    seed
        Of the order of the tilts.
    initial
        The potential to start from.
    support
        Where the specimen may be: ``"cylinder"`` (inscribed about the tilt axis), ``"box"``, or a
        mask of the volume's shape. By default the box for a slab, or else the cylinder, less any
        wide margin of vacuum that a large series shows.
    thickness
        In Å, for a film or slab that extends past the field. In place of `shape`, it gives a volume
        of this depth that holds all of the film that any image sees.
    align
        Also find the shifts, defoci, intensities, angles and low-order aberrations, and return
        them as the result's ``alignment``. It starts with `calibrate`.
    checkpoint
        A file in which to save the solver's state now and then, and on `KeyboardInterrupt`.
    checkpoint_every
        Iterations between checkpoints. By default about a minute passes.
    resume
        Go on from the checkpoint, if it exists. The result is that of an unbroken run.
    comm
        An mpi4py communicator, whose ranks all make this call. Each result's ``potential`` is then
        that rank's rows of y, from ``settings["rows"][0]`` on; `save_result` writes them as one.
    device
        ``"cpu"``, ``"cuda"``, or ``"auto"`` for a GPU where one works.
    threads
        On the CPU. By default the cores that the process may use.
    callback
        Called with an `Iteration` after each. It may raise `StopIteration` to finish there.
    progress
        Show a bar with the cost and the time left.
    """
    with communicator_of(comm) as ranks:
        check_series(series)
        if iterations is not None:
            iterations = checks.integer("iterations", iterations)
        saved = Checkpoint(checkpoint, checkpoint_every, resume, ranks)
        if batch is None:
            batch = saved.saved_identity().get("batch", ranks.size)
        choices = _Choices(
            binning if binning is None else checks.integer("binning", binning),
            _checked_regularizer(regularizer, weight, ranks),
            weight if weight is None else checks.number("weight", weight, least=0),
            step if step is None else checks.number("step", step, above=0),
            min(checks.integer("batch", batch), len(series.images)),
            checks.integer("seed", seed, least=0),
            bool(align),
        )
        first = None if initial is None else GivenVolume("initial", initial, ranks)
        in_voxels = (shape, binning, initial, None if isinstance(support, str) else support)
        if voxel_size is None and any(given is not None for given in in_voxels):
            voxel_size = series.pixel_size
        stated = series
        series, preparation = prepared(
            stated, saved, camera=choices.align, lens=choices.align, voxel_size=voxel_size
        )
        if thickness is not None:
            if shape is not None:
                raise InputError("thickness sets the shape; give only one of them")
            shape = slab_shape(Views.of(series), thickness)
            support = "box" if support is None else support
        region = checked_region(Views.of(series), shape, support, ranks, first)
        if threads is None and ranks.local_size > 1:
            threads = thread_count(None, sharers=ranks.local_size)
        gpu = ranks.local_rank if ranks.size > 1 else None
        backend = devices.for_device(device, threads, gpu)
        peak = _checked_size(backend, series, region, choices, ranks)
        saved.identify(lambda: _identity(stated, region, first, choices, ranks) | preparation)

        progress = progress and ranks.rank == 0
        label = f"reconstruct ({memory.gigabytes(peak)})"
        limit = iterations or math.ceil(MOST_ITERATIONS * math.sqrt(choices.batch))
        pixels = {} if series.pixel_size == stated.pixel_size else {"pixel_size": stated.pixel_size}

        def solve(window: Window | None) -> tuple[Any, Descent, Findings]:
            descent = _start(backend, measurements, region, window, first, choices, saved, ranks)
            job = Job(descent, saved, bar, window)
            costs = descent.progress.costs
            if iterations is not None and len(costs) > iterations:
                raise InputError(
                    f"the checkpoint {saved.path} has done {len(costs)} iterations; "
                    f"ask for at least as many, or start again without {checks.option('resume')}"
                )
            potential, findings = job.run(
                lambda: len(costs) >= limit or (not iterations and descent.converged()),
                callback,
                lambda: _findings(descent, measurements),
            )
            return potential, descent, findings

        with bars.bar((iterations or 10) * len(series.images), label, progress) as bar:
            measurements = measurements_of(series, ranks)
            window = None
            if saved.found and (window_shape := saved_window(saved)):
                window = Window(window_shape, region, measurements)
            elif not saved.found and support is None and first is None and choices.allow_window:
                roomy = _has_room(backend, MOST_MEMORY * peak * backend.sharers(ranks))
                window = suggest(measurements, region) if all(ranks.allgather(roomy)) else None
            solution = None
            with suppress(SpecimenOutside):
                solution = solve(window)
            if solution is None:
                window = None
                saved.found = False
                solution = solve(window)
        return _result(*solution, region, window, choices, pixels)


def _checked_regularizer(regularizer: Any, weight: Any, ranks: Communicator) -> str | Proximal:
    if callable(regularizer):
        if ranks.size > 1:
            raise InputError("a regularizer of your own does not work under MPI; use tv")
        own: Proximal = regularizer
        return own
    if regularizer == "positivity" and weight:
        raise InputError("positivity takes no weight; choose tv or lasso")
    return checks.choice("regularizer", regularizer, tuning.STRENGTHS)


def _checked_size(
    backend: Backend, series: TiltSeries, region: Region, choices: _Choices, ranks: Communicator
) -> float:
    """Refuse what the ranks cannot hold; return the peak bytes of this rank's device."""
    grid = region.grid(Views.of(series), choices.binning, choices.align)
    if ranks.size > 1 and grid.nodding.any():
        raise InputError(
            "general orientations (tilt_angles that turn about x) mix the rows of y, so "
            "they do not work under MPI; run in one process"
        )
    masked = region.mask is not None
    size = peak_bytes(backend, grid, ranks, choices.batch, choices.regularizer, masked)
    sharers = backend.sharers(ranks)
    what = f"a volume of {' × '.join(map(str, grid.shape))} voxels"
    what += f" on this machine's {sharers} ranks" if sharers > 1 else ""
    cure = (
        f"give a smaller {checks.option('shape')}, crop or bin the images, or use more machines "
        f"with {checks.option('comm')}"
    )
    backend.require(size * sharers, what, cure)
    ranks.allgather(None)  # no rank allocates before all have looked
    return size + (memory.resident() if backend.name == "cpu" else 0)


def _has_room(backend: Backend, size: float) -> bool:
    with suppress(InputError):
        backend.require(size, "a window", "")
        return True
    return False


def _identity(
    series: TiltSeries,
    region: Region,
    initial: GivenVolume | None,
    choices: _Choices,
    ranks: Communicator,
) -> dict[str, Any]:
    """What a checkpoint was made from. Stored files fix these keys."""
    return {
        "job": "reconstruct",
        **series_identity(series, ranks),
        "shape": region.shape,
        "support": region.kind if region.mask is None else region.mask.digest(),
        "initial": initial and initial.digest(),
        "binning": choices.binning,
        "regularizer": choices.regularizer_name,
        "weight": choices.weight,
        "step": choices.step,
        "batch": choices.batch,
        "seed": choices.seed,
        "align": choices.align,
    }


def _start(
    backend: Backend,
    measurements: Measurements,
    region: Region,
    window: Window | None,
    initial: GivenVolume | None,
    choices: _Choices,
    saved: Checkpoint,
    ranks: Communicator,
) -> Descent:
    """Put the measurements and the first estimate on the device."""
    views = measurements.views
    on_film = False
    if saved.found:
        views = saved_views(saved, views)
    elif choices.align and initial is None:
        with one_blas_thread():
            views, on_film = prealign(backend, measurements, region, ranks)
    grid = region.grid(views, choices.binning, choices.align)
    if window is not None:
        grid = window.region.grid(views, choices.binning or THICKER_SLICES * grid.binning)
    model = measurements.model(backend, grid)
    sweep = Sweep(model, ranks, tuning.tilt_order(views, choices.seed), measurements.read)
    if not sweep.pixels.any():
        raise InputError("every image is blank or masked; check the series")
    mask = None
    if region.mask is not None:
        nz, ny, nx = region.shape
        mask = backend.stack((nz, len(ranks.slab(ny).own), nx))
        region.mask.load(backend, mask, flags=True)
    aligner = Aligner(sweep, model.alignable, choices.batch, on_film) if choices.align else None
    method = choices.method(model)
    if window is not None:  # its noise is known, so Morozov's discrepancy principle applies
        method = replace(method, enough=float(sweep.pixels.sum()) / (4 * measurements.electrons))
    descent = Descent(sweep, method, mask, aligner)
    if initial is not None and not saved.found:
        initial.load(backend, descent.estimate)
        descent.start_from_estimate()
    return descent


def _findings(descent: Descent, measurements: Measurements) -> Findings:
    sweep = descent.sweep
    batch = sweep.ranks.size

    def moments() -> NDArray[np.float64]:
        memory = sweep.model.backend.empty((workspace_size(sweep.model.grid, sweep.ranks, batch),))
        return sweep.moments(descent.estimate, memory, batch, lambda: None)[0]

    return measurements.findings(sweep.model, sweep.losses(), sweep.pixels, moments)


def _result(
    potential: Any,
    descent: Descent,
    findings: Findings,
    region: Region,
    window: Window | None,
    choices: _Choices,
    notes: dict[str, Any],
) -> Reconstruction:
    sweep = descent.sweep
    method = descent.method
    costs = descent.progress.costs
    grid = sweep.model.grid
    lost = descent.diverged()
    if lost == len(costs):
        raise InputError(
            f"every iteration diverged, from a step of {method.step:.3g}; give a shorter "
            "step or more iterations, and check the dose and the defoci"
        )
    final_step = method.step * descent.progress.step_scale
    if lost:
        checks.warn(
            f"{lost} of {len(costs)} iterations diverged and were thrown away; the step "
            f"was cut from {method.step:.3g} to {final_step:.3g}"
        )

    found, alignment = findings
    left = costs[-1] / max(float(sweep.empty_losses.sum()), 1e-300)
    noise = found.get("noise_cost", 0.0)
    # No volume explains a film that lies outside it.
    on_film = isinstance(descent.aligner, Aligner) and descent.aligner.on_film
    failed = (
        descent.converged()
        and not on_film
        and noise > 0
        and costs[-1] > _FAILED_NOISE * noise
        and left > _FAILED_SIGNAL
    )
    if failed:
        checks.warn(
            f"the volume does not explain the images: its cost has levelled off at "
            f"{costs[-1] / noise:.3g} times the noise's; "
            + likely_cause(choices.align, alignment.misfit),
            UnexplainedWarning,
        )
    settings = {
        "iterations": len(costs),
        "converged": descent.converged() and not failed,
        **({"explained": False} if failed else {}),
        **notes,
        "shape": list(region.shape),
        "binning": grid.binning,
        "regularizer": choices.regularizer_name,
        "weight": descent.weight(costs[-1]),
        "step": method.step,
        "final_step": final_step,
        "batch": choices.batch,
        "seed": choices.seed,
        "support": region.kind,
        **({} if window is None else {"window": list(window.shape)}),
        **found,
        "device": sweep.model.backend.name,
    }
    if sweep.ranks.size > 1:
        own = sweep.ranks.slab(region.shape[1]).own if window is None else window.rows(sweep.ranks)
        settings["rows"] = [own.start, own.stop]
    if choices.align:
        warn_of_flagged(alignment)
    return Reconstruction(
        potential,
        np.array(costs),
        grid.views.pixel_size,
        settings,
        alignment if choices.align else None,
    )
