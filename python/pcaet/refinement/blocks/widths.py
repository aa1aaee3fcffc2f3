"""Each species' thermal vibration."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from ...physics.scattering import THERMAL_SIGMA
from ...runtime.arrays import Floats
from ..estimate import Block, Estimate, Preconditioner
from ..scene import WIDTH_BOUNDS, WIDTH_STEP, Scene
from ..start import Start


@dataclass(frozen=True, eq=False)
class ThermalWidths(Block):
    """``[species]``: the rms displacement along each axis, in Å."""

    WITH_SCALE = True
    LONGEST_STEP = 0.04
    BOUNDS = WIDTH_BOUNDS

    #: A width that all share looks like an envelope. So if that is fitted, the steps hold the
    #: widths' mean with these weights, which are their information at the start. Otherwise 0.
    held: Floats

    @classmethod
    def first(cls, start: Start) -> Self:
        scene = start.scene
        each = start.likelihood.information.of_change(start.coefficients.by_width)
        held = (scene.views.microscope.mtf is not None) * np.sum(scene.weights**2, axis=0) * each
        return cls(np.full(len(held), scene.widths), held)

    def afresh(self) -> Self:
        return replace(self, values=np.full(len(self.held), THERMAL_SIGMA))

    def apply(self, scene: Scene) -> Scene:
        return replace(scene, widths=self.values)

    def gradient(self, at: Estimate) -> Floats:
        by_penalty = (_penalties(at, WIDTH_STEP) - _penalties(at, -WIDTH_STEP)) / (2 * WIDTH_STEP)
        return np.asarray(2 * self.values * at.by_variance.sum(axis=0) + by_penalty)

    def preconditioner(self, at: Estimate) -> Preconditioner:
        """Jacobi's, with the Fisher information summed over the sites of each level.

        Species that are alike keep one width, or the widths would drive them apart. A substrate
        keeps its first width, as only those of its atoms are seen that noise makes sharper. While
        most strengths are free, all keep one width, or one species would fit the false sites.
        """
        scene = at.scene
        members = np.sum(scene.weights**2, axis=0) + 1
        curvatures = members * at.likelihood.information.of_change(at.coefficients.by_width)
        levels, fitted = scene.species.levels[1:], ~scene.species.of_substrate
        alike = np.equal.outer(levels, levels) | (np.mean(scene.states > 0) < 0.5)
        together = alike & np.outer(fitted, fitted)
        inverse = together / (together @ curvatures + 1)
        shares = inverse @ self.held
        inverse -= np.outer(shares, shares) / (shares @ self.held + 1e-30)
        return partial(np.matmul, inverse)

    def moved(self, step: Floats) -> Self:
        """A held mean would drift if one width stopped at a bound, so then all stop with it."""
        if self.held.any():
            parts = (super().moved(step).values - self.values)[step != 0] / step[step != 0]
            step = step * parts.min(initial=1)
        return super().moved(step)

    def penalty(self, at: Estimate) -> float:
        return float(_penalties(at, 0).sum())


def _penalties(at: Estimate, widening: float) -> Floats:
    """``[species]``: -¼ Σ log σ², over the Cramér-Rao variances, against those at the usual width.

    Atoms whose positions follow the noise look sharper by the variance of those positions. This
    term cancels that bias of the widths, to first order.
    """
    coefficients = at.coefficients.species + widening * at.coefficients.by_width
    information, numbers = at.likelihood.information, at.scene.species.numbers
    usual = at.likelihood.model.basis.coefficients(numbers, np.full(len(numbers), THERMAL_SIGMA))[0]
    ratios = information.position_variances(coefficients) / information.position_variances(usual)
    return np.asarray(-0.25 * at.scene.weights.sum(axis=0) * np.log(ratios).sum(axis=1))
