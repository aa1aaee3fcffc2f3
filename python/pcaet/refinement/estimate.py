"""A point of the refinement: the unknowns' values, and all that is worked out from them."""

from __future__ import annotations

import copy
import dataclasses
import functools

import numpy as np
from numpy.typing import NDArray

from ..physics.geometry import Floats
from ..solver.lbfgs import Preconditioner
from . import coupling
from .blocks import Blocks, join
from .likelihood import Likelihood
from .neighbourhood import Neighbourhood
from .planes import Planes
from .species_table import SpeciesTable, mixed, projected


class Estimate:
    """The blocks, with the likelihood evaluated at their values."""

    def __init__(self, likelihood: Likelihood, blocks: Blocks, *, with_map: bool = False) -> None:
        self.likelihood = likelihood
        self.information = likelihood.information
        self.blocks = blocks
        sites = blocks.sites
        self.species = blocks.widths.species
        basis = likelihood.model.basis
        basis = dataclasses.replace(basis, interaction=basis.interaction * blocks.absorption.factor)
        self.table = SpeciesTable(
            basis, self.species, blocks.widths.values, blocks.variation.values
        )
        #: ``[site, species]``.
        self.weights = self.species.weights(sites.strengths, sites.free)
        if sites.occupancies.size:
            self.weights *= sites.occupancies[:, None]
        #: ``[site, term]``.
        self.terms = mixed(self.weights, self.table.own)
        self.evaluation = likelihood.evaluate(
            blocks.sites.positions,
            self.terms,
            blocks.views.values,
            blocks.envelope.values,
            with_map=with_map,
        )
        self.dispersion = likelihood.dispersion(self.evaluation.value)

    @functools.cached_property
    def by_variance(self) -> Floats:
        """``[site, species]``: the gradient by the mean square displacements."""
        return self.weights * projected(self.evaluation.by_term, self.table.by_variance)

    @functools.cached_property
    def seen(self) -> Floats:
        """``[site, sector]``: the part of each sector's tilts that show a site."""
        return self.information.seen(self.blocks.sites.positions)

    @functools.cached_property
    def visibility(self) -> Floats:
        """``[site]``: the part of all the tilts that do."""
        shares = self.information.shares
        return np.asarray(np.einsum("ak,k->a", self.seen, shares))

    @functools.cached_property
    def neighbourhood(self) -> Neighbourhood:
        return Neighbourhood(self.blocks.sites.positions)

    @functools.cached_property
    def planes(self) -> Planes:
        return Planes(self.information, self.blocks.sites.positions)

    @functools.cached_property
    def leverages(self) -> Floats:
        """``[site]``: `coupling.leverages`, with the mean of the species standing for all."""
        kind = self.table.species.mean(axis=0)
        return coupling.leverages(self.information, kind, self.blocks.sites.positions)

    @functools.cached_property
    def in_specimen(self) -> NDArray[np.bool_]:
        """``[site]``: those that are held on one of the specimen's species."""
        return np.asarray(~self.blocks.sites.free & self.weights[:, ~self.species.in_film].any(1))

    def informed(self) -> Estimate:
        """A copy for decisions and error bars, whose information has the envelope as fitted."""
        if not self.blocks.envelope.values.size:
            return self
        other = copy.copy(self)
        for stale in ("planes", "leverages"):
            vars(other).pop(stale, None)
        other.information = self.likelihood.information_with(self.blocks.envelope.values)
        return other

    def objective(self) -> float:
        """What the refinement minimises."""
        return self.evaluation.value + sum(block.penalty(self) for block in self.blocks)

    def gradient(self) -> Floats:
        """Of the objective, by `Blocks.vector`."""
        return join(block.gradient(self) for block in self.blocks)

    def preconditioner(self) -> Preconditioner:
        """Block diagonal."""
        each = [block.preconditioner(self) for block in self.blocks]
        return lambda vector: join(
            apply(part) for apply, part in zip(each, self.blocks.split(vector), strict=True)
        )
