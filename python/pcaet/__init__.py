"""Phase-contrast atomic electron tomography."""

from . import ops, reference
from ._checks import InputError
from ._version import __version__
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
