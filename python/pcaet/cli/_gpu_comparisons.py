"""What ``pcaet check`` tries on a GPU beyond the kernels, each with the CPU's result."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .. import ops
from ..ops.imaging import AMPLITUDE, imaging_plan
from ..physics.optics import Microscope
from ..pipeline.run import run
from ..runtime import gpus
from ..runtime.backend import Backend
from ..runtime.cpu import CpuBackend
from ..simulation.images import simulate
from ._comparisons import Comparison, _uniform

if TYPE_CHECKING:
    from ase import Atoms

_SHAPE = (9, 21, 26)
_SERIES: dict[str, Any] = {
    "tilt_angles": [-75, -50, -25, 0, 25, 50, 75],
    "defocus": [-100, -250],
    "image_shape": (16, 20),
}


def _conversion(backend: Backend) -> tuple[Any, Any]:
    """cupy compiles a kernel for this, so it needs NVRTC and CUDA's headers."""
    values = _uniform(_SHAPE).astype(np.float64)
    return backend.asarray(backend.asarray(values, np.float64)[::-1]), values[::-1]


class _Produced:
    """An array that another stream is still writing, and that offers nothing but DLPack."""

    def __init__(self, array: Any, stream: Any) -> None:
        self._array = array
        self._stream = stream
        self.__dlpack_device__ = array.__dlpack_device__

    def __dlpack__(self, **options: Any) -> Any:
        with self._stream:
            return self._array.__dlpack__(**options)


def _dlpack_round_trip(backend: Backend) -> tuple[Any, Any]:
    """From the current stream to a second, and back."""
    streams = gpus.runtime().cupy.cuda
    first = streams.get_current_stream()
    second = streams.Stream(non_blocking=True)
    values = _uniform(_SHAPE)
    there = ops.rotate(backend.asarray(values), 20)
    with second:
        back = ops.prox_tv(_Produced(there, first), 0.1)
    result = backend.to_host(ops.rotate(_Produced(back, second), -20))
    return result, ops.rotate(ops.prox_tv(ops.rotate(values, 20), 0.1), -20)


def _repeated_gradients(backend: Backend, tilts: int) -> tuple[Any, ...]:
    """Three times on the same memory: a GPU runs it directly, captures it, and replays it."""
    plan = imaging_plan(backend, Microscope(), _SHAPE[1:], 0.4, exposures=1, kept_slices=_SHAPE[0])
    slices = backend.empty((tilts, *_SHAPE))
    losses = backend.empty((tilts, 1), np.float64)
    measured = backend.asarray(_uniform((1, *_SHAPE[1:]), 0.5, 1.5))
    exposures = np.array([[-250.0, 0, 0, 1]])
    batch: list[Any] = [(slices[n], exposures, measured, losses[n]) for n in range(tilts)]
    results = []
    for values in _uniform((3, tilts, *_SHAPE)):
        for n in range(tilts):
            backend.kernels.copy(backend.asarray(values[n]), slices[n])
        plan.gradients(batch, 0.2, np.full(_SHAPE[0], 3.0), AMPLITUDE, 0.0)
        results += [backend.to_host(array).copy() for array in (slices, losses)]
    return tuple(results)


def _graphs(tilts: int) -> Comparison:
    return lambda backend: (
        _repeated_gradients(backend, tilts),
        _repeated_gradients(CpuBackend(), tilts),
    )


def _diffuse_gradients(backend: Backend) -> tuple[Any, ...]:
    """Of a specimen that scatters diffusely, on a period longer than its wave."""
    period = (24, 30)
    transfer = 0.1 * _uniform((1, *period)).astype(np.complex64)
    sizes: dict[str, Any] = {"exposures": 1, "kept_slices": _SHAPE[0], "period_shape": period}
    plan = imaging_plan(backend, Microscope(), _SHAPE[1:], 0.4, diffuse=transfer, **sizes)
    slices = backend.pack(_uniform(_SHAPE))
    attenuation = backend.pack(_uniform(_SHAPE, 0, 0.1)[::-1])
    by_attenuation = backend.stack(_SHAPE)
    losses = backend.empty((1,), np.float64)
    measured = backend.asarray(_uniform((1, *period), 0.5, 1.5))
    spacing = np.full(_SHAPE[0], 3.0)
    plan.forward(slices, 0.2, spacing, None, True, 0.0, attenuation)
    plan.misfit(np.array([[-250.0, 0, 0, 1]]), measured, AMPLITUDE, losses)
    plan.backward(slices, 0.2, spacing, slices, 0.0, attenuation, by_attenuation)
    return losses, slices.data, by_attenuation.data


def _diffuse_background(backend: Backend) -> tuple[Any, Any]:
    return _diffuse_gradients(backend), _diffuse_gradients(CpuBackend())


def _specimen() -> Atoms:
    from ase import Atoms

    return Atoms("Si4", [(-1.9, 0.3, 0.9), (1.8, -1.2, -0.8), (-0.3, 0.6, -1.7), (0.9, 1.4, 1.4)])


def _simulation(backend: Backend) -> tuple[Any, Any]:
    actual, expected = (
        simulate(_specimen(), **_SERIES, dose=None, device=name).images
        for name in (backend.name, "cpu")
    )
    return actual, expected


def whole_job(backend: Backend) -> tuple[Any, Any]:
    """The potential and the refined positions of four atoms."""
    series = simulate(_specimen(), **_SERIES, dose=1e6, device="cpu")
    results = []
    for name in (backend.name, "cpu"):
        job = run(series, ["Si"], iterations=4, device=name)
        positions = job.atoms.positions
        results.append((job.reconstruction.potential, positions[np.argsort(positions[:, 0])]))
    return results[0], results[1]


def comparisons() -> list[tuple[str, Comparison]]:
    """Those that hold to rounding, as `whole_job` does not."""
    return [
        ("a conversion by cupy", _conversion),
        ("DLPack on a second stream", _dlpack_round_trip),
        ("a tilt as graphs", _graphs(1)),
        ("a batch of tilts as graphs", _graphs(3)),
        ("a diffuse background", _diffuse_background),
        ("a simulation", _simulation),
    ]
