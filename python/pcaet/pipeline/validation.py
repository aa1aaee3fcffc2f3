"""A check that needs no truth: the whole job again, on each half of the tilts."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from ..physics import geometry
from ..physics.reconstruction import Reconstruction
from ..physics.series import TiltSeries
from ..runtime import checks
from ..runtime.checks import InputError, option
from ..scoring import halves

if TYPE_CHECKING:
    from ase import Atoms

_LEAST_TILTS = 4


def check_tilts(series: TiltSeries) -> None:
    """Refuse a series that has no two halves."""
    if (count := len(series)) < _LEAST_TILTS:
        raise InputError(
            f"{option('validate')} needs at least {_LEAST_TILTS} tilts, and the series has {count}",
            "leave it out",
        )


def half(series: TiltSeries, which: int) -> TiltSeries:
    """Every other tilt in the order of the angles, so that both halves span them all."""
    angles = geometry.stage_angles(series.tilt_angles)[:, geometry.TILT]
    return series[np.sort(np.argsort(angles, kind="stable")[which::2])]


def validate(
    series: TiltSeries,
    atoms: Atoms,
    job: Callable[[TiltSeries], tuple[Reconstruction, Atoms]],
    threads: int,
) -> dict[str, Any]:
    """The entries of ``validation.json``, for the `atoms` that `job` made of the whole series."""
    # The whole series has already given the warnings that matter.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        (first, first_atoms), (second, second_atoms) = (job(half(series, k)) for k in (0, 1))
    entries = halves.agreement(atoms, first_atoms, second_atoms)
    entries |= halves.shell_correlation(
        first.potential, second.potential, first.voxel_size, threads
    )
    if entries["position_error"] is None:
        checks.warn(
            f"the halves give no position error, as a fit failed or they share too few "
            f"atoms (they have {len(first_atoms)} and {len(second_atoms)}); the result is not "
            "confirmed"
        )
    return entries
