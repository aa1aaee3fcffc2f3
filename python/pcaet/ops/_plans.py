"""Bounded caches of multislice plans, which can also carry a forward pass to its backward pass.

The plan that holds a forward pass's waves remembers its *ticket*, which is any object that the
caller keeps. If the plan has since been taken for other work, the waves are sent through again.
"""

import contextlib
import math
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._cpu import plan_bytes
from ..runtime.backend import Backend


class Recipe(NamedTuple):
    """A plan is ``make(backend, kept_slices, (y, x), *settings)``, for a `shape` of slices.

    It has room for so many `images` besides.
    """

    make: Callable[..., Any]
    shape: tuple[int, ...]
    settings: tuple[Any, ...]
    images: int = 0


@dataclass(eq=False)
class Entry:
    """A plan, what it was made for, and a weak reference to the ticket of its waves."""

    key: object
    kept_slices: int
    plan: Any
    size: int = 0
    ticket: Any = None

    def awaited(self) -> object:
        return self.ticket and self.ticket()


class Cache:
    """The plans that are not in use, the longest unused first. A copy starts empty.

    The last plan stays even if it has more than `most_bytes`, unless the limit is `strict`.
    """

    def __init__(self, most_plans: int, most_bytes: float = math.inf, strict: bool = False) -> None:
        self.limits = most_plans, most_bytes, strict
        self.clear()

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, self.limits

    def clear(self) -> None:
        self.entries: list[Entry] = []
        self._lock = threading.Lock()

    @contextlib.contextmanager
    def borrowed(
        self, backend: Backend, recipe: Recipe, waves: int, ticket: object, back: bool
    ) -> Iterator[tuple[Any, bool]]:
        """A plan for this thread alone, and whether it holds the waves of `ticket`.

        Unless this pass of so many `waves` goes `back`, they will be those of any `ticket`.
        """
        make, shape, settings, images = recipe
        key = backend.key, make, shape[1:], settings
        kept = shape[0] if back or ticket is not None else 0
        # On a CPU, each thread may take waves through a workspace of its own.
        copies = min(waves, 1 + getattr(backend, "threads", 0))
        size = copies * plan_bytes(shape[1:], kept, images)
        with self._lock:
            fitting = [e for e in self.entries if e.key == key and e.kept_slices >= kept]
            holding = [e for e in fitting if ticket is not None and e.awaited() is ticket]
            choices = holding + [e for e in reversed(fitting) if e.awaited() is None]
            # Backward passes run in reverse order, so the oldest waves are the last to be missed.
            if choices := choices or fitting * self._full(size):
                self.entries.remove(entry := choices[0])
            else:
                self._make_room(size)
        if not choices:
            entry = Entry(key, kept, make(backend, kept, shape[1:], *settings))
        entry.size = max(entry.size, size)
        entry.ticket = None if back or ticket is None else weakref.ref(ticket)
        yield entry.plan, bool(holding)
        with self._lock:  # not reached after an error, which leaves the plan in an unknown state
            self._make_room(entry.size)
            if not (self.limits[2] and self._full(entry.size)):
                self.entries.append(entry)

    def _full(self, size: int) -> bool:
        held = sum(entry.size for entry in self.entries)
        return len(self.entries) >= self.limits[0] or held + size > self.limits[1]

    def _make_room(self, size: int) -> None:
        while self.entries and self._full(size):
            self.entries.remove(min(self.entries, key=lambda e: e.awaited() is not None))


#: Those of the functions of `pcaet.ops` on the CPU, where making one costs as much as a few slices.
recent = Cache(4, 1 << 27, strict=True)
#: Those of `pcaet.torch`. Higher limits let more forward passes await their backward pass.
tracked = Cache(16, 1 << 30)
# A lock may be held by a thread that is gone.
for _cache in recent, tracked:
    os.register_at_fork(after_in_child=_cache.clear)
