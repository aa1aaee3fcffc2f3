"""Checks of the report's arguments, and their parts that may be missing."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from numpy.typing import NDArray

from ..physics.alignment import Alignment
from ..physics.reconstruction import Reconstruction
from ..physics.series import PROJECTION, TiltSeries, check_series
from ..runtime.checks import InputError


def check_result(result: object) -> None:
    """Refuse anything but a `Reconstruction`."""
    if not isinstance(result, Reconstruction):
        raise InputError(
            f"result must be a pcaet.Reconstruction, got {type(result).__name__}; "
            "pcaet.load_result reads one from a file"
        )


def check_alignment(alignment: object, series: TiltSeries | None) -> None:
    """Refuse anything but an `Alignment`, and a series that it is not for."""
    if not isinstance(alignment, Alignment):
        raise InputError(
            f"alignment must be a pcaet.Alignment, got {type(alignment).__name__}; "
            "a reconstruction made with align=True holds one"
        )
    if series is not None:
        check_series(series)
        alignment.apply(series)


def check_atoms(name: str, atoms: object) -> None:
    """Refuse anything but atoms at finite positions."""
    if not isinstance(atoms, Atoms):
        raise InputError(
            f"{name} must be an ase.Atoms, got {type(atoms).__name__}; "
            "pcaet.load_atoms reads one from a file"
        )
    if not np.isfinite(atoms.positions).all():
        raise InputError(f"{name} has a NaN or infinite position; mend or remove it")


def projected(result: Reconstruction) -> bool:
    """Whether a volume was made from projections."""
    return str(result.settings.get("contrast")) == PROJECTION


def volume_unit(result: Reconstruction) -> str:
    return "image unit / Å" if projected(result) else "V"


def backgrounds(result: Reconstruction) -> NDArray[np.float64] | None:
    """The level that was fitted to each projection."""
    try:
        levels = np.asarray(result.settings["background"], np.float64)
    except (KeyError, TypeError, ValueError):
        return None
    return levels if levels.size else None


def column(atoms: Atoms, name: str) -> NDArray[np.float64] | None:
    """A finite number for each atom, or None if there is no such column or no atom."""
    values = atoms.arrays.get(name)
    if values is None or values.ndim != 1 or values.dtype.kind not in "iuf" or not len(values):
        return None
    return np.asarray(values, np.float64) if np.isfinite(values).all() else None


def error_bars(atoms: Atoms) -> NDArray[np.float64] | None:
    """``[atom, 3]``: the standard errors along x, y and z in Å, if the atoms have any that hold."""
    if str(atoms.info.get("explained")) == "False":
        return None
    columns = [column(atoms, f"sigma_{axis}") for axis in "xyz"]
    usable = [values for values in columns if values is not None and values.min() > 0]
    return np.column_stack(usable) if len(usable) == 3 else None


def number(entries: Mapping[str, Any], name: str) -> float | None:
    """An entry of the settings or of the atoms' info, if it is a finite number."""
    value = entries.get(name)
    return float(value) if isinstance(value, numbers.Real) and math.isfinite(value) else None
