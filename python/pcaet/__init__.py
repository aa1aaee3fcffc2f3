"""Phase-contrast atomic electron tomography."""

import importlib
import itertools
from typing import Any

from . import ops, reference
from ._version import __version__
from .runtime.checks import FitError, InputError

# A program that wants only the kernels does not wait for the rest: each name loads on first use.
_HOMES = {
    "pipeline.calibration": ["calibrate"],
    "physics.alignment": ["Alignment"],
    "pipeline.exit_wave": ["exit_wave"],
    "pipeline.refinement": ["refine"],
    "pipeline.run": ["load_run", "run"],
    "scoring.score": ["Score", "compare"],
    "tracing.tracer": ["trace"],
    "importing.assembly": ["import_series"],
    "io.alignment": ["load_alignment", "save_alignment"],
    "io.atoms": ["load_atoms", "save_atoms"],
    "io.result": ["load_result", "save_result"],
    "io.series": ["load_series", "save_series"],
    "io.volume": ["load_volume"],
    "physics.optics": ["Microscope"],
    "physics.series": ["TiltSeries"],
    "simulation.images": ["simulate"],
    "simulation.specimen": ["needle"],
    "models.forward": ["ForwardModel"],
    "pipeline.reconstruction": ["reconstruct"],
    "physics.reconstruction": ["Iteration", "Reconstruction"],
}

__all__ = ["FitError", "InputError", "__version__", "ops", "reference"]
__all__ = sorted(itertools.chain(__all__, *_HOMES.values()))


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(importlib.import_module(f".{home}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
