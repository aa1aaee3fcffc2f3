"""Rounds of fitting and deciding, which take sites from free strengths to species.

A round is a few steps of L-BFGS and then a change of the sites. Newton's steps for each atom alone
diverge, as the atoms of a crystal move together. The memory learns those few stiff modes, so it is
kept while sites come and go.
"""

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum, auto
from functools import partial

import numpy as np

from ..solver import lbfgs
from . import belief, changes
from .alike import recentred
from .blocks.sites import Sites
from .decisions import Posterior
from .estimate import Estimate
from .film import noise, sites
from .learnt import noise_spectrum
from .restarts import restarted

#: A fit has failed if it leaves this part of the images' signal unexplained.
FAILED = 0.5
# Rounds of growth before a fit is given up. A film, whose sites are not counted, gets as many.
_LEAST_ROUNDS = 2
_MOST_ROUNDS = 8
_MOST_DECISIONS = 4  # after which only near ties still change
# The most steps in the first round, and in a later round of each phase.
_FIRST_STEPS = 8
_GROW_STEPS = 5
_DECIDE_STEPS = 2
_POLISH_STEPS = 12
# A round, and the last one, has converged when a step promises less log likelihood than this for
# each site. Fitting an atom's three coordinates to noise alone gains 3/2.
_ROUND_TOLERANCE = 0.1
_FINAL_TOLERANCE = 0.004
# Growing and deciding end when they change no more than this part of the atoms.
_FEW = 1 / 300
# The waves are float32, which blurs the log likelihood by some 1e-6 √(electrons counted). This
# much, a fifth of what fitting one unknown to noise gains, is left to the slopes to decide.
_ROUNDING = 0.1
# The rms by which atoms may differ from their species: four times it lies half way to vacuum.
_MOST_SPREAD = 1 / 8
_MOST_RESTARTS = 2


class Phase(IntEnum):
    GROW = auto()  # add and drop sites
    DECIDE = auto()  # hold sites on species
    POLISH = auto()  # converge, with every site held
    DONE = auto()


@dataclass(frozen=True, eq=False)
class Progress:
    """How far the rounds have come. `atoms` is the number that there were after the last one."""

    memory: list[lbfgs.Secant] = field(default_factory=list)
    phase: int = Phase.GROW
    steps_left: int = _FIRST_STEPS
    rounds: int = 0
    atoms: int = 0
    #: The number of sites from which the fit started, or last started again.
    given: int = 0
    restarts: int = 0
    #: False if the images contradict the model, in which all atoms of a species look alike.
    trusted: bool = True


def posterior_of(at: Estimate) -> Posterior:
    """With the prior of a film, if the specimen rests on one."""
    return Posterior(at, sites.log_priors if at.scene.species.has_film else None)


def advance(at: Estimate, progress: Progress, threads: int) -> tuple[Estimate, Progress]:
    """Take one step, and any change that ends its round.

    At `Phase.DONE` the estimate is at the maximum, with every site on a species.
    """
    growing, polishing = progress.phase == Phase.GROW, progress.phase == Phase.POLISH
    direction, fall = lbfgs.proposed(at.gradient, progress.memory, at.preconditioner())
    # Until the memory has measured a curvature, the promised fall is only a guess.
    unit = at.dispersion * len(at.scene.positions)
    fall = fall / unit if progress.memory else math.inf
    if polishing and fall < _FINAL_TOLERANCE:
        return at, Progress(phase=Phase.DONE)
    last = progress.steps_left == 1 or (fall < _ROUND_TOLERANCE and not polishing)
    # A map takes as long as a sweep, so it is made in advance only if more sites are likely.
    more = at.scene.species.has_film or _occupied(at) > (1 + _FEW) * progress.atoms
    move = partial(at.moved, with_map=growing and last and more)
    rounding = _ROUNDING * at.dispersion
    at, memory, fall = lbfgs.step(at, progress.memory, move, direction, rounding=rounding)
    progress = replace(progress, memory=memory, steps_left=progress.steps_left - 1)
    if not last and fall > _FINAL_TOLERANCE * unit:  # At a bound a step breaks its promise.
        return at, progress
    if polishing:
        return at, Progress(phase=Phase.DONE)
    return _end_round(at, progress, threads)


def expected_steps(at: Estimate, progress: Progress) -> int:
    """About how many are left. Free strengths take a few rounds to settle, and a film one more."""
    rounds = 1 + 2 * int(Sites.of(at).free.any()) + at.scene.species.has_film - progress.rounds
    growth = _GROW_STEPS * max(rounds, 1) - 2 if progress.phase == Phase.GROW else 0
    return growth + _DECIDE_STEPS * (Phase.DONE - max(progress.phase, Phase.DECIDE))


