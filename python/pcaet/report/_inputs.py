"""Checks of the report's arguments, and their parts that may be missing."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms

from ..physics import counts, geometry
from ..physics.alignment import Alignment
from ..physics.reconstruction import Reconstruction
from ..physics.series import TiltSeries
from ..runtime.checks import InputError

_KINDS = {
    Reconstruction: ("a pcaet.Reconstruction", "pcaet.load_result reads one from a file"),
    Alignment: ("a pcaet.Alignment", "a reconstruction made with align=True holds one"),
    Atoms: ("an ase.Atoms", "pcaet.load_atoms reads one from a file"),
}


def check(name: str, value: object, kind: type) -> None:
    """Refuse an argument of another kind, and atoms that are nowhere."""
    wanted, cure = _KINDS[kind]
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {wanted}, got {type(value).__name__}", cure)
    if isinstance(value, Atoms) and not np.isfinite(value.positions).all():
        raise InputError(f"{name} has a NaN or infinite position", "mend or remove it")


def number(entries: Mapping[str, Any], name: str) -> float | None:
    """An entry of the settings or of the atoms' info, if it is a finite number."""
    value = entries.get(name)
    return float(value) if isinstance(value, numbers.Real) and math.isfinite(value) else None


def denied(entries: Mapping[str, Any], name: str) -> bool:
    """Whether such an entry is there, and false."""
    return str(entries.get(name)) == "False"


def noise_cost(result: Reconstruction) -> float | None:
    """The cost that noise alone gives, unless that is negligible."""
    noise = number(result.settings, "noise_cost")
    return noise if noise and len(result.cost) and noise > 1e-3 * min(result.cost) else None


def least_tilted(series: TiltSeries) -> int:
    """The tilt nearest to 0° that is not wholly masked."""
    angles = geometry.stage_angles(series.tilt_angles)[:, : geometry.ROLL]
    order: list[int] = np.argsort(np.hypot(*angles.T), kind="stable").tolist()
    return next((tilt for tilt in order if not counts.masked(series, tilt).all()), order[0])
