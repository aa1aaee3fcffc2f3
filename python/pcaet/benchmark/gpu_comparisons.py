"""What ``pcaet check`` tries on a GPU beyond the kernels' comparisons, mostly against the CPU."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
from ase import Atoms

from .. import ops
from ..pipeline.reconstruction import reconstruct
from ..pipeline.run import run
from ..runtime import gpus
from ..runtime.backend import Backend
from ..runtime.cpu import CpuBackend
from ..simulation.images import simulate
from .comparisons import BEAM, SHAPE, Comparison, Results, comparisons, of_op, outcome, uniform

# For a whole job, whose searches may stop a step apart: 1 pm in the positions.
_JOB_TOLERANCE = 5e-3
# The waves of the paper's needle, for which cuFFT has other kernels than for small ones.
_NEEDLE_WAVES = {"reconstruction": (375, 360), "refinement": (400, 400)}

# Heavy enough for the refinement to model their diffuse scattering.
_simulate = partial(
    simulate,
    Atoms("Ag4", [(-1.9, 0.3, 0.9), (1.8, -1.2, -0.8), (-0.3, 0.6, -1.7), (0.9, 1.4, 1.4)]),
    tilt_angles=range(-75, 76, 25),
    defocus=[-100, -250],
    image_shape=(16, 20),
)


def _with_cpu(compute: Callable[[Backend], Any]) -> Comparison:
    return lambda backend: (compute(backend), compute(CpuBackend()))


def _conversion(backend: Backend) -> Results:
    """cupy compiles a kernel for this, so it needs NVRTC and CUDA's headers."""
    values = uniform(SHAPE).astype(float)
    return backend.asarray(backend.asarray(values, float)[::-1]), values[::-1]


def _produced(array: Any, stream: Any) -> object:
    """An array that another stream is still writing, and that offers nothing but DLPack."""

    def export(**options: Any) -> Any:
        with stream:
            return array.__dlpack__(**options)

    return SimpleNamespace(__dlpack__=export, __dlpack_device__=array.__dlpack_device__)


def _dlpack_round_trip(backend: Backend) -> Results:
    """From the current stream to a second, and back."""
    streams = gpus.runtime().cupy.cuda
    first = streams.get_current_stream()
    second = streams.Stream(non_blocking=True)
    values = uniform(SHAPE)
    there = ops.rotate(backend.asarray(values), 20)
    with second:
        back = ops.prox_tv(_produced(there, first), 0.1)
    result = backend.to_host(ops.rotate(_produced(back, second), -20))
    return result, ops.rotate(ops.prox_tv(ops.rotate(values, 20), 0.1), -20)


def _simulation(backend: Backend) -> Any:
    return _simulate(dose=None, device=backend.name).images


def _potential(backend: Backend, batch: int) -> Any:
    """A GPU runs the tilts directly, then captures them as graphs, and then replays those."""
    series = _simulate(dose=1e6, device="cpu")
    return reconstruct(series, iterations=3, batch=batch, device=backend.name).potential


def _whole_job(backend: Backend) -> tuple[Any, ...]:
    """The potential and the refined positions of four atoms."""
    job = run(_simulate(dose=1e6, device="cpu"), ["Ag"], iterations=4, device=backend.name)
    positions = job.atoms.positions
    return job.reconstruction.potential, positions[np.argsort(positions[:, 0])]


def gpu_outcomes(backend: Backend) -> list[dict[str, Any]]:
    """Of every comparison. The simplest come first, as a fault on a GPU fails all that follow."""
    cases = comparisons() | {
        "a conversion by cupy": _conversion,
        "DLPack on a second stream": _dlpack_round_trip,
        "a tilt as graphs": _with_cpu(partial(_potential, batch=1)),
        "a batch of tilts as graphs": _with_cpu(partial(_potential, batch=3)),
        "a simulation": _with_cpu(_simulation),
    }
    for stage, shape in _NEEDLE_WAVES.items():
        phases = uniform((2, *shape))
        cases[f"the wave of the needle's {stage}"] = of_op("multislice", phases=phases, **BEAM)
    outcomes = [outcome(backend, *case) for case in cases.items()]
    return [*outcomes, outcome(backend, "a whole job", _with_cpu(_whole_job), _JOB_TOLERANCE)]
