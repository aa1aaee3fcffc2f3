"""Found atoms against true ones, as the benchmarks' tables give it."""

from __future__ import annotations

import numpy as np
from ase import Atoms
from scipy.spatial.transform import Rotation

import pcaet
from pcaet.scoring.score import match


def score(atoms: Atoms, truth: Atoms, *, register: bool = False) -> str:
    """Position error in pm / found % / false % / right species %."""
    s = pcaet.compare(atoms, truth, register=register)
    return f"{s.position_error:.2f} / {s.found:.2f} / {s.false:.2f} / {s.species:.2f}"


def standard_score(atoms: Atoms, truth: Atoms) -> float:
    """The rms of the position errors over their stated σ: 1 if the error bars are honest."""
    found, true = match(atoms.positions, truth.positions)
    sigmas = np.column_stack([atoms.arrays[f"sigma_{axis}"] for axis in "xyz"])[found]
    return float(np.sqrt(np.mean(((atoms.positions[found] - truth.positions[true]) / sigmas) ** 2)))


def registered(atoms: Atoms, truth: Atoms) -> Atoms:
    """A copy of the atoms, laid on the truth."""
    atoms = atoms.copy()
    motion = pcaet.compare(atoms, truth, register=True)
    turn = Rotation.from_rotvec(motion.rotation, degrees=True)
    atoms.positions = turn.apply(atoms.positions) + motion.translation
    return atoms
