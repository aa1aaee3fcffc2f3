"""How each atom's vibration differs from its species', under an empirical Bayes prior."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...runtime.arrays import Floats, Indices
from ..decisions import SURE, Posterior
from ..estimate import Block, Estimate, Preconditioner
from ..information import Information
from ..scene import Scene

# Atoms get their own widths if the layers' means scatter by this part of the variance of one atom's
# estimate. The prior is never narrower than that.
_LEAST_SCATTER = 0.1
# Atoms are grouped into so many layers, of equal numbers, from the surface inwards.
_LAYERS = 5


@dataclass(frozen=True, eq=False)
class Variation(Block):
    """``[site]``: what each adds to its species' mean square displacement, in Å²."""

    #: Of each site's normal prior.
    means: Floats
    variances: Floats

    @classmethod
    def learnt(cls, posterior: Posterior) -> Self | None:
        """With the prior that the held atoms show; None while all are alike.

        One Newton step gives each atom's mean square displacement, with a known variance. The
        prior's mean and variance in each layer follow by the method of moments.
        """
        at = posterior.at
        scene = at.scene
        members = np.append(False, ~scene.species.of_substrate)[scene.states]
        if not members.any():
            return None
        curvatures = _curvatures(at, posterior.information) + 1e-30
        values = np.zeros(len(members)) if scene.excess is None else scene.excess
        estimates = values - at.by_variance.sum(axis=1) / curvatures
        precisions = members * curvatures / posterior.dispersions

        def means(groups: Indices, values: Floats) -> Floats:
            totals = np.bincount(groups, precisions) + 1e-30
            return np.asarray(np.bincount(groups, precisions * values) / totals)[groups]

        estimates -= means(scene.states, estimates)  # which the species' own width takes up
        edges = np.quantile(posterior.density[members], np.arange(1, _LAYERS) / _LAYERS)
        layers = np.searchsorted(edges, posterior.density)
        centres = means(layers, estimates)
        # Under chance the sum is a χ² with fewer degrees of freedom than there are layers.
        least = max(_LEAST_SCATTER * members.sum(), _LAYERS * SURE)
        if scene.excess is None and np.sum(precisions * centres**2) < least:
            return None
        noise = means(layers, posterior.dispersions / curvatures)
        spreads = np.maximum(
            means(layers, (estimates - centres) ** 2) - noise, _LEAST_SCATTER * noise
        )
        # A substrate's sites keep their species' width, as most are too faint to show their own.
        own = ~posterior.in_substrate
        return cls(values, own * centres, own * spreads + 1e-8)

    def afresh(self) -> None:
        return None

    def apply(self, scene: Scene) -> Scene:
        return replace(scene, excess=self.values)

    def gradient(self, at: Estimate) -> Floats:
        return np.asarray(at.by_variance.sum(axis=1) + (self.values - self.means) / self.variances)

    def preconditioner(self, at: Estimate) -> Preconditioner:
        """Jacobi's."""
        curvatures = _curvatures(at, at.likelihood.information) + 1 / self.variances
        return lambda gradient: gradient / curvatures

    def penalty(self, at: Estimate) -> float:
        return float(np.sum((self.values - self.means) ** 2 / self.variances) / 2)

    def carried(self, step: Floats, origins: Indices) -> Floats:
        return step[origins]


def _curvatures(at: Estimate, information: Information) -> Floats:
    wider = np.einsum("...k,...kt->...t", at.scene.weights, at.coefficients.by_variance)
    return at.visibility * information.of_change(wider)
