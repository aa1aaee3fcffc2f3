"""The strength of the heavy atoms' thermal diffuse scattering."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...physics.scattering import TERMS
from ...runtime.arrays import Floats
from ..estimate import Block, Estimate, Preconditioner
from ..scene import Scene
from ..start import Start


@dataclass(frozen=True, eq=False)
class Absorption(Block):
    """One factor on every atom's absorptive potential, if the model has one.

    It is 1 for the Einstein model, and 0 for images that have no diffuse scattering. It may pass
    below 0, so that such images do not hold it on a bound.
    """

    LONGEST_STEP = 0.5
    BOUNDS = (-1.0, 3.0)

    #: Of the negative log likelihood. It is measured on the images of the first atoms, as the
    #: atoms' absorptions overlap, and so their information does not add up.
    curvature: float

    @classmethod
    def first(cls, start: Start) -> Self | None:
        likelihood = start.likelihood
        if not likelihood.model.basis.interaction:
            return None
        terms = start.coefficients.terms
        change = -terms * (np.arange(terms.shape[1]) >= TERMS)
        curvature = likelihood.sweep.curvature(start.scene.positions, terms, change)
        return cls(np.ones(1), likelihood.scale * curvature + 1)

    def apply(self, scene: Scene) -> Scene:
        """The factor is never quite 0, as the gradient is found by dividing by it."""
        return replace(scene, diffuse=self.values.item() or 1e-12)

    def gradient(self, at: Estimate) -> Floats:
        return np.array(
            [np.sum((at.by_term * at.coefficients.terms)[:, TERMS:]) / at.scene.diffuse]
        )

    def preconditioner(self, at: Estimate) -> Preconditioner:
        return lambda gradient: gradient / self.curvature

    def findings(self, at: Estimate) -> dict[str, Any]:
        return {"diffuse_scattering": at.scene.diffuse}
