"""Whether refined atoms are to be trusted, and if not, the one likeliest cause."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..models.atoms import atom_model
from ..physics import geometry
from ..physics.alignment import Alignment
from ..refinement import findings
from ..refinement.blocks.views import ViewCorrections
from ..refinement.decisions import SURE, Posterior
from ..refinement.estimate import Estimate
from ..refinement.film import noise, sites
from ..refinement.findings import MOST_WRONG
from ..refinement.learnt import Learnt
from ..refinement.restarts import is_disguised
from ..refinement.unnamed import in_projections, unnamed_element
from ..runtime import checks
from ..runtime.arrays import Floats
from ..runtime.checks import option
from ..scoring.score import match
from ..tracing.species import rival
from . import diagnosis
from .preparation import Prepared

if TYPE_CHECKING:
    from ase import Atoms

# The error of a noise level that was measured from the images.
_NOISE_LEVEL_ERROR = 0.03
# The part of the signal that a good fit may leave. Wrong atoms leave twice as much, or more.
_TOLERATED = 0.1
# Projections may have been denoised, and what is left of their noise then passes for signal. Right
# atoms leave half of it in such a measured film.
_TOLERATED_IN_PROJECTIONS = 0.7
# A slab is a support if this part of the atoms stands above it, by so many Å.
_ABOVE = 0.02
_CLEARANCE = 3.0


class Misfit(NamedTuple):
    """The part of the signal that is `left`, and each image's misfit and any background."""

    left: float
    of_images: Floats
    backgrounds: Floats | None = None


class Fit(NamedTuple):
    """What a verdict rests on. `left` is as in `Misfit`, and `trusted` as in `rounds.Progress`."""

    posterior: Posterior
    left: float
    trusted: bool
    alignment: Alignment | None

    @property
    def leaves_too_much(self) -> bool:
        has_scale = self.posterior.at.scene.has_scale
        return self.left > (_TOLERATED if has_scale else _TOLERATED_IN_PROJECTIONS)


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
    cause = None
    if diagnosis.is_hopeless(prepared, numbers):
        cause = diagnosis.TOO_LITTLE_DOSE
    elif left > _TOLERATED:
        cause = diagnosis.confirmed_fault(prepared.calibrated, threads)
    confirmed = bool(cause)
    if not cause and fit and fit.alignment:
        stated = prepared.origin or prepared.calibrated
        cause = diagnosis.failed_alignment(stated, fit.alignment, threads)
    if not cause and fit:
        cause = _fault_of_atoms(atoms, fit, threads)
    if not cause and not fit and diagnosis.hidden(prepared, numbers).any():
        cause = diagnosis.TOO_LITTLE_DOSE
    if not cause and unexplained:
        cause = "check the species, dose, tilt angles, pixel size, defoci and alignment"
    if not cause and fit and (cause := _ambiguity(atoms, fit.posterior.at)):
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


