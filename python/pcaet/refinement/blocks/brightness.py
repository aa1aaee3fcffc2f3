"""How bright each species is in a projection."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from ...runtime.arrays import Floats
from ..estimate import Block, Estimate, Preconditioner
from ..scene import Scene
from ..start import Start
from .profile import Profile


class Brightness(Block):
    """``[species]``: its logarithm. The brightest species stays at 0."""

    LONGEST_STEP = 0.3

    @classmethod
    def first(cls, start: Start) -> Self | None:
        return None if start.scene.brightness is None else cls(np.log(start.scene.brightness))

    @classmethod
    def absolute(cls, at: Estimate, brightness: Floats) -> list[Block]:
        """The blocks for this `brightness`, which is in units of the present brightest species'."""
        return [Profile.of(at).scaled(brightness[-1]), cls(np.log(brightness / brightness[-1]))]

    def apply(self, scene: Scene) -> Scene:
        return replace(scene, brightness=np.exp(self.values))

    def gradient(self, at: Estimate) -> Floats:
        return np.asarray(np.sum(at.scene.weights.T @ at.by_term * at.coefficients.species, axis=1))

    def preconditioner(self, at: Estimate) -> Preconditioner:
        """Jacobi's, once some sites are held. Species that are alike keep their ratio.

        A film keeps its first brightness, or it would rise to take the specimen's faint sites.
        """
        held = np.bincount(at.scene.states, minlength=len(self.values) + 1)[1:]
        members = (held > 0) * np.sum(at.scene.weights**2, axis=0)
        curvatures = members * at.likelihood.information.of_change(at.coefficients.species)
        levels = at.scene.species.levels[1:]
        fitted = (levels < levels[-1]) & ~at.scene.species.of_substrate
        together = np.equal.outer(levels, levels) & np.outer(fitted, fitted)
        totals = together @ curvatures
        return partial(np.matmul, together * (totals > 0) / (totals + self.LONGEST_STEP**-2))

    def findings(self, at: Estimate) -> dict[str, Any]:
        return {"brightness": np.exp(self.values)}
