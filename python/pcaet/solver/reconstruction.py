"""From a tilt series to a potential: the arguments, the defaults and the loop."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .. import _backend, _checks, _progress, counts
from .._backend import Backend
from .._checks import InputError
from ..models.grids import slice_thickness
from ..models.views import Views
from ..models.voxel_grid import VoxelGrid
from ..models.voxels import VoxelModel
from ..series import TiltSeries, check_series
from . import tuning
from .descent import MOST_ITERATIONS, Descent, Method, State
from .result import Iteration, Reconstruction

_WHERE = "reconstruct"
SUPPORTS = ("cylinder", "box")


def _volumes(
    series: TiltSeries,
    shape: tuple[int, int, int] | None,
    initial: ArrayLike | None,
    support: ArrayLike | str | None,
) -> tuple[tuple[int, ...], dict[str, NDArray[Any]]]:
    """The volume's shape, and those of `initial` and `support` that are arrays."""
    arrays = {
        name: _checks.real_array(_WHERE, name, value, "z, y, x")
        for name, value in (("initial", initial), ("support", support))
        if value is not None and not (name == "support" and isinstance(value, str))
    }
    ny, nx = series.images.shape[2:]
    default = next((array.shape for array in arrays.values()), (nx, ny, nx))
    sizes = _checks.sizes(_WHERE, "shape", default if shape is None else shape, "zyx")
    for name, array in arrays.items():
        if array.shape != sizes:
            raise InputError(f"{_WHERE}: {name} has shape {array.shape}, but the volume {sizes}")
    if "support" in arrays and not arrays["support"].any():
        raise InputError(f"{_WHERE}: support is zero everywhere; mark where the specimen may be")
    return sizes, arrays


def _support(support: ArrayLike | str | None, shape: tuple[int, ...]) -> tuple[str, float]:
    """The kind of support, and its radius about the tilt axis in voxels."""
    nz, _, nx = shape
    if support is None:
        support = "cylinder" if nz == nx else "box"
    if isinstance(support, str):
        kind = _checks.choice(_WHERE, "support", support, SUPPORTS)
        return kind, min(nz, nx) / 2 if kind == "cylinder" else math.inf
    z, x = np.nonzero(np.any(support, axis=1))
    return "mask", float(np.hypot(z - (nz - 1) / 2, x - (nx - 1) / 2).max()) + 0.5


def voxel_model(
    backend: Backend,
    series: TiltSeries,
    shape: tuple[int, ...],
    binning: int | None,
    radius: float,
    *,
    keep: bool = True,
) -> VoxelModel:
    """The series' forward model, with the default binning if none is given."""
    if binning is None:
        thickness = slice_thickness(series.microscope, series.pixel_size)
        binning = max(int(thickness / series.pixel_size), 1)
    binning = min(_checks.integer(_WHERE, "binning", binning), 2 * max(shape))
    model = VoxelModel(backend, VoxelGrid(Views.of(series), shape, binning, radius), keep=keep)
    for n in ("scale", "depth", "binning", "radius", "guard", "wave_shape"):
        setattr(model, n, getattr(model.grid, n))
    model.slice_shape, model.tilt_angles = model.grid.upright_shape, model.views.angles[:, 0]
    return model


