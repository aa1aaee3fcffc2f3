"""Running a refinement to its end, with checkpoints."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..physics.geometry import Floats
from ..runtime.signals import DeferredSignals
from ..solver import lbfgs
from . import rounds
from .blocks import Blocks
from .estimate import Estimate
from .likelihood import Likelihood
from .optimiser import Optimiser
from .rounds import Phase, Progress

# Part of the file format: a checkpoint's keys beside the blocks' own, and its progress's order.
_STEPS = "steps"
_NOISE = "film_noise"
_PAIR = ("memory{}0", "memory{}1")
_PROGRESS = "course"
_PROGRESS_FIELDS = ("phase", "rounds", "steps_left", "converged", "atoms")


class Checkpoints(Protocol):
    """Where a refinement saves its state."""

    def due(self, steps: int) -> bool:
        """Whether to save now, after so many steps."""

    def save(self, record: Mapping[str, Any]) -> None:
        """Store named arrays."""


class State(NamedTuple):
    """All that the rest of a refinement depends on."""

    blocks: Blocks
    memory: tuple[lbfgs.Pair, ...] = ()
    progress: Progress = Progress()
    steps: int = 0
    film_noise: Floats = np.zeros(0)

    def record(self) -> dict[str, Any]:
        """The entries of a checkpoint."""
        record = self.blocks.record()
        record[_STEPS] = self.steps
        record[_PROGRESS] = np.array([getattr(self.progress, name) for name in _PROGRESS_FIELDS])
        if self.film_noise.size:
            record[_NOISE] = self.film_noise
        for k, pair in enumerate(self.memory):
            record |= {key.format(k): vector for key, vector in zip(_PAIR, pair, strict=True)}
        return record

    def restored(self, record: Mapping[str, Any]) -> State:
        """The state that a refinement from this one had reached, by its checkpoint's entries."""
        memory: list[lbfgs.Pair] = []
        while _PAIR[0].format(len(memory)) in record:
            step, change = (record[key.format(len(memory))] for key in _PAIR)
            memory.append((step, change))
        progress = Progress(**dict(zip(_PROGRESS_FIELDS, record[_PROGRESS].tolist(), strict=True)))
        noise = record.get(_NOISE, self.film_noise)
        return State(
            self.blocks.restored(record), tuple(memory), progress, int(record[_STEPS]), noise
        )


def fit(
    likelihood: Likelihood,
    state: State,
    checkpoints: Checkpoints,
    after_evaluation: Callable[[float], None],
    threads: int,
) -> Estimate:
    """Run the rounds from `state`. If stopped, save the last whole step."""
    if state.film_noise.size:
        likelihood.add_noise(state.film_noise)
    optimiser = Optimiser(likelihood, state.blocks, list(state.memory), after_evaluation)
    saved = state
    try:
        while state.progress.phase != Phase.DONE:
            progress = rounds.advance(optimiser, state.progress, threads)
            state = State(
                optimiser.estimate.blocks,
                tuple(optimiser.memory),
                progress,
                state.steps + 1,
                likelihood.film_noise,
            )
            if checkpoints.due(state.steps):
                with DeferredSignals():
                    checkpoints.save(state.record())
                    saved = state
    except KeyboardInterrupt:
        if state is not saved:
            with DeferredSignals():
                checkpoints.save(state.record())
        raise
    return optimiser.estimate