def _fault_of_atoms(atoms: Atoms, fit: Fit, threads: int) -> str | None:
    """What the fitted atoms show to be wrong, from the most basic fault on."""
    from ase.data import chemical_symbols as symbols

    posterior, at = fit.posterior, fit.posterior.at
    if at.scene.has_scale and _mirror_fits_better(at):
        return "the tilt angles have the wrong sign, so the atoms are mirrored; negate the angles"
    surface = fit.trusted and sites.find_surface(at.scene.views, atoms.positions)
    if surface and np.mean(surface.depths(atoms.positions) < -_CLEARANCE) > _ABOVE:
        return (
            "the specimen rests on a support film, whose atoms are among its own; name the "
            f"film's elements with {option('substrate')}, such as C, and no species that is absent"
        )
    unnamed = unnamed_element(posterior, fit.left, threads)
    # Any flaw of a poor fit can make atoms look fainter than they are, but not brighter.
    brighter = unnamed and at.scene.has_scale and unnamed.number > at.scene.species.numbers.max()
    unnamed = unnamed if brighter or not fit.leaves_too_much else None
    confirmed = not fit.leaves_too_much and (fit.trusted or _confirms_species(atoms, posterior))
    if not fit.trusted:
        # Where all the atoms differ in brightness, a few odd sites prove nothing.
        unnamed = (
            unnamed if unnamed and unnamed.sites > MOST_WRONG * len(at.scene.positions) else None
        )
        if not confirmed and atoms.has("intensity"):  # A very bright atom spoils the whole fit.
            unnamed = in_projections(atoms.arrays["intensity"], atoms.numbers) or unnamed
    if unnamed:
        other = ", or state the lens and the camera's MTF" if at.scene.has_scale else ""
        return (
            f"{unnamed.sites} sites show an element that is not named, with Z near "
            f"{unnamed.number}; add it to {option('species')}{other}"
        )
    if fit.leaves_too_much or (confirmed and not fit.trusted):
        return None
    if not confirmed:
        return (
            "those of one species differ too much in brightness to tell the species; check the "
            "alignment, and name the elements of any support, but none that is absent"
        )
    if is_disguised(at):
        return "one species stands in for lighter atoms; check the species and the alignment"
    mistaken = 1 - atoms.arrays["species_probability"].mean()
    false = findings.false_share(atoms, posterior)
    if mistaken + false <= MOST_WRONG:
        return None
    if mistaken < false:
        return diagnosis.TOO_LITTLE_DOSE
    pairs = findings.confused_species(posterior)
    which = ", ".join(f"{symbols[a]} from {symbols[b]}" for a, b, _ in pairs) or "the species"
    return f"the dose is too low to tell {which}; name only one of those that are alike"


def _confirms_species(atoms: Atoms, posterior: Posterior) -> bool:
    """Whether a fit that is not trusted agrees with the given species, if there is a choice."""
    numbers = np.append(0, posterior.at.scene.species.numbers)
    atoms = atoms[posterior.information.is_inner(atoms.positions)]
    own, fitted = match(atoms.positions, posterior.at.scene.positions)
    alike = np.sum(atoms.numbers[own] == numbers[posterior.log_odds.argmax(axis=1)[fitted]])
    # With the brightest species absent, each might have taken a fainter one's name.
    confirmed = alike >= (1 - MOST_WRONG) * len(atoms) and numbers[-1] in atoms.numbers
    return bool(len(numbers) == 2 or confirmed)


def _ambiguity(atoms: Atoms, at: Estimate) -> str | None:
    """Projections that another naming of the atoms would fit as well."""
    from ase.data import chemical_symbols as symbols

    species, brightness = at.scene.species, at.scene.brightness
    if brightness is None:
        return None
    own = ~species.of_substrate
    if other := rival(species.numbers[own], brightness[own], atoms.numbers, atoms.positions):
        return (
            f"projections cannot tell the species {symbols[atoms.numbers.max()]} from "
            f"{symbols[other]} where only one is present; name only that element"
        )
    return None


def _mirror_fits_better(at: Estimate) -> bool:
    """The likelihood ratio, in a few tilts, of the specimen's mirror image under opposite tilts.

    Both have the same projections. They differ only in which atoms are nearer to the focus.
    """
    views, observed, model = at.scene.views, at.likelihood.observed, at.likelihood.model
    positions, terms, backend = at.scene.positions, at.coefficients.terms, model.backend
    # Defoci that were fitted have followed the specimen's mean depth.
    fitted = ViewCorrections.frees(at, "defocus")
    depths = geometry.rotations(views.angles)[:, 2:] @ positions.mean(axis=0)
    other = replace(
        views, angles=views.angles * [-1, -1, 1], defocus=views.defocus + 2 * fitted * depths
    )
    flipped, options = positions * [1, 1, -1], {"electrons": views.detector.electrons}
    mirror = atom_model(backend, other, flipped, at.scene.species.numbers, keep=False, **options)
    mirror.load(flipped, terms)
    model.load(positions, terms)
    gain = 0.0
    for tilt in range(0, len(views.angles), -(-len(views.angles) // 6)):
        measured = backend.to_host(backend.unpack(observed.packed[tilt]))
        own, mirrored = (
            observed.chi_squared(measured, m.intensities(tilt)) for m in (model, mirror)
        )
        gain += (own - mirrored).sum()
    return gain / at.dispersion > 2 * SURE
