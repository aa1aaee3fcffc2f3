"""Whether refined atoms explain the images, and what to say if they do not."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from ..physics import geometry
from ..physics.geometry import Floats
from ..refinement import findings, rounds
from ..refinement.decisions import Posterior
from ..refinement.estimate import Estimate
from ..refinement.film import noise, sites
from ..refinement.learnt import Learnt
from ..runtime import checks
from ..runtime.checks import option
from .preparation import likely_cause

if TYPE_CHECKING:
    from ase import Atoms

_NOISE_LEVEL_ERROR = 0.03
# The part of the signal that a good fit may leave; and on a film, where that is less exactly known.
_TOLERATED = 0.03
_TOLERATED_ON_FILM = 0.1
# A slab is a support if this part of the atoms stands above it, by so many Å.
_ABOVE = 0.02
_CLEARANCE = 3.0


def judge(atoms: Atoms, posterior: Posterior, *, aligned: bool) -> Floats:
    """Record in `atoms` how well they explain the images; return each image's χ² per pixel."""
    at = posterior.at
    observed, views = at.likelihood.observed, at.scene.views
    pixels, empty = observed.pixels, observed.empty.sum()
    if supported := at.scene.species.of_substrate.any():
        _, left, each = noise.measure(at)
    else:
        each = np.array([observed.chi_squared(*pair) for pair in at.images()])
        left = observed.unexplained(each.sum() / pixels.sum())
    fitted = float(each.sum() / pixels.sum())
    chance = 4 * math.sqrt(2 / pixels.sum())
    if aligned and empty / pixels.sum() - 1 < chance:
        # Vacuum explains the images. Views that are free can then hide atoms, by moving them out of
        # the field or of the focus. Each correction gains 1 from noise alone.
        signal = posterior.information.of_change(at.coefficients.terms).sum()
        if empty - each.sum() < signal / 2 + at.values["ViewCorrections"].size:
            del atoms[:]
    misfit = each / np.maximum(pixels, 1)
    if supported:
        misfit = noise.relative_misfit(misfit, views.angles[:, geometry.TILT])
    # The excess must be beyond chance, and a real part of what there was to explain. A noise level
    # that was measured from the images has its own error.
    chance += 0.01 if views.microscope.gain in (None, 1) else _NOISE_LEVEL_ERROR
    explained = fitted - 1 < chance or left < (_TOLERATED_ON_FILM if supported else _TOLERATED)
    atoms.info.update(chi_squared=fitted, explained=bool(explained))
    surface = None if supported else sites.find_surface(views, atoms.positions)
    on_film = surface and np.mean(surface.depths(atoms.positions) < -_CLEARANCE) > _ABOVE
    if on_film:
        checks.warn(
            "the specimen seems to rest on a support film, whose atoms are now among its own; name "
            f"the film's elements with {option('substrate')}, such as C"
        )
    if not explained:
        failed = left > rounds.FAILED
        for axis in "xyz" if failed else ():
            atoms.arrays[f"sigma_{axis}"][:] = np.nan
        measure = (
            f"{min(left, 1):.0%} of the specimen's signal is left"
            if supported
            else f"χ² per pixel is {fitted:.3f}, and noise alone gives 1"
        )
        checks.warn(
            f"the atoms do not explain the images ({measure}), so "
            + (
                "the fit has failed, and has no error bars"
                if failed
                else "their errors may not hold"
            )
            + ("" if on_film else f"; {likely_cause(aligned, misfit)}")
        )
    _warn_of_confusion(posterior)
    return np.asarray(misfit)


def judge_projections(atoms: Atoms, at: Estimate, trusted: bool) -> tuple[Floats, Floats]:
    """As `judge`, with the backgrounds. Each image is set against the median one."""
    observed = at.likelihood.observed
    assert isinstance(observed, Learnt)
    r_factor, backgrounds = observed.compared(at.images())
    atoms.info.update(r_factor=r_factor, explained=trusted)
    if not trusted:
        atoms.numbers = at.scene.species.numbers[at.scene.states - 1]
        checks.warn(
            "the atoms of one species differ too much in brightness to be fitted as alike, so "
            "they stay where they were traced, and their errors may not hold"
        )
    misfit = at.sums.losses / np.maximum(observed.pixels, 1)
    return misfit / np.median(misfit[misfit > 0]), backgrounds


def _warn_of_confusion(posterior: Posterior) -> None:
    """Name the species that the dose cannot tell apart."""
    from ase.data import chemical_symbols as symbols

    if pairs := findings.confused_species(posterior):
        rates = ", ".join(f"{symbols[a]} from {symbols[b]} ({r:.0%} wrong)" for a, b, r in pairs)
        checks.warn(
            f"at this dose the images hardly tell {rates}; go by each atom's species_probability"
        )
