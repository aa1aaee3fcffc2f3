"""From a tilt series to a potential: the arguments and their defaults."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from ..alignment.prealign import prealign
from ..io.checkpoint import Checkpoint
from ..io.paths import StrPath
from ..models.measurements import Measurements
from ..models.priors import STRENGTHS
from ..models.region import GivenVolume, checked_region, slab_shape
from ..models.views import Views
from ..physics.fingerprint import series_identity
from ..physics.reconstruction import Iteration, Reconstruction
from ..physics.series import TiltSeries, check_series
from ..runtime import bars, checks, devices, memory
from ..runtime.checks import InputError
from ..runtime.communicator import Communicator
from ..runtime.cpu import thread_count
from ..runtime.mpi import communicator_of
from ..solver.descent import Method, Proximal, peak_bytes
from ..solver.window import LARGEST_PART, Window, suggest
from .preparation import Prepared, prepare
from .solving import Problem, Start, saved_start, solve


@checks.public
def reconstruct(
    series: TiltSeries | Prepared,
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
        stated = series.stated if isinstance(series, Prepared) else series
        check_series(stated)
        iterations = None if iterations is None else checks.integer("iterations", iterations)
        binning = None if binning is None else checks.integer("binning", binning)
        seed = checks.integer("seed", seed, least=0)
        method = _checked_method(regularizer, weight, step, ranks)
        saved = Checkpoint(checkpoint, checkpoint_every, resume, ranks)
        batch = saved.identity.get("batch", ranks.size) if batch is None else batch
        batch = min(checks.integer("batch", batch), len(stated))
        first = None if initial is None else GivenVolume("initial", initial, ranks)
        if thickness is not None and shape is not None:
            raise InputError("thickness sets the shape", "give only one of them")
        if voxel_size is None:
            in_voxels = (shape, binning, initial, None if isinstance(support, str) else support)
            counted = any(given is not None for given in in_voxels)
            voxel_size = stated.pixel_size if counted else saved.identity.get("voxel_size")

        if isinstance(series, Prepared):
            prepared = replace(series, voxel_size=voxel_size)
        else:
            prepared = prepare(series, camera=align, lens=align, voxel_size=voxel_size, ranks=ranks)
        measurements = Measurements(prepared.series)
        views = measurements.views
        if thickness is not None:
            shape = slab_shape(views, thickness)
            support = "box" if support is None else support
        region = checked_region(views, shape, support, ranks, first)
        threads = thread_count(threads, ranks.local_size)
        backend = devices.for_device(device, threads, ranks.local_rank if ranks.size > 1 else None)
        problem = Problem(
            backend, measurements, region, first, method, binning, batch, seed, align, iterations
        )
        size = _checked_size(problem, ranks)
        saved.identify(lambda: series_identity(stated, ranks) | _identity(problem))

        peak = size + (memory.resident() if backend.name == "cpu" else 0)
        start = Start(views)
        if saved.found:
            start = saved_start(saved, views, region)
        elif first is None:
            if align:
                coarse = prepared.coarse(ranks)
                start = Start(*prealign(backend, measurements, region, ranks, coarse))
            if support is None and not start.on_film:
                start.window = _window(problem, start.views, peak, ranks)
        label = f"reconstruct ({memory.gigabytes(peak)})"
        with bars.bar(1, label, progress and ranks.rank == 0) as bar:
            while not (result := solve(problem, start, saved, bar, callback)):
                start.window, saved.found = None, False  # Start again, on the whole volume.
    if views.pixel_size != stated.pixel_size:
        result.settings["pixel_size"] = stated.pixel_size
    return result


def _checked_method(regularizer: Any, weight: Any, step: Any, ranks: Communicator) -> Method:
    if not callable(regularizer):
        checks.choice("regularizer", regularizer, STRENGTHS)
    elif ranks.size > 1:
        raise InputError("a regularizer of your own does not work under MPI", "use tv")
    if regularizer == "positivity" and weight:
        raise InputError("positivity takes no weight", "choose tv or lasso")
    return Method(
        regularizer,
        None if weight is None else checks.number("weight", weight, least=0),
        None if step is None else checks.number("step", step, above=0),
    )


def _checked_size(problem: Problem, ranks: Communicator) -> int:
    """Refuse what the ranks cannot hold; return the peak bytes of this rank's device."""
    backend, region = problem.backend, problem.region
    grid = region.grid(problem.measurements.views, problem.binning, problem.align)
    if ranks.size > 1 and grid.pitched.any():
        raise InputError(
            "general orientations (tilt_angles that turn about x) mix the rows of y, so "
            "they do not work under MPI; run in one process"
        )
    masked = region.mask is not None
    size = peak_bytes(backend, grid, ranks, problem.batch, problem.method.regularizer, masked)
    sharers = ranks.sharers(backend)
    what = f"a volume of {' × '.join(map(str, grid.shape))} voxels"
    what += f" on this machine's {sharers} ranks" if sharers > 1 else ""
    cure = (
        f"give a smaller {checks.option('shape')}, crop or bin the images, or use more machines "
        f"with {checks.option('comm')}"
    )
    backend.require(size * sharers, what, cure)
    ranks.allgather(None)  # no rank allocates before all have looked
    return size


def _window(problem: Problem, views: Views, peak: float, ranks: Communicator) -> Window | None:
    """A smaller part of the volume to solve for, if the specimen and the memory allow one.

    There is none with a given step, weight or regulariser, as those are meant for the whole volume.
    """
    method, backend = problem.method, problem.backend
    if method.step or method.weight is not None or callable(method.regularizer):
        return None
    # `Window.holds_specimen` needs the window's arrays and the whole volume's at the same time.
    size = (1 + LARGEST_PART) * peak * ranks.sharers(backend)
    roomy = False
    with suppress(InputError):
        backend.require(size, "a window", "")
        roomy = True
    seen = Measurements(problem.measurements.series, views)
    return suggest(seen, problem.region) if all(ranks.allgather(roomy)) else None


def _identity(problem: Problem) -> dict[str, Any]:
    """What a checkpoint was made from, beside its series."""
    mask = problem.region.mask
    return {
        "job": "reconstruct",
        **problem.choices,
        **({"support": mask.digest()} if mask else {}),
        "initial": problem.initial and problem.initial.digest(),
        "align": bool(problem.align),
        "voxel_size": problem.measurements.views.pixel_size,
    }
