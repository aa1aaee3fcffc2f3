"""Preconditioned L-BFGS over named blocks of unknowns, with a backtracking line search.

It is the two-loop recursion of Nocedal and Wright, Numerical Optimization, Algorithm 7.4. The
caller holds the memory, and so can save it, or carry it over to other unknowns.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..physics.geometry import Floats

#: A real array for each block of unknowns, by its name. A block that is left out counts as zero.
Vector = Mapping[str, NDArray[Any]]

_PAIRS = 12
_LEAST_KEPT = 0.5  # of a pair's curvature s·y
_TRIALS = 3  # of the line search
# Each trial's step, as a part of the one before. The first is so much of the preconditioner's step
# too, as that ignores how the unknowns couple.
_SHORTER = 0.3


class Point(Protocol):
    """The unknowns' values, with the objective and its gradient there."""

    @property
    def values(self) -> Vector: ...
    @property
    def objective(self) -> float: ...
    @property
    def gradient(self) -> Vector: ...


P = TypeVar("P", bound=Point)


@dataclass(frozen=True, eq=False)
class Secant:
    """A step s, and the change y of the gradient over it."""

    step: Vector
    change: Vector

    @property
    def curvature(self) -> float:
        """s·y, which must be positive for the inverse Hessian to stay so."""
        return _dot(self.step, self.change)


def step(
    point: P,
    memory: list[Secant],
    move: Callable[[Vector], P],
    precondition: Callable[[Vector], Vector] = dict,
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
    precondition
        Applies an estimate of the inverse Hessian to a gradient.
    rounding
        The objective's error. Within it the fall is taken from the slopes by the trapezoid rule, as
        in Hager and Zhang's approximate Wolfe test, which rounds far less.
    pairs
        How many steps are remembered.
    """
    direction = _direction(point.gradient, memory, precondition)
    for _ in range(_TRIALS):
        trial = move(direction)
        secant = Secant(
            _add(trial.values, -1, point.values), _add(trial.gradient, -1, point.gradient)
        )
        measured = point.objective - trial.objective
        by_slopes = -_dot(secant.step, point.gradient) - secant.curvature / 2
        fall = float(np.clip(by_slopes, measured - rounding, measured + rounding))
        if fall >= -rounding:
            return trial, [*memory, secant][-pairs:] if secant.curvature > 0 else memory, fall
        direction = _scaled(_SHORTER, direction)
    return point, [], 0.0


def carry(memory: list[Secant], onto: Callable[[Vector], Vector]) -> list[Secant]:
    """The memory for other unknowns, less the steps that were mostly of unknowns now gone."""
    both = ((old, Secant(onto(old.step), onto(old.change))) for old in memory)
    return [new for old, new in both if new.curvature > _LEAST_KEPT * old.curvature]


def _direction(
    gradient: Vector, memory: list[Secant], precondition: Callable[[Vector], Vector]
) -> Vector:
    """-H g, where the memory updates H₀ = γ P, and γ = s·y / y·Py for the last step."""
    result = _scaled(-1, gradient)
    alphas = []
    for secant in reversed(memory):
        alphas.append(_dot(secant.step, result) / secant.curvature)
        result = _add(result, -alphas[-1], secant.change)
    gamma = _SHORTER
    if memory:
        gamma = memory[-1].curvature / _dot(memory[-1].change, precondition(memory[-1].change))
    result = _scaled(gamma, precondition(result))
    for secant in memory:
        beta = _dot(secant.change, result) / secant.curvature
        result = _add(result, alphas.pop() - beta, secant.step)
    return result


def _dot(a: Vector, b: Vector) -> float:
    # BLAS would round by its thread count. The names are sorted, as a file need not keep an order.
    return sum(float(np.einsum("i,i", a[n].ravel(), b[n].ravel())) for n in sorted(a) if n in b)


def _add(a: Vector, factor: float, b: Vector) -> Vector:
    return {name: part + factor * b.get(name, 0) for name, part in a.items()}


def _scaled(factor: float, a: Vector) -> Vector:
    return {name: factor * part for name, part in a.items()}


# On plain vectors.
Preconditioner = Callable[[Floats], Floats]
Pair = tuple[Floats, Floats]
_FIRST_SCALE = _SHORTER


def _flat_dot(a: Floats, b: Floats) -> float:
    return float(np.einsum("i,i", a, b))  # BLAS would round by its thread count


def usable(pairs: Iterable[Pair]) -> list[Pair]:
    """The latest pairs that meet the curvature condition s·y > 0, which keeps H positive."""
    return [pair for pair in pairs if _flat_dot(*pair) > 0][-_PAIRS:]


def gain(gradient: Floats, pair: Pair) -> float:
    """The fall over a step by the trapezoid rule, as in Hager and Zhang's approximate Wolfe test.

    It is exact for a quadratic, and rounds far less than the difference of two values.
    """
    step, change = pair
    return -_flat_dot(step, gradient + change / 2)


def carried(pairs: Iterable[Pair], carry: Callable[[Floats], Floats]) -> list[Pair]:
    """The pairs for other unknowns, less those that were mostly steps of unknowns now gone."""
    both = ((pair, (carry(pair[0]), carry(pair[1]))) for pair in pairs)
    return [new for old, new in both if _flat_dot(*new) > _LEAST_KEPT * _flat_dot(*old)]


def direction(gradient: Floats, memory: list[Pair], precondition: Preconditioner) -> Floats:
    """-H g, where the pairs update H₀ = γ P, and γ = s·y / y·Py for the last pair."""
    result = -gradient
    alphas = []
    for step, change in reversed(memory):
        alphas.append(_flat_dot(step, result) / _flat_dot(step, change))
        result -= alphas[-1] * change
    gamma = _FIRST_SCALE
    if memory:
        step, change = memory[-1]
        gamma = _flat_dot(step, change) / _flat_dot(change, precondition(change))
    result = gamma * precondition(result)
    for step, change in memory:
        result += (alphas.pop() - _flat_dot(change, result) / _flat_dot(step, change)) * step
    return result
