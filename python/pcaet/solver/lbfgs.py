"""Preconditioned L-BFGS over named blocks of unknowns, with a backtracking line search.

It is the two-loop recursion of Nocedal and Wright, Numerical Optimization, Algorithm 7.4. The
caller holds the memory, and so can save it, or carry it over to other unknowns.
"""

from collections.abc import Callable, Mapping
from typing import Protocol, TypeVar

import numpy as np

from ..runtime.arrays import Values

#: A real array for each block of unknowns, by its name. A block that is left out counts as zero.
Vector = Mapping[str, Values]
#: A step s, and the change y of the gradient over it. The inverse Hessian stays positive if s·y is.
Secant = tuple[Vector, Vector]

_PAIRS = 12
_LEAST_KEPT = 0.5  # of a pair's curvature s·y
_TRIALS = 3  # of the line search
# Each trial's step, as a part of the one before.
_SHORTER = 0.3
# The part of the preconditioner's step that is taken first, as that ignores how unknowns couple.
_FIRST = 0.7


class Point(Protocol):
    """The unknowns' values, with the objective and its gradient there."""

    @property
    def values(self) -> Vector: ...
    @property
    def objective(self) -> float: ...
    @property
    def gradient(self) -> Vector: ...


P = TypeVar("P", bound=Point)


def step(
    point: P,
    memory: list[Secant],
    move: Callable[[Vector], P],
    direction: Vector | None = None,
    *,
    rounding: float = 0.0,
    pairs: int = _PAIRS,
) -> tuple[P, list[Secant], float]:
    """One step, shortened until it goes downhill: the new point and memory, and the fall.

    If no trial goes downhill, the point stays and the memory is emptied.

    Parameters
    ----------
    move
        Evaluates the point at a step from this one. It may cut the step short, as at a bound.
    direction
        The first trial, as `proposed`. By default there is no preconditioner.
    rounding
        The objective's error. Within it the fall is taken from the slopes by the trapezoid rule, as
        in Hager and Zhang's approximate Wolfe test, which rounds far less.
    pairs
        How many steps are remembered.
    """
    direction = direction or proposed(point.gradient, memory, dict)[0]
    for _ in range(_TRIALS):
        trial = move(direction)
        s, y = _add(trial.values, -1, point.values), _add(trial.gradient, -1, point.gradient)
        curvature = _dot(s, y)
        measured = point.objective - trial.objective
        by_slopes = -_dot(s, point.gradient) - curvature / 2
        fall = float(np.clip(by_slopes, measured - rounding, measured + rounding))
        if fall >= -rounding:
            return trial, [*memory, (s, y)][-pairs:] if curvature > 0 else memory, fall
        direction = _scaled(_SHORTER, direction)
    return point, [], 0.0


def carry(memory: list[Secant], onto: Callable[[Vector], Vector]) -> list[Secant]:
    """The memory for other unknowns, less the steps that were mostly of unknowns now gone."""
    both = (((s, y), (onto(s), onto(y))) for s, y in memory)
    return [new for old, new in both if _dot(*new) > _LEAST_KEPT * _dot(*old)]


def proposed(
    gradient: Vector, memory: list[Secant], precondition: Callable[[Vector], Vector]
) -> tuple[Vector, float]:
    """The step -H g, and the fall g·H g / 2 that it promises.

    The memory updates H₀ = γ P, for the preconditioner P and the last step's γ = s·y / y·Py.
    """
    result = _scaled(-1, gradient)
    alphas = []
    for s, y in reversed(memory):
        alphas.append(_dot(s, result) / _dot(s, y))
        result = _add(result, -alphas[-1], y)
    gamma = _FIRST
    if memory:
        s, y = memory[-1]
        gamma = _dot(s, y) / _dot(y, precondition(y))
    result = _scaled(gamma, precondition(result))
    for s, y in memory:
        result = _add(result, alphas.pop() - _dot(y, result) / _dot(s, y), s)
    return result, -_dot(result, gradient) / 2


def _dot(a: Vector, b: Vector) -> float:
    # BLAS would round by its thread count. The names are sorted, as a file need not keep an order.
    return sum(float(np.einsum("i,i", a[n].ravel(), b[n].ravel())) for n in sorted(a) if n in b)


def _add(a: Vector, factor: float, b: Vector) -> Vector:
    return {name: part + factor * b.get(name, 0) for name, part in a.items()}


def _scaled(factor: float, a: Vector) -> Vector:
    return {name: factor * part for name, part in a.items()}
