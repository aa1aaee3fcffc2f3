"""Whether refined atoms are to be trusted, and if not, the one likeliest cause."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..physics import geometry
from ..refinement.decisions import Posterior
from ..refinement.film import noise
from ..refinement.learnt import Learnt
from ..runtime import checks
from ..runtime.arrays import Floats
from . import diagnosis
from .faults import TOLERATED, Fit, ambiguity, fault_of_atoms
from .preparation import Prepared

if TYPE_CHECKING:
    from ase import Atoms

# The error of a noise level that was measured from the images.
_NOISE_LEVEL_ERROR = 0.03


class Misfit(NamedTuple):
    """The part of the signal that is `left`, and each image's misfit and any background."""

    left: float
    of_images: Floats
    backgrounds: Floats | None = None


def measure(atoms: Atoms, posterior: Posterior, aligned: bool) -> Misfit:
    """Record χ² or the R factor in `atoms`. If they only fit noise, all of them are removed."""
    at = posterior.at
    observed, views = at.likelihood.observed, at.scene.views
    pixels = np.maximum(observed.pixels, 1)
    if isinstance(observed, Learnt):
        atoms.info["r_factor"], backgrounds = observed.compared(at.images())
        misfit = at.sums.losses / pixels
        return Misfit(
            noise.left_of_projections(at), misfit / np.median(misfit[misfit > 0]), backgrounds
        )
    if supported := at.scene.species.has_film:
        _, left, each = noise.measure(at)
    else:
        each = np.array([observed.chi_squared(*pair) for pair in at.images()])
        left = observed.unexplained(each)
    fitted = atoms.info["chi_squared"] = float(each.sum() / pixels.sum())
    chance, empty = 4 * math.sqrt(2 / pixels.sum()), observed.empty.sum()
    if aligned and empty / pixels.sum() - 1 < chance:
        # Vacuum explains the images. An alignment can then hide false atoms, by moving them out of
        # the field or of the focus. Its unknowns are charged as in Schwarz's criterion.
        signal = at.likelihood.information.of_change(at.coefficients.terms).sum()
        charge = at.values["ViewCorrections"].size * np.log(pixels.mean())
        if empty - each.sum() < signal / 2 + charge:
            del atoms[:]
    misfit = each / pixels
    if supported:
        misfit = noise.relative_misfit(misfit, views.angles[:, geometry.TILT])
    return Misfit(left * (fitted - 1 > chance + _NOISE_LEVEL_ERROR), misfit)


def judge(
    atoms: Atoms, prepared: Prepared, numbers: list[int], threads: int, fit: Fit | None
) -> bool:
    """Record ``explained`` and any ``cause`` in `atoms`. Return whether another fit might mend it.

    That is one with aligned images or a film, whose lack can look like any fault of the atoms.
    """
    fit = fit if len(atoms) else None
    left = min(fit.left, 1.0) if fit else 1.0
    unexplained = not fit or fit.leaves_too_much
    stated = prepared.origin or prepared.calibrated
    wandered = fit and fit.alignment and diagnosis.has_wandered(stated, fit.alignment)
    cause = None
    if diagnosis.is_hopeless(prepared, numbers):
        cause = diagnosis.TOO_LITTLE_DOSE
    elif left > TOLERATED or wandered:
        # Drift hides a fault from the stated series, and a spoilt alignment from the aligned one.
        cause = diagnosis.confirmed_fault(prepared.calibrated, threads)
        if prepared.origin and not cause:
            cause = diagnosis.confirmed_fault(stated, threads)
    confirmed = bool(cause)
    if not cause and wandered:
        cause = diagnosis.UNALIGNED
    if not cause and fit:
        cause = fault_of_atoms(atoms, fit, threads)
    if not cause and not fit and diagnosis.hidden(prepared, numbers).any():
        cause = diagnosis.TOO_LITTLE_DOSE
    if not cause and unexplained:
        cause = "check the species, dose, tilt angles, pixel size, defoci and alignment"
    if not cause and fit and (cause := ambiguity(atoms, fit.posterior.at)):
        confirmed = True
    atoms.info.update(explained=not cause, unexplained=round(left, 4))
    if cause:
        finding = "the atoms are not to be trusted" if fit else "no atoms were found"
        if unexplained and fit:
            finding = f"the atoms do not explain the images ({left:.0%} of the signal is left)"
            for axis in "xyz":
                atoms.arrays[f"sigma_{axis}"][:] = np.nan
        atoms.info["cause"] = f"{finding}: {cause}"
        checks.warn(atoms.info["cause"], checks.FitWarning)
    elif fit and not fit.trusted:
        checks.warn(
            "the atoms of one species differ too much in brightness to be fitted as alike, so "
            "they were moved only as far as the tilts agree"
        )
    return bool(cause) and not confirmed
