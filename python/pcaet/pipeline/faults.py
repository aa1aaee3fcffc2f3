"""Faults that fitted atoms show. Those that need no atoms are in `diagnosis`."""

from __future__ import annotations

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
from ..refinement.film import sites
from ..refinement.findings import MOST_WRONG
from ..refinement.restarts import is_disguised
from ..refinement.unnamed import Unnamed, in_projections, unnamed_element
from ..runtime.checks import option
from ..scoring.score import match
from ..tracing.species import rival
from . import diagnosis

if TYPE_CHECKING:
    from ase import Atoms

#: The part of the signal that a good fit may leave. Wrong atoms leave twice as much, or more.
TOLERATED = 0.1
# Projections may have been denoised, and what is left of their noise then passes for signal. Right
# atoms leave half of it in such a measured film.
_TOLERATED_IN_PROJECTIONS = 0.7
# A slab is a support if this part of the atoms stands above it, by so many Å.
_ABOVE = 0.02
_CLEARANCE = 3.0


class Fit(NamedTuple):
    """What a verdict rests on. `left` is as in `Misfit`, and `trusted` as in `rounds.Progress`."""

    posterior: Posterior
    left: float
    trusted: bool
    alignment: Alignment | None

    @property
    def leaves_too_much(self) -> bool:
        has_scale = self.posterior.at.scene.has_scale
        return self.left > (TOLERATED if has_scale else _TOLERATED_IN_PROJECTIONS)


def fault_of_atoms(atoms: Atoms, fit: Fit, threads: int) -> str | None:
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
    confirmed = not fit.leaves_too_much and (fit.trusted or _confirms(atoms, posterior))
    if unnamed := _unnamed(atoms, fit, confirmed, threads):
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


def _unnamed(atoms: Atoms, fit: Fit, confirmed: bool, threads: int) -> Unnamed | None:
    """An element that is not named, as far as a fit of this quality can show one."""
    scene = fit.posterior.at.scene
    # One very bright atom spoils a fit of projections, but stands out among the traced ones.
    traced = not (fit.trusted or confirmed) and atoms.has("intensity")
    if traced and (found := in_projections(atoms.arrays["intensity"], atoms.numbers)):
        return found
    if fit.leaves_too_much and not scene.has_scale:
        return None
    if not (found := unnamed_element(fit.posterior, fit.left, threads)):
        return None
    if fit.leaves_too_much:  # Its flaws can make atoms look fainter, but not brighter.
        return found if found.number > scene.species.numbers.max() else None
    # Where all the atoms differ in brightness, a few odd sites prove nothing.
    return found if fit.trusted or found.sites > MOST_WRONG * len(scene.positions) else None


def _confirms(atoms: Atoms, posterior: Posterior) -> bool:
    """Whether a fit that is not trusted agrees with the given atoms, and with their species."""
    if min(atoms.info["missed"].values()) > 2 / 3:
        return False
    numbers = np.append(0, posterior.at.scene.species.numbers)
    atoms = atoms[posterior.information.is_inner(atoms.positions)]
    own, fitted = match(atoms.positions, posterior.at.scene.positions)
    alike = np.sum(atoms.numbers[own] == numbers[posterior.log_odds.argmax(axis=1)[fitted]])
    # With the brightest species absent, each might have taken a fainter one's name.
    confirmed = alike >= (1 - MOST_WRONG) * len(atoms) and numbers[-1] in atoms.numbers
    return bool(len(numbers) == 2 or confirmed)


def ambiguity(atoms: Atoms, at: Estimate) -> str | None:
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
    flipped, numbers = positions * [1, 1, -1], at.scene.species.numbers
    mirror = atom_model(
        backend, other, flipped, numbers, absorbing=model.potentials > 1, keep=False
    )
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
