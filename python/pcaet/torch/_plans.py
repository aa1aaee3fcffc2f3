"""A bounded cache of multislice plans, which also carries a forward pass to its backward pass.

A custom op can hand only tensors to its backward pass. So the forward op returns a *ticket*, a
tensor of one byte, and the plan that holds its waves remembers the ticket's storage. If the plan
has since been taken for other work, the backward op sends the wave through again.
"""

import contextlib
import os
import threading
import weakref
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, UntypedStorage

from .._cpu import plan_bytes
from ..ops._beam import Readout
from ..ops.diffraction import Scan
from ..runtime.backend import Backend

#: More of either lets more forward passes await their backward pass. The last plan always stays.
MOST_PLANS = 16
MOST_BYTES = 1 << 30


def new_ticket(like: Tensor) -> Tensor:
    return like.new_zeros(1, dtype=torch.uint8)


@dataclass(eq=False)
class Entry:
    """A plan, what it was made for, and the ticket of the waves that it holds."""

    key: Hashable
    kept_slices: int
    size: int
    plan: Any
    ticket: weakref.ref[UntypedStorage] | None = None

    def awaited(self) -> bool:
        return self.ticket is not None and self.ticket() is not None

    def holds(self, ticket: Tensor | None) -> bool:
        if ticket is None or self.ticket is None:
            return False
        return self.ticket() is ticket.untyped_storage()

    def keep_for(self, ticket: Tensor | None) -> None:
        self.ticket = None if ticket is None else weakref.ref(ticket.untyped_storage())


class Cache:
    """The plans that are not in use, the longest unused first."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.entries: list[Entry] = []
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def borrowed(
        self,
        backend: Backend,
        readout: Readout | Scan,
        shape: tuple[int, ...],
        ticket: Tensor | None,
    ) -> Iterator[Entry]:
        """A plan for this thread alone: the one that holds the waves of `ticket`, if any does.

        `shape` is that of the phases. Without a ticket the plan need not keep any waves.
        """
        key = (backend.key, shape[1:], readout.key)
        kept = 0 if ticket is None else shape[0]
        size = plan_bytes(shape[1:], kept, readout.exposures)
        with self._lock:
            entry = self._take(key, kept, size, ticket)
        if entry is None:
            entry = Entry(key, kept, size, readout.plan(backend, kept))
        yield entry
        with self._lock:  # not reached after an error, which leaves the plan in an unknown state
            self._make_room(entry.size)
            self.entries.append(entry)

    def _take(self, key: Hashable, kept: int, size: int, ticket: Tensor | None) -> Entry | None:
        fitting = [e for e in self.entries if e.key == key and e.kept_slices >= kept]
        choices = [e for e in fitting if e.holds(ticket)]
        choices += [e for e in reversed(fitting) if not e.awaited()]
        # Backward passes run in reverse order, so the oldest waves are the last to be missed.
        choices += fitting if self._full(size) else []
        if not choices:
            self._make_room(size)
            return None
        self.entries.remove(choices[0])
        return choices[0]

    def _full(self, size: int) -> bool:
        held = sum(entry.size for entry in self.entries)
        return len(self.entries) >= MOST_PLANS or held + size > MOST_BYTES

    def _make_room(self, size: int) -> None:
        while self.entries and self._full(size):
            self.entries.remove(min(self.entries, key=Entry.awaited))


cache = Cache()
os.register_at_fork(after_in_child=cache.clear)  # the lock may be held by a thread that is gone
