"""A finished estimate as atoms, with their error bars and probabilities."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from . import belief, envelope, information, misfit
from .decisions import Posterior
from .estimate import Estimate

if TYPE_CHECKING:
    from ase import Atoms

# Two species are said to be confused if this part of their atoms would take the other's name.
_CONFUSED = 0.05


def as_atoms(at: Estimate) -> tuple[Atoms, Atoms]:
    """The specimen's atoms, and the sites of a support film."""
    from ase import Atoms

    sites = at.blocks.sites
    info = {}
    if (fitted := at.blocks.envelope.values).size:
        info = {
            "envelope": np.array(envelope.as_mtf(fitted))[::4],
            "nyquist": 0.5 / at.likelihood.model.views.pixel_size,
        }
    if at.blocks.absorption.values.size:
        info["diffuse_scattering"] = at.blocks.absorption.factor
    posterior = Posterior(at)
    in_film = at.species.in_film[sites.strengths.astype(np.intp) - 1]
    odds = np.where(at.species.in_film == in_film[:, None], posterior.marginals()[:, 1:], -np.inf)
    kinds = odds.argmax(axis=1)
    each = np.arange(len(kinds))

    variances = information.variances(at.information.of_position(at.terms, at.seen))
    variances *= np.maximum(posterior.relaxation.of_variances(), 1 / (1 - at.leverages[:, None]))
    variances *= misfit.of_positions(at)[:, None]
    atoms = Atoms(at.species.numbers[kinds], sites.positions)
    for name, values in zip(("sigma_x", "sigma_y", "sigma_z"), variances.T, strict=True):
        atoms.new_array(name, np.sqrt(values))
    atoms.new_array("species_probability", belief.normalised(odds)[each, kinds])
    atoms.new_array("thermal_sigma", np.broadcast_to(at.table.own_widths, odds.shape)[each, kinds])
    atoms.new_array("occupancy", posterior.occupancies[each, kinds])
    specimen = atoms[~in_film]
    specimen.info = info
    return specimen, atoms[in_film]


def confused_species(at: Estimate) -> list[tuple[int, int, float]]:
    """Pairs of atomic numbers that the images hardly tell apart, and how often they would fail.

    That is Φ(-d / 2), for the distance d between the two in standard deviations of the noise.
    """
    from scipy.special import ndtr

    if not at.in_specimen.any():
        return []
    dispersion = np.median(misfit.of_strengths(at)[at.in_specimen])
    pairs = []
    for a, b in itertools.combinations(np.flatnonzero(~at.species.in_film), 2):
        curvature = at.information.of_change(at.table.species[a] - at.table.species[b])
        if (rate := float(ndtr(-np.sqrt(curvature / dispersion) / 2))) > _CONFUSED:
            pairs.append((int(at.species.numbers[a]), int(at.species.numbers[b]), rate))
    return pairs
