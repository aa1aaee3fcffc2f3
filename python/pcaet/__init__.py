"""Phase-contrast atomic electron tomography."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from . import ops, reference
from ._checks import InputError
from ._version import __version__

# A program that wants only the kernels does not wait for the rest: each name loads on first use.
_HOMES = {
    "alignment.result": ["Alignment"],
    "atoms.refinement.fitting": ["refine"],
    "atoms.scoring": ["Score", "compare"],
    "atoms.tracing": ["trace"],
    "importing.assembly": ["import_series"],
    "io.alignment": ["load_alignment", "save_alignment"],
    "io.atoms": ["load_atoms", "save_atoms"],
    "io.result": ["load_result", "save_result"],
    "io.series": ["load_series", "save_series"],
    "io.volume": ["load_volume"],
    "optics": ["Microscope"],
    "series": ["TiltSeries"],
    "simulation.images": ["simulate"],
    "simulation.specimen": ["needle"],
    "solver.forward": ["ForwardModel"],
    "solver.reconstruction": ["reconstruct"],
    "solver.result": ["Iteration", "Reconstruction"],
}

if TYPE_CHECKING:
    from .alignment.result import Alignment
    from .atoms.refinement.fitting import refine
    from .atoms.scoring import Score, compare
    from .atoms.tracing import trace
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
    from .optics import Microscope
    from .series import TiltSeries
    from .simulation.images import simulate
    from .simulation.specimen import needle
    from .solver.forward import ForwardModel
    from .solver.reconstruction import reconstruct
    from .solver.result import Iteration, Reconstruction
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
    "ForwardModel",
    "InputError",
    "Iteration",
    "Microscope",
    "Reconstruction",
    "Score",
    "TiltSeries",
    "__version__",
    "compare",
    "import_series",
    "load_alignment",
    "load_atoms",
    "load_result",
    "load_series",
    "load_volume",
    "needle",
    "ops",
    "reconstruct",
    "reference",
    "refine",
    "save_alignment",
    "save_atoms",
    "save_result",
    "save_series",
    "simulate",
    "trace",
]
