"""Reading and writing series, volumes and atoms. What `pcaet` exports of this is public."""

from .alignment import load_alignment, save_alignment
from .atomic import atomic_path, check_output
from .atoms import check_atoms_suffix, load_atoms, save_atoms
from .result import check_volume_suffix, findings_in_result, load_result, save_result
from .series import load_counts, load_series, save_series
from .volume import load_volume, open_volume

__all__ = [
    "atomic_path",
    "check_atoms_suffix",
    "check_output",
    "check_volume_suffix",
    "findings_in_result",
    "load_alignment",
    "load_atoms",
    "load_counts",
    "load_result",
    "load_series",
    "load_volume",
    "open_volume",
    "save_alignment",
    "save_atoms",
    "save_result",
    "save_series",
]
