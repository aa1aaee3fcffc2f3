"""Preconditioned L-BFGS on plain vectors: the two-loop recursion and its memory."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import numpy as np

from ..physics.geometry import Floats

#: Applies an estimate of the inverse Hessian to a gradient.
Preconditioner = Callable[[Floats], Floats]
#: A step s, and the change y of the gradient over it.
Pair = tuple[Floats, Floats]

_PAIRS = 12
_LEAST_KEPT = 0.5  # of a pair's curvature s·y
# The first step, as a part of the preconditioner's, which ignores how the unknowns couple.
_FIRST_SCALE = 0.3


def _dot(a: Floats, b: Floats) -> float:
    return float(np.einsum("i,i", a, b))  # BLAS would round by its thread count


def usable(pairs: Iterable[Pair]) -> list[Pair]:
    """The latest pairs that meet the curvature condition s·y > 0, which keeps H positive."""
    return [pair for pair in pairs if _dot(*pair) > 0][-_PAIRS:]


def gain(gradient: Floats, pair: Pair) -> float:
    """The fall over a step by the trapezoid rule, as in Hager and Zhang's approximate Wolfe test.

    It is exact for a quadratic, and rounds far less than the difference of two values.
    """
    step, change = pair
    return -_dot(step, gradient + change / 2)


def carried(pairs: Iterable[Pair], carry: Callable[[Floats], Floats]) -> list[Pair]:
    """The pairs for other unknowns, less those that were mostly steps of unknowns now gone."""
    both = ((pair, (carry(pair[0]), carry(pair[1]))) for pair in pairs)
    return [new for old, new in both if _dot(*new) > _LEAST_KEPT * _dot(*old)]


def direction(gradient: Floats, memory: list[Pair], precondition: Preconditioner) -> Floats:
    """-H g, where the pairs update H₀ = γ P, and γ = s·y / y·Py for the last pair."""
    result = -gradient
    alphas = []
    for step, change in reversed(memory):
        alphas.append(_dot(step, result) / _dot(step, change))
        result -= alphas[-1] * change
    gamma = _FIRST_SCALE
    if memory:
        step, change = memory[-1]
        gamma = _dot(step, change) / _dot(change, precondition(change))
    result = gamma * precondition(result)
    for step, change in memory:
        result += (alphas.pop() - _dot(change, result) / _dot(step, change)) * step
    return result
