"""A point of the refinement: named blocks of unknowns, and all that follows from their values."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..models.atom_sweep import Sums
from ..runtime.arrays import Floats, Images, Indices
from ..solver.lbfgs import Vector
from .likelihood import Likelihood
from .scene import Coefficients, Scene
from .start import Start

Preconditioner: TypeAlias = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Block(ABC):
    """Unknowns of one kind. A checkpoint saves the fields, whose arrays never change in place."""

    #: How far a value may move in one step. It is broadcast against the values.
    LONGEST_STEP: ClassVar[ArrayLike] = np.inf
    BOUNDS: ClassVar[tuple[Any, Any]] = (-np.inf, np.inf)
    #: Whether it is only for images with an absolute scale, or only for those without.
    WITH_SCALE: ClassVar[bool | None] = None

    values: Floats

    @classmethod
    def first(cls, start: Start) -> Self | None:
        """The block at the start; None if it is not fitted, or not yet."""
        return None

    @classmethod
    def of(cls, at: Estimate) -> Self:
        block = at.blocks[cls.__name__]
        assert isinstance(block, cls)
        return block

    @abstractmethod
    def apply(self, scene: Scene) -> Scene:
        """The scene with these values."""

    @abstractmethod
    def gradient(self, at: Estimate) -> Floats:
        """Of the objective, in the shape of the values."""

    @abstractmethod
    def preconditioner(self, at: Estimate) -> Preconditioner:
        """An estimate of the inverse of this block's Hessian."""

    def penalty(self, at: Estimate) -> float:
        """The negative log prior, which the objective adds to the negative log likelihood."""
        return 0.0

    def moved(self, step: Floats) -> Self:
        """After a step, within the limits."""
        step = np.clip(step, np.negative(self.LONGEST_STEP), self.LONGEST_STEP)
        return replace(self, values=np.clip(self.values + step, *self.BOUNDS))

    def afresh(self) -> Self | None:
        """Without what it has learnt from sites that were false; None if that is all."""
        return self

    def carried(self, step: Floats, origins: Indices) -> Floats:
        """A step from before the sites changed. `origins` are their former indices, or -1."""
        return step

    def position_variances(self, at: Estimate) -> Floats | float:
        """``[site, (x, y, z)]``: what its own uncertainty adds to those of the positions."""
        return 0.0

    def findings(self, at: Estimate) -> dict[str, Any]:
        """What it adds to the atoms' ``info``."""
        return {}


@dataclass(frozen=True, eq=False)
class Estimate:
    """The `blocks` by name, applied to the `declared` scene. The sweep runs when it is needed."""

    likelihood: Likelihood
    declared: Scene
    blocks: dict[str, Block]
    #: Whether the sweep also back-projects the residual.
    with_map: bool = False

    def including(self, *blocks: Block) -> Estimate:
        """With these blocks, in place of any of their kinds."""
        named = {type(block).__name__: block for block in blocks}
        return Estimate(self.likelihood, self.declared, self.blocks | named)

    def afresh(self) -> Estimate:
        blocks = {name: new for name, block in self.blocks.items() if (new := block.afresh())}
        return Estimate(self.likelihood, self.declared, blocks)

    def moved(self, step: Vector, *, with_map: bool = False) -> Estimate:
        blocks = {name: block.moved(step[name]) for name, block in self.blocks.items()}
        return replace(self, blocks=blocks, with_map=with_map)

    @property
    def values(self) -> Vector:
        return {name: block.values for name, block in self.blocks.items()}

    @cached_property
    def objective(self) -> float:
        return self.deviance / 2 + sum(block.penalty(self) for block in self.blocks.values())

    @cached_property
    def gradient(self) -> Vector:
        return {name: block.gradient(self) for name, block in self.blocks.items()}

    def preconditioner(self) -> Callable[[Vector], Vector]:
        """Block diagonal."""
        each = {name: block.preconditioner(self) for name, block in self.blocks.items()}
        return lambda vector: {name: each[name](part) for name, part in vector.items()}

    @cached_property
    def scene(self) -> Scene:
        scene = self.declared
        for block in self.blocks.values():
            scene = block.apply(scene)
        return scene

    @cached_property
    def coefficients(self) -> Coefficients:
        return Coefficients(self.likelihood.model.basis, self.scene)

    @cached_property
    def sums(self) -> Sums:
        return self.likelihood.evaluate(
            self.scene.views, self.scene.positions, self.coefficients.terms, with_map=self.with_map
        )

    def images(self) -> Iterator[tuple[Any, Images]]:
        """Each tilt's measured and predicted images."""
        scene = self.scene
        return self.likelihood.images(scene.views, scene.positions, self.coefficients.terms)

    @property
    def deviance(self) -> float:
        return 2 * self.likelihood.scale * float(self.sums.losses.sum())

    @property
    def dispersion(self) -> float:
        return self.likelihood.observed.dispersion(self.deviance)

    @property
    def unexplained(self) -> float:
        """The part of the images' signal that is left, by their deviances."""
        observed, losses = self.likelihood.observed, self.sums.losses
        total = self.dispersion * observed.pixels.sum()
        return observed.unexplained(total * losses / (losses.sum() or 1))

    @cached_property
    def by_term(self) -> Floats:
        """``[site, term]``: the gradient of the negative log likelihood by the coefficients."""
        return np.asarray(self.sums.by_term.sum(axis=0))

    def by_term_with(self, empty: Floats) -> Floats:
        """``[sector, site, term]``: the same in each sector, with more sites that are `empty`."""
        terms = np.pad(self.coefficients.terms, [(0, len(empty)), (0, 0)])
        positions = np.vstack([self.scene.positions, empty])
        return self.likelihood.evaluate(self.scene.views, positions, terms).by_term

    @cached_property
    def by_variance(self) -> Floats:
        """``[site, species]``: the same by the mean square displacements."""
        slopes = np.einsum("...t,...kt->...k", self.by_term, self.coefficients.by_variance)
        return np.asarray(self.scene.weights * slopes)

    @cached_property
    def seen(self) -> Floats:
        """``[site, sector]``: the part of all the tilts that lie in a sector and show a site."""
        return self.seen_at(self.scene.positions)

    def seen_at(self, positions: Floats) -> Floats:
        likelihood = self.likelihood
        return likelihood.observed.seen(likelihood.information, self.scene.views, positions)

    @cached_property
    def visibility(self) -> Floats:
        """``[site]``: the part of all the tilts that show it."""
        return np.asarray(self.seen.sum(axis=1))
