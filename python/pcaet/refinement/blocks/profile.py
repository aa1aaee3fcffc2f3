"""The image of an atom in a projection: its profile, its widening with depth, and saturation."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from ...models.probe import WIDENING, profile_terms
from ...physics import scattering, spectra
from ...runtime.arrays import Floats
from ..estimate import Block, Estimate, Preconditioner
from ..learnt import noise_spectrum
from ..scene import Scene
from ..start import Start

# The rms widths in Å among which the first profile is sought.
_WIDTHS = np.geomspace(0.15, 1.0, 40)
_HEIGHT = 2  # the index of its logarithm


class Profile(Block):
    """The `Scan`'s widening, its saturation, and the coefficients of its profile."""

    WITH_SCALE = False
    LONGEST_STEP = (np.inf, np.inf, 0.3, 1.0, 1.0, 1.0, 1.0)
    #: The profile must fall at the highest frequencies, which the images no longer show.
    BOUNDS = ((0, 0, *[-np.inf] * 5), (*[np.inf] * 5, 0, 0))

    @classmethod
    def first(cls, start: Start) -> Self:
        """The Gaussian whose images best fit the measured ones, ring by ring."""
        from scipy.fft import rfft2

        likelihood, scene = start.likelihood, start.scene
        plane = spectra.Plane(scene.views.image_shape)
        sums = np.zeros((3, *plane.q.shape))
        pairs = likelihood.images(scene.views, scene.positions, start.coefficients.terms)
        for measured, predicted in pairs:
            shown = rfft2(-measured.residuals(0.0))
            points = rfft2(measured.less_background(measured.weights * predicted))
            sums += np.sum(np.real([points, shown, shown] * np.conj([points, points, shown])), 1)
        power, cross, whole = (plane.table(part)[1:] for part in sums)
        noise = whole - cross**2 / (power + 1e-30) + 1e-8 * whole.max()
        q = spectra.FREQUENCIES[1:] * 0.5 / scene.views.pixel_size
        shapes = scattering.blur(_WIDTHS, q)
        heights = np.maximum(shapes @ (q * cross / noise) / (shapes**2 @ (q * power / noise)), 1e-9)
        best = np.argmax(heights * (shapes @ (q * cross / noise)))
        block = cls(np.zeros(7))
        block.values[[_HEIGHT, 5]] = np.log(heights[best]), -2 * (np.pi * _WIDTHS[best]) ** 2
        # What that profile leaves is the first estimate of the noise.
        views = block.apply(scene).views
        pairs = likelihood.images(views, scene.positions, start.coefficients.terms)
        start.likelihood = likelihood.with_noise(noise_spectrum(pairs), views.scan.profile)
        return block

    def scaled(self, factor: float) -> Self:
        values = self.values.copy()
        values[_HEIGHT] += np.log(factor)
        return replace(self, values=values)

    def apply(self, scene: Scene) -> Scene:
        widening, saturation, *profile = self.values
        scan = scene.views.scan._replace(
            profile=np.array(profile), widening=widening, saturation=saturation
        )
        # The rms width of the Gaussian that falls as much between two typical frequencies.
        fall = float(scan.profile @ profile_terms(np.array([0.3, 0.7])) @ [1, -1])
        width = np.sqrt(max(fall, 0) / (2 * np.pi**2 * 0.4))
        return replace(scene, views=replace(scene.views, scan=scan), widths=max(width, 0.02))

    def gradient(self, at: Estimate) -> Floats:
        gradient = _moments(at)[0, :-1]
        gradient[2:] += _sharpness(at)[1]
        return gradient

    def preconditioner(self, at: Estimate) -> Preconditioner:
        """Gauss-Newton, for the values that are not pressed against a bound.

        The height and the saturation wait until sites are held, as free strengths would undo them.
        """
        from scipy.linalg import block_diag

        moments = _moments(at)
        curvatures = block_diag(np.diag(moments[1, :2] + 1e-30), moments[1:, 2:-1] + np.eye(5))
        curvatures[0, 2:] = curvatures[2:, 0] = moments[1:, -1]
        low, high = (self.values == bound for bound in self.BOUNDS)
        gradient = at.gradient["Profile"]
        free = ~(low & (gradient > 0) | high & (gradient < 0))
        free[1:3] &= at.scene.states.any()
        inverse = np.zeros_like(curvatures)
        inverse[np.ix_(free, free)] = np.linalg.inv(curvatures[np.ix_(free, free)])
        return partial(np.matmul, inverse)

    def penalty(self, at: Estimate) -> float:
        return _sharpness(at)[0]

    def findings(self, at: Estimate) -> dict[str, Any]:
        return {"widening": float(np.sqrt(self.values[0]))}


def _moments(at: Estimate) -> Floats:
    return np.asarray(at.likelihood.scale * at.sums.moments.sum(axis=(0, 1))[:, WIDENING:])


def _sharpness(at: Estimate) -> tuple[float, Floats]:
    """½ Σ log det F, over the atoms' information F on their positions; and its gradient.

    Atoms whose positions follow the noise look sharper than they are. Integrating over the
    positions, in Laplace's approximation, adds this term, which cancels that bias.
    """
    views = at.scene.views
    q = spectra.FREQUENCIES * 0.5 / views.pixel_size
    terms = profile_terms(q)
    rings = q**3 * np.exp(2 * views.scan.profile @ terms) / np.array(at.likelihood.noise)
    coordinates = 3 * np.count_nonzero(at.scene.states)
    return coordinates / 2 * float(np.log(rings.sum())), coordinates * terms @ rings / rings.sum()
