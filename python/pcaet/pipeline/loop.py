"""The resumable loop: it stops a job only where its state is consistent, and saves it there."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Self

import numpy as np

from ..io.checkpoint import Checkpoint, Snapshot
from ..runtime.signals import DeferredSignals
from ..solver.descent import Monitor


class Loop(Monitor):
    """Within this block Ctrl-C and SIGTERM wait for a `pause`, and then leave a checkpoint.

    `snapshot` gives the job as it stands, and `on_tilts` is told of the tilts that are done.
    """

    def __init__(
        self,
        checkpoint: Checkpoint,
        snapshot: Callable[[], Snapshot],
        on_tilts: Callable[[int], object] = lambda tilts: None,
    ) -> None:
        self._checkpoint = checkpoint
        self._snapshot = snapshot
        self._on_tilts = on_tilts
        self._alone = checkpoint.ranks.size == 1
        self._signals = DeferredSignals()
        self._unsaved = not checkpoint.found

    def __enter__(self) -> Self:
        self._signals.__enter__()
        return self

    def __exit__(self, kind: type[BaseException] | None, error: object, _: object) -> None:
        try:
            # Under MPI only `_attend` saves, as all the ranks must take part.
            stopped = isinstance(error, KeyboardInterrupt) if error else self._signals.pending
            if stopped and self._alone:
                self._save()
        finally:
            self._signals.__exit__(kind)

    def pause(self, tilts: int = 0) -> None:
        self._unsaved |= tilts > 0
        self._on_tilts(tilts)
        self._attend(None)

    def stepped(self, steps: int) -> None:
        """A `pause` after so many whole steps."""
        self._unsaved = True
        self._attend(steps)

    def interruptible(self) -> AbstractContextManager[None]:
        # Ranks must stop at the same point.
        return self._signals.released() if self._alone else nullcontext()

    def _attend(self, steps: int | None) -> None:
        """Save if a checkpoint is due on any rank, and pass on a signal that any has had."""
        wanted = bool(self._signals.pending), self._checkpoint.due(steps)
        signalled, due = np.any(self._checkpoint.ranks.allgather(wanted), axis=0)
        if due or (signalled and not self._alone):
            self._save()
        if signalled:
            self._signals.deliver()

    def _save(self) -> None:
        if self._unsaved and self._checkpoint.path is not None:
            self._checkpoint.save(self._snapshot())
            self._unsaved = False
