"""Phase-contrast atomic electron tomography."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from .importing.assembly import import_series
    from .io import (
        load_alignment,
        load_atoms,
        load_result,
        load_series,
        load_volume,
        save_alignment,
        save_atoms,
        save_result,
        save_series,
    )
    from .models.forward import ForwardModel
    from .physics.alignment import Alignment
    from .physics.optics import Microscope
    from .physics.reconstruction import Iteration, Reconstruction
    from .physics.series import TiltSeries
    from .pipeline.calibration import calibrate
    from .pipeline.exit_wave import exit_wave
    from .pipeline.reconstruction import reconstruct
    from .pipeline.refinement import refine
    from .pipeline.run import load_run, run
    from .scoring.score import Score, compare
    from .simulation.images import simulate
    from .simulation.specimen import needle
    from .tracing.tracer import trace
else:

    def __getattr__(name: str) -> Any:
        for home, names in _HOMES.items():
            if name in names:
                globals()[name] = getattr(importlib.import_module(f".{home}", __name__), name)
                return globals()[name]
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = [
    "Alignment",
    "FitError",
    "ForwardModel",
    "InputError",
    "Iteration",
    "Microscope",
    "Reconstruction",
    "Score",
    "TiltSeries",
    "__version__",
    "calibrate",
    "compare",
    "exit_wave",
    "import_series",
    "load_alignment",
    "load_atoms",
    "load_result",
    "load_run",
    "load_series",
    "load_volume",
    "needle",
    "ops",
    "reconstruct",
    "reference",
    "refine",
    "run",
    "save_alignment",
    "save_atoms",
    "save_result",
    "save_series",
    "simulate",
    "trace",
]
