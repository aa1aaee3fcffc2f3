"""Inverse curvatures, for unknowns of which some are each image's own and the others shared."""

import numpy as np

from ..physics.geometry import Floats


def damped_inverse(curvatures: Floats, spreads: Floats) -> Floats:
    """Of ``[..., n, n]``, with Gaussian priors of these `spreads`. One of 0 holds its unknown."""
    scales = spreads[..., None] * spreads[..., None, :]
    return scales * np.linalg.inv(curvatures * scales + np.eye(spreads.shape[-1]))


class Arrowhead:
    """The `damped_inverse` for all images, by a Schur complement.

    `curvatures` are ``[..., n, n]``, by each image's unknowns and then by the shared ones, whose
    spreads are `own` and `shared`. The attributes of those names are the covariances; an image's
    is that with the shared unknowns held.
    """

    def __init__(self, curvatures: Floats, own: Floats, shared: Floats) -> None:
        size = len(own)
        self.own = damped_inverse(curvatures[..., :size, :size], own)
        self._coupling = self.own @ curvatures[..., :size, size:]
        rest = curvatures[..., size:, size:] - curvatures[..., size:, :size] @ self._coupling
        self.shared = damped_inverse(rest.sum(tuple(range(rest.ndim - 2))), shared)

    def solve(self, own: Floats, shared: Floats) -> tuple[Floats, Floats]:
        """The two parts of Newton's step, from those of the gradient."""
        step = self.shared @ (shared - np.tensordot(own, self._coupling, own.ndim))
        return (self.own @ own[..., None])[..., 0] - self._coupling @ step, step
