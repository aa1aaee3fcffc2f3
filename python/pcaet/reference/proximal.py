"""Total variation and Lasso.

See "The solver and total variation" in docs/method.md.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from .. import ops
from ..runtime.arrays import Values
from ._arrays import defines


def _gradient(u: Values) -> Values:
    return np.stack([np.diff(u, axis=a, append=np.take(u, [-1], axis=a)) for a in range(3)])


def _divergence(p: Values) -> Values:
    return np.asarray(sum(np.diff(p[a], axis=a, prepend=0) for a in range(3)))


@defines(ops.prox_tv)
def prox_tv(volume: ArrayLike, weight: float, iterations: int, nonnegative: bool) -> Values:
    """See `pcaet.ops.prox_tv`."""
    # Beck and Teboulle's fast gradient projection on the dual field p, where u = data + div p.
    # The step is 1/12, as ‖∇‖² ≤ 12 in 3D, and each step is projected onto |p| ≤ weight.
    data = np.asarray(volume, float)
    floor = 0 if nonnegative else -np.inf
    dual = extrapolated = np.zeros((3, *data.shape))
    t = 1.0
    for _ in range(iterations):
        new = extrapolated + _gradient(np.maximum(data + _divergence(extrapolated), floor)) / 12
        new *= weight / np.maximum(np.linalg.norm(new, axis=0), max(weight, 1e-300))
        next_t = (1 + math.sqrt(1 + 4 * t * t)) / 2
        extrapolated = new + (t - 1) / next_t * (new - dual)
        dual = new
        t = next_t
    return np.asarray(np.maximum(data + _divergence(dual), floor))


@defines(ops.prox_l1)
def prox_l1(volume: ArrayLike, weight: float, nonnegative: bool) -> Values:
    """See `pcaet.ops.prox_l1`."""
    data = np.asarray(volume, float)
    shrunk = np.sign(data) * np.maximum(np.abs(data) - weight, 0)
    return np.asarray(np.maximum(shrunk, 0) if nonnegative else shrunk)
