"""The discrete moves between the steps: sites are added, dropped, and held on their species."""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Flags, Floats, Indices
from . import belief
from .blocks.sites import Sites
from .blocks.variation import Variation
from .candidates import MIN_DISTANCE, candidates
from .coupling import NEAR, suppressed
from .decisions import Posterior
from .estimate import Block, Estimate

_NEW_STRENGTH = 0.4
# Below these log odds a site is dropped. Above, its neighbours' changes may yet make it an atom.
_HOPELESS = -5.0
# While sites are added, one is held if its strength is this near its likeliest level.
_CLEAR = 0.25
_HYSTERESIS = 0.5  # log odds by which a change must lead, or near ties would swing to and fro
# The log likelihood that a change may lose on average. Dropping a site loses its Occam factor.
_WORST_CHANGE = 20.0
_WHOLE = 0.9  # the least occupancy that is rounded to 1


class Change(NamedTuple):
    """The estimate with other sites, and each one's former index, which is -1 if it is new."""

    after: Estimate
    origins: Indices


def grown(posterior: Posterior, threads: int) -> Change:
    """Hold the sites whose species is clear, drop unlikely ones, and add the residual's peaks."""
    at = posterior.at
    sites, levels = Sites.of(at), at.scene.species.levels
    best = posterior.log_odds.argmax(axis=1)
    strengths = np.where(sites.free, sites.strengths, levels[at.scene.states])
    held = (np.abs(np.minimum(strengths, levels[-1]) - levels[best]) < _CLEAR) & (best > 0)
    existence = posterior.log_odds[:, 1:].max(axis=1)
    kept = _distinct(at.scene.positions, existence > _HOPELESS, strengths)
    old = np.column_stack([at.scene.positions, np.where(held, best, strengths)])[kept]
    peaks = candidates(posterior, old[:, :3], threads)
    new = np.insert(peaks, 3, _NEW_STRENGTH, axis=1)
    origins = np.append(kept, np.full(len(new), -1))
    sites = Sites(np.vstack([old, new]), np.append(~held, True)[origins])
    return Change(at.including(sites), origins)


def decided(posterior: Posterior, tolerated: float) -> tuple[Change | None, bool]:
    """Hold every site on its likeliest state. There is no change if all are there already.

    Also whether that is final: no more than `tolerated` of the specimen's sites change their level,
    and the atoms do not just now get widths of their own. The empty sites are then dropped.
    """
    at = posterior.at
    sites, levels, present = Sites.of(at), at.scene.species.levels, at.scene.states
    each = np.arange(len(present))
    odds = posterior.marginals()
    odds[each, present] += _HYSTERESIS * ~sites.free
    existence = odds[:, 1:].max(axis=1) - odds[:, 0]
    states = np.where(belief.normalised(odds)[:, 0] > 0.5, 0, 1 + odds[:, 1:].argmax(axis=1))
    occupancies = posterior.occupancies[each, states - 1]
    occupancies[(occupancies > _WHOLE) | (states == 0)] = 1

    variation = Variation.learnt(posterior) if at.scene.has_scale and not sites.free.any() else None
    changed = sites.free | (levels[states] != levels[present])
    begun = variation is not None and at.scene.excess is None
    final = bool(np.sum(changed & ~posterior.in_substrate) + begun * len(each) <= tolerated)
    moved = sites.free | (states != present) | (abs(occupancies - sites.occupancies) > 1 - _WHOLE)
    if not (moved.any() or variation or (final and not states.all())):
        return None, final

    def held(states: Indices, occupancies: Floats) -> Change:
        wanted = (states > 0) | (not final and existence > _HOPELESS)
        kept = _distinct(at.scene.positions, wanted, existence)
        values = np.column_stack([at.scene.positions, states])[kept]
        blocks: list[Block] = [Sites(values, np.zeros(len(kept), bool), occupancies[kept])]
        if variation:
            blocks.append(Variation(*(array[kept] for array in vars(variation).values())))
        return Change(at.including(*blocks), kept)

    change = held(states, occupancies)
    # Many changes at once may overshoot, as the coupling is known only between neighbours. Then
    # only the surest in each neighbourhood is made, as in iterated conditional modes.
    allowed = 2 * _WORST_CHANGE * moved.sum()
    if not sites.free.any() and change.after.deviance - at.deviance > allowed > 0:
        leads = odds[each, states] - odds[each, present]
        moved[moved] = ~suppressed(at.scene.positions[moved], leads[moved], 2 * NEAR)
        occupancies = np.where(moved, occupancies, sites.occupancies)
        change = held(np.where(moved, states, present), occupancies)
    return change, final


def spread(posterior: Posterior) -> float:
    """The rms part by which the atoms' strengths differ from their species', free of noise.

    It is a cross-validation: what each sector of the tilts shows of an atom is multiplied by what
    the others show, with that sector left out.
    """
    at, information = posterior.at, posterior.information
    states = posterior.log_odds.argmax(axis=1)
    own = at.coefficients.species[states - 1]
    curvatures = information.of_change(own)
    excess = information.product(own, at.coefficients.terms) / curvatures - 1
    shown = at.seen.T * excess - np.sum(at.sums.by_term * own, axis=2) / curvatures
    means = np.bincount(states, shown.sum(axis=0)) / (np.bincount(states, at.visibility) + 1e-30)
    shown -= at.seen.T * means[states]
    products, weights = (
        (parts.sum(axis=0) ** 2 - np.sum(parts**2, axis=0)) @ (curvatures * (states > 0))
        for parts in (shown, at.seen.T)
    )
    return float(np.sqrt(max(products, 0) / (weights + 1e-30)))


def _distinct(positions: Floats, wanted: Flags, scores: Floats) -> Indices:
    """The indices of the wanted sites, less the weaker of any two that are one atom."""
    return np.flatnonzero(wanted)[~suppressed(positions[wanted], scores[wanted], MIN_DISTANCE)]
