"""A finished estimate as atoms, with their error bars and probabilities."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from ..physics.cell import enclose
from . import belief, information
from .candidates import MIN_SNR
from .decisions import Posterior
from .estimate import Estimate

if TYPE_CHECKING:
    from ase import Atoms

#: The part of the atoms that may be expected to be false, or of the wrong species.
MOST_WRONG = 0.05
# The search for atoms attains about this part of the matched filter's signal-to-noise ratio.
_EFFICIENCY = 0.9


def as_atoms(posterior: Posterior) -> tuple[Atoms, Atoms]:
    """The specimen's atoms, and the substrate's sites."""
    from ase import Atoms

    at = posterior.at
    species = at.scene.species
    in_substrate = species.of_substrate[at.scene.states - 1]
    odds = posterior.marginals()[:, 1:]
    odds[species.of_substrate != in_substrate[:, None]] = -np.inf
    chosen = np.arange(len(odds)), odds.argmax(axis=1)

    dispersion = posterior.dispersion
    coupled = np.maximum(posterior.relaxation.of_variances().T, 1 / (1 - dispersion.leverages))
    bounds = information.variances(
        posterior.information.of_position(at.coefficients.terms, at.seen)
    )
    atoms = Atoms(species.numbers[chosen[1]], at.scene.positions)
    enclose(atoms)
    shared = sum(block.position_variances(at) for block in at.blocks.values())
    own = bounds.T * coupled * dispersion.of_positions()
    for axis, variances in zip("xyz", own + np.transpose(shared), strict=True):
        atoms.new_array(f"sigma_{axis}", np.sqrt(variances))
    atoms.new_array("species_probability", belief.normalised(odds)[chosen])
    atoms.new_array("thermal_sigma", np.broadcast_to(at.coefficients.widths, odds.shape)[chosen])
    atoms.new_array("occupancy", posterior.occupancies[chosen])
    specimen = atoms[~in_substrate]
    for block in at.blocks.values():
        specimen.info |= block.findings(at)
    specimen.info["missed"] = _missed(posterior)
    return specimen, atoms[in_substrate]


def _missed(posterior: Posterior) -> dict[str, float]:
    """For each of the specimen's species, the part of its atoms that noise is expected to hide.

    An atom lies d standard deviations from vacuum. Shown with z of them, it gains zd - d² / 2 in
    log likelihood, and 3 / 2 by its position. That must outweigh its priors and Occam factor.
    """
    from ase.data import chemical_symbols
    from scipy.special import ndtr

    at, information = posterior.at, posterior.information
    species, kinds = at.scene.species, at.coefficients.species
    sites = ~posterior.in_substrate
    if not sites.any():
        return {chemical_symbols[number]: 1.0 for number in species.numbers[~species.of_substrate]}
    step = -(-sites.sum() // 1000)
    softening = posterior.relaxation.of_curvature(at.coefficients.by_strength)
    sharpness = (softening * at.visibility / posterior.dispersions)[sites][::step, None]
    d = _EFFICIENCY * np.sqrt(sharpness * information.of_change(kinds))
    volumes = np.sqrt(np.prod(2 * np.pi * information.position_variances(kinds), 1) / sharpness**3)
    priors = (
        np.log(volumes * (posterior.density[sites][::step, None] + 1e-6)) + posterior.log_shares
    )
    least = np.maximum(d / 2 - (priors + 1.5) / d, MIN_SNR)
    shares = ndtr(least - d).mean(axis=0)
    return {
        chemical_symbols[species.numbers[k]]: round(float(shares[k]), 4)
        for k in np.flatnonzero(~species.of_substrate)
    }


def missed_by(atoms: Atoms, fit: Estimate) -> dict[str, float]:
    """For atoms that are kept in place of a `fit`, the part of each species that they lack."""
    from ase.data import chemical_symbols

    species, amounts = fit.scene.species, fit.scene.weights.sum(axis=0)
    counts = np.sum(atoms.numbers[:, None] == species.numbers, axis=0)
    shares = 1 - counts / np.maximum(amounts, np.maximum(counts, 1))
    own = np.flatnonzero(~species.of_substrate)
    return {chemical_symbols[species.numbers[k]]: round(float(shares[k]), 4) for k in own}


def false_share(atoms: Atoms, posterior: Posterior) -> float:
    """The part of the `atoms` that is expected to be false.

    The field's rim does not count, where what lies beyond it puts every site in doubt.
    """
    scene = posterior.at.scene
    kept = np.isin(scene.species.numbers[scene.states - 1], atoms.numbers) & ~posterior.in_substrate
    inner = kept & posterior.information.is_inner(scene.positions)
    empty = belief.normalised(posterior.log_odds)[inner if inner.any() else kept, 0]
    return float(empty.sum() / max(len(empty), 1))


def drop_hidden(atoms: Atoms, posterior: Posterior) -> None:
    """Leave out the fainter species that the dose cannot show, and report them as wholly missed.

    The atoms of theirs that show are those that noise has helped, and many of them are false.
    """
    missed = atoms.info["missed"]
    for symbol in list(missed)[:-1]:
        if missed[symbol] > 0.5 or false_share(atoms, posterior) > MOST_WRONG:
            missed[symbol] = 1.0
            del atoms[np.array(atoms.symbols == symbol, bool)]


def confused_species(posterior: Posterior) -> list[tuple[int, int, float]]:
    """Pairs of atomic numbers that the images hardly tell apart, and how often they would fail.

    That is Φ(-d / 2), for the distance d between the two in standard deviations of the noise.
    """
    from scipy.special import ndtr

    if posterior.in_substrate.all():
        return []
    species, coefficients = posterior.at.scene.species, posterior.at.coefficients.species
    dispersion = np.median(posterior.dispersions[~posterior.in_substrate])
    pairs = []
    for a, b in itertools.combinations(np.flatnonzero(~species.of_substrate), 2):
        curvature = posterior.information.of_change(coefficients[a] - coefficients[b])
        if (rate := ndtr(-np.sqrt(curvature / dispersion) / 2)) > MOST_WRONG:
            pairs.append((species.numbers[a], species.numbers[b], rate))
    return pairs