def reconstruct(
    series: TiltSeries,
    *,
    iterations: int | None = None,
    shape: tuple[int, int, int] | None = None,
    binning: int | None = None,
    regularizer: str = "tv",
    weight: float | None = None,
    step: float | None = None,
    batch: int = 1,
    seed: int = 0,
    initial: ArrayLike | None = None,
    support: ArrayLike | str | None = None,
    device: str = "auto",
    threads: int | None = None,
    callback: Callable[[Iteration], object] | None = None,
    progress: bool = False,
) -> Reconstruction:
    """Recover the potential from a tilt series. What is left out is derived from the series.

    Parameters
    ----------
    iterations
        Exactly this many passes over the tilts. By default, until the cost levels off.
    shape
        ``(z, y, x)`` of the volume. By default as high as the images, and as wide and deep as they
        are wide.
    binning
        Planes of voxels in each slice of the multislice.
    regularizer
        ``"tv"``, ``"lasso"`` or ``"positivity"``. All keep the potential from being negative.
    weight
        Of the regulariser in each iteration's proximal step, in V.
    step
        On the gradient of one tilt's loss, in V².
    batch
        Tilts for each update.
    seed
        Of the order of the tilts.
    initial
        The potential to start from.
    support
        Where the specimen may be: ``"cylinder"`` (inscribed about the tilt axis), ``"box"``, or a
        mask of the volume's shape. By default the cylinder, or the box for a slab.
    device
        ``"cpu"``, ``"cuda"``, or ``"auto"`` for a GPU where one works.
    threads
        On the CPU. By default the cores that the process may use.
    callback
        Called with an `Iteration` after each. It may raise `StopIteration` to finish there.
    progress
        Show a bar with the cost and the time left.
    """
    check_series(_WHERE, series)
    if iterations is not None:
        iterations = _checks.integer(_WHERE, "iterations", iterations)
    _checks.choice(_WHERE, "regularizer", regularizer, tuning.STRENGTHS)
    if weight is not None:
        weight = _checks.number(_WHERE, "weight", weight, least=0)
        if weight and regularizer == "positivity":
            raise InputError(f"{_WHERE}: positivity takes no weight; choose tv or lasso")
    if step is not None:
        step = _checks.number(_WHERE, "step", step, above=0)
    tilts = len(series.tilt_angles)
    batch = min(_checks.integer(_WHERE, "batch", batch), tilts)
    seed = _checks.integer(_WHERE, "seed", seed, least=0)
    sizes, arrays = _volumes(series, shape, initial, support)
    kind, radius = _support(support, sizes)
    exposure = counts.measure(_WHERE, series)

    backend = _backend.for_device(_WHERE, device, threads)
    model = voxel_model(backend, series, sizes, binning, radius)
    step = step or tuning.default_step(series, model, batch)
    if weight is None:
        weight = tuning.default_weight(series, model, exposure.electrons, step, regularizer)
    method = Method(regularizer, weight, step, batch, seed, tuning.patience(series, model))
    descent = _start(model, method, series, exposure, sizes, arrays)
    state = descent.state

    limit = iterations or math.ceil(MOST_ITERATIONS * math.sqrt(batch))
    with _progress.bar((iterations or 10) * tilts, _WHERE, progress) as bar:
        while len(state.costs) < limit and (iterations or not descent.converged()):
            bar.total = max(bar.total or 0, bar.n + tilts)
            descent.iterate(bar.update)
            done, cost = len(state.costs), state.costs[-1]
            bar.set_postfix_str(f"iteration {done}, cost {cost:.6g}")
            try:
                if callback is not None:
                    callback(Iteration(done, cost, lambda: _to_host(backend, state)))
            except StopIteration:
                break
        bar.total = bar.n
    if descent.failed():
        raise InputError(
            f"{_WHERE}: every iteration diverged, from a step of {step:.3g}; give a shorter step "
            "or more iterations, and check the dose and the defoci"
        )

    settings = {
        "iterations": len(state.costs),
        "converged": descent.converged(),
        "shape": list(sizes),
        "binning": model.binning,
        "regularizer": regularizer,
        "weight": weight,
        "step": step,
        "final_step": step * state.pace,
        "batch": batch,
        "seed": seed,
        "support": kind,
        "guard_band": model.guard,
        "wave_shape": list(model.wave_shape),
        "vacuum": exposure.vacuum,
        "noise_cost": series.images.size / (4 * exposure.electrons),
        "device": backend.name,
    }
    del descent, model  # their workspace makes room for the result
    potential = _to_host(backend, state)
    return Reconstruction(potential, np.array(state.costs), series.pixel_size, settings)


def _start(
    model: VoxelModel,
    method: Method,
    series: TiltSeries,
    exposure: counts.Exposure,
    shape: tuple[int, ...],
    arrays: dict[str, NDArray[Any]],
) -> Descent:
    """Put the measurements and the first estimate on the device."""
    backend, amplitudes, empty_cost = model.backend, [], 0.0
    for tilt in range(len(series.images)):
        measured = exposure.amplitudes(series, tilt)
        empty_cost += float(np.sum((measured - 1) ** 2, dtype=np.float64))
        amplitudes.append(backend.pack(measured))
    mask = backend.pack(arrays["support"] != 0) if "support" in arrays else None
    state = State(backend.zeros(shape), backend.zeros(shape))
    # Fitting the noise of one tilt may spoil the others by up to half; rounding adds a little.
    ceiling = 1.5 * empty_cost + 1e-9 * series.images.size
    if "initial" in arrays:
        backend.kernels.copy(backend.asarray(arrays["initial"]), state.estimate)
        backend.kernels.confine(state.estimate, model.radius, mask)
        backend.kernels.copy(state.estimate, state.ahead)
        workspace = backend.stack(model.slice_shape)
        first = exposure.amplitudes(series, 0)
        error = np.sqrt(model.intensities(state.ahead, 0, workspace)) - first
        ceiling += 2 * len(amplitudes) * float(np.sum(error**2))
    return Descent(model, method, amplitudes, mask, state, ceiling)


def _to_host(backend: Backend, state: State) -> NDArray[np.float32]:
    return backend.to_host(backend.unpack(state.estimate))
