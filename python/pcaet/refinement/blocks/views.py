"""Corrections to how each image was taken."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...alignment.matching import first_corrections
from ...alignment.unknowns import Unknowns
from ...runtime.arrays import Floats
from ..estimate import Block, Estimate, Preconditioner
from ..scene import Scene
from ..start import Start


@dataclass(frozen=True, eq=False)
class ViewCorrections(Block):
    """The vector of the alignment's `Unknowns`, of which those named in `free` may change."""

    free: list[str]
    #: How far each may move in one step.
    limits: Floats

    @classmethod
    def first(cls, start: Start) -> Self | None:
        """Gradients cannot find a shift of a whole atom, so shifts start from a correlation."""
        if not start.free_views:
            return None
        views = start.scene.views
        unknowns = Unknowns(views, start.free_views)
        values = np.zeros(unknowns.size)
        if "shift" in start.free_views:
            values = first_corrections(start.series, unknowns, start.predictor, start.coarse)
        return cls(values, list(start.free_views), unknowns.plausible)

    @classmethod
    def frees(cls, at: Estimate, unknown: str) -> bool:
        return cls.__name__ in at.blocks and unknown in cls.of(at).free

    def apply(self, scene: Scene) -> Scene:
        return replace(scene, views=Unknowns(scene.views, self.free).views(self.values))

    def gradient(self, at: Estimate) -> Floats:
        unknowns = Unknowns(at.declared.views, self.free)
        return at.likelihood.scale * unknowns.gradient(at.sums.by_view, at.scene.views)

    def preconditioner(self, at: Estimate) -> Preconditioner:
        """The Gauss-Newton step of all the views together, with the atoms held."""
        unknowns = Unknowns(at.declared.views, self.free)
        return unknowns.newton(at.sums.by_view, at.scene.views, at.likelihood.scale)

    def moved(self, step: Floats) -> Self:
        return super().moved(np.clip(step, -self.limits, self.limits))
