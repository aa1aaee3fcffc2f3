"""The solver's interface to the processes that share a volume, and its form for one process."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

from .arrays import Values
from .backend import LANES, Backend, Packed, blocks

T = TypeVar("T")
Message = tuple[int, Packed]  # the other rank, and the rows


def rows_of(stack: Packed, rows: range) -> Packed:
    """Some rows of a stack, on the same memory. They must start at a whole block."""
    first = blocks(rows.start)
    return Packed(stack.data[first : first + blocks(len(rows))], len(rows))


class Rows(NamedTuple):
    """A rank's rows of y: its `own`, and those `held` with a block of each neighbour's."""

    own: range
    held: range

    def within(self, held: Packed) -> Packed:
        """The own rows of a stack of the held ones."""
        start = self.own.start - self.held.start
        return rows_of(held, range(start, start + len(self.own)))


class Communicator:
    """One process on its own. All ranks of a larger communicator make each call together."""

    rank = 0
    size = 1
    #: This process's place among the ranks on its machine, and their number.
    local_rank = 0
    local_size = 1

    def slab(self, ny: int, rank: int | None = None) -> Rows:
        """Whole blocks of rows, shared out evenly. With few rows, the last ranks get none."""
        rank = self.rank if rank is None else rank
        each, spare = divmod(blocks(ny), self.size)
        # The two ends hold only one neighbour's block, so they are the first to get a spare one.
        last = int(each > 0 and spare > 1)
        start, stop = (
            ny if r == self.size else min((r * each + min(r, spare - last)) * LANES, ny)
            for r in (rank, rank + 1)
        )
        own = range(start, stop)
        return Rows(own, range(max(start - LANES, 0), min(stop + LANES, ny)) if own else own)

    def allgather(self, value: T) -> list[T]:
        """Each rank's small value."""
        return [value]

    def allreduce(self, values: Values) -> Values:
        """The sum over the ranks."""
        return values

    def sharers(self, backend: Backend) -> int:
        """The ranks whose work is in this device's memory."""
        # A launcher may show each rank only its own GPU, as device 0, so the index says nothing.
        uuid = backend.uuid()
        return self.allgather(uuid).count(uuid) if uuid else self.local_size

    def gather(
        self, backend: Backend, parts: Sequence[Packed], owners: Sequence[int], whole: Packed | None
    ) -> None:
        """Send each of `parts` to its owner, which receives all the rows into its `whole`.

        A rank owns one part at most, and that part already lies within `whole`.
        """
        self._exchange(backend, zip(owners, parts, strict=True), self._slabs(whole))

    def scatter(
        self, backend: Backend, parts: Sequence[Packed], owners: Sequence[int], whole: Packed | None
    ) -> None:
        """The reverse of `gather`."""
        self._exchange(backend, self._slabs(whole), zip(owners, parts, strict=True))

    def exchange_halos(self, backend: Backend, held: Packed, ny: int) -> None:
        """Fill the held rows that are a neighbour's."""
        own, rows = self.slab(ny)

        def block(rank: int, y: int) -> Message:
            return rank, rows_of(held, range(y - rows.start, min(y + LANES, ny) - rows.start))

        sends, receives = [], []
        if rows.start < own.start:
            sends.append(block(self.rank - 1, own.start))
            receives.append(block(self.rank - 1, rows.start))
        if rows.stop > own.stop:
            sends.append(block(self.rank + 1, own.stop - LANES))
            receives.append(block(self.rank + 1, own.stop))
        self._exchange(backend, sends, receives)

    def in_turn(self, work: Callable[[], object]) -> None:
        """Let one rank after another do its work."""
        for rank in range(self.size):
            if rank == self.rank:
                work()
            self.allgather(None)

    def _slabs(self, whole: Packed | None) -> Iterator[Message]:
        if whole:
            for rank in range(self.size):
                yield rank, rows_of(whole, self.slab(whole.ny, rank).own)

    def _exchange(
        self, backend: Backend, sends: Iterable[Message], receives: Iterable[Message]
    ) -> None:
        """An all-to-all of whole blocks. What a rank would send to itself is already in place."""
