"""What changes from one scan to the next: the probe's current and focus, and the drift."""

from dataclasses import replace
from typing import Self

import numpy as np

from ...models.probe import DISTORTIONS
from ...models.sensitivity import DEFOCUS
from ...physics.geometry import rotations
from ...runtime.arrays import Floats
from ..estimate import Block, Estimate, Preconditioner
from ..scene import Scene
from ..start import Start

# The rms of each one's normal prior: the focus in Å, the logarithm of the current, and the two
# distortions.
_PRIORS = np.array([20.0, 0.1, 0.01, 0.01])


class Exposures(Block):
    """``[tilt, (focus, log current)]``; when aligning, with the `Scan`'s two distortions too."""

    WITH_SCALE = False

    def moved(self, step: Floats) -> Self:
        """The focus acts through its square, so a linear step holds only near where it is."""
        focus = np.clip(step[:, 0], -_PRIORS[0] / 4, _PRIORS[0] / 4)
        return super().moved(np.column_stack([focus, step[:, 1:]]))

    @classmethod
    def first(cls, start: Start) -> Self:
        return cls(np.zeros((len(start.scene.views.angles), 4 if start.free_views else 2)))

    def apply(self, scene: Scene) -> Scene:
        views = scene.views
        focus, current, distortions = np.split(self.values, [1, 2], axis=1)
        scan = views.scan._replace(distortions=distortions if distortions.size else None)
        views = replace(
            views, defocus=views.defocus + focus, gains=views.gains * np.exp(current), scan=scan
        )
        return replace(scene, views=views)

    def gradient(self, at: Estimate) -> Floats:
        return self._moments(at, 0) + self.values / self._variances

    def preconditioner(self, at: Estimate) -> Preconditioner:
        """Jacobi's, less the directions that a change of the specimen would mimic exactly.

        The mean current trades against the profile's height, and a common drift against a strain.
        """
        inverse = 1 / (self._moments(at, 1) + 1 / self._variances)
        turns = rotations(at.declared.views.angles)
        even = np.ones((len(turns), 1))
        gauges = [0 * even, even, turns[:, 2, ::2], even]

        def solve(gradient: Floats) -> Floats:
            step = inverse * gradient
            for column, weights, gauge in zip(step.T, inverse.T, gauges, strict=False):
                pulled = weights[:, None] * gauge
                column -= pulled @ np.linalg.lstsq(gauge.T @ pulled, gauge.T @ column)[0]
            return step

        return solve

    def penalty(self, at: Estimate) -> float:
        return float(np.sum(self.values**2 / self._variances) / 2)

    def position_variances(self, at: Estimate) -> Floats | float:
        """The drifts' mean cannot be told from a stretch of the specimen along y, or a shear.

        A shear shows in half of the tilts, and half of it is a rigid rotation.
        """
        if (distortions := at.scene.views.scan.distortions) is None:
            return 0.0
        shear, stretch = np.mean(distortions**2, axis=0) / len(distortions)
        x, y, z = (at.scene.positions - at.scene.positions.mean(axis=0)).T ** 2
        return np.column_stack([y * shear / 2, (x + z) * shear / 2 + y * stretch, y * shear / 2])

    @property
    def _variances(self) -> Floats:
        return np.asarray(_PRIORS[: self.values.shape[1]] ** 2, np.float64)

    def _moments(self, at: Estimate, order: int) -> Floats:
        of_tilts = at.sums.moments[:, :, order, DEFOCUS : DISTORTIONS.stop].sum(axis=1)
        return np.asarray(at.likelihood.scale * of_tilts[:, : self.values.shape[1]])