def _occupied(at: Estimate) -> int:
    return int(np.sum(at.scene.weights.sum(axis=1) > 0.5))


def _end_round(at: Estimate, progress: Progress, threads: int) -> tuple[Estimate, Progress]:
    """Add sites for as long as that finds atoms; after that, decide them."""
    posterior = posterior_of(at)
    if corrected := recentred(posterior):
        at, posterior = corrected, posterior_of(corrected)
    growing, memory, rounds = progress.phase == Phase.GROW, progress.memory, progress.rounds
    then = partial(Progress, given=progress.given, restarts=progress.restarts)
    on_film = at.scene.species.has_film
    learnt = not at.scene.has_scale
    unexplained = 0.0 if on_film else at.unexplained
    if growing and (on_film or learnt):
        if learnt:
            spectrum = noise_spectrum(at.images())
        else:
            spectrum, unexplained, _ = noise.measure(at)
        likelihood = at.likelihood.with_noise(spectrum, at.scene.views.scan.profile)
        at, memory = replace(at, likelihood=likelihood, with_map=False), memory if rounds else []
    failed = unexplained > FAILED and (rounds >= _LEAST_ROUNDS or not growing)

    if growing and not failed:
        empty = belief.normalised(posterior.log_odds[~posterior.in_substrate])[:, 0]
        atoms = int(np.sum(empty < 0.5))
        # The count must rise by more than twice its own standard error.
        rising = atoms - progress.atoms > max(_FEW * atoms, 2 * math.sqrt(empty @ (1 - empty)))
        if rounds < _MOST_ROUNDS and (rising or (on_film and rounds < _LEAST_ROUNDS)):
            growth = changes.grown(posterior, threads)
            after, carried = _changed(at, memory, growth)
            # It goes on if held sites are set free, or a new one would be stronger than it starts.
            new, freed = (
                growth.origins < 0,
                Sites.of(after).free & ~Sites.of(at).free[growth.origins],
            )
            wanted = np.sum(freed & ~new) > _FEW * atoms
            wanted |= new.any() and after.gradient["Sites"][new, 3].min() < 0
            # The species' brightness and the saturation are fitted only once sites are held.
            if wanted or (learnt and not rounds):
                return after, then(carried, Phase.GROW, _GROW_STEPS, rounds + 1, atoms)
        if learnt and _is_contradicted(posterior):
            return _ended(at, posterior, progress, Progress(phase=Phase.DONE, trusted=False))
        rounds = 0

    forced = failed or rounds + 1 >= _MOST_DECISIONS
    tolerated = math.inf if forced else _FEW * np.sum(~posterior.in_substrate)
    change, final = changes.decided(posterior, tolerated)
    if change:
        at, memory = _changed(at, memory, change)
    if not final:
        return at, then(memory, Phase.DECIDE, _DECIDE_STEPS, rounds + 1)
    end = Progress(memory, Phase.DONE if failed else Phase.POLISH, _POLISH_STEPS)
    return _ended(at, posterior, progress, end)


def _ended(
    at: Estimate, posterior: Posterior, progress: Progress, end: Progress
) -> tuple[Estimate, Progress]:
    """Go on to the `end`, unless the fit is to start again. One that has failed does so once."""
    most = 1 if end.phase == Phase.DONE else _MOST_RESTARTS
    if progress.restarts < most and (
        again := restarted(at, posterior, progress.given, end.trusted)
    ):
        return again, Progress(given=len(again.scene.positions), restarts=progress.restarts + 1)
    return at, end


def _is_contradicted(posterior: Posterior) -> bool:
    """Whether projections show atoms that differ from their species, or much else than atoms."""
    left = noise.left_of_projections(posterior.at)
    return left > FAILED / 2 or changes.spread(posterior) > _MOST_SPREAD


def _changed(
    at: Estimate, memory: list[lbfgs.Secant], change: changes.Change
) -> tuple[Estimate, list[lbfgs.Secant]]:
    after, origins = change
    if after.likelihood is not at.likelihood:  # a film's noise was learnt after the posterior
        after = replace(after, likelihood=at.likelihood)

    def onto(step: lbfgs.Vector) -> lbfgs.Vector:
        return {name: after.blocks[name].carried(step[name], origins) for name in step}

    return after, lbfgs.carry(memory, onto)
