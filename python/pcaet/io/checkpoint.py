"""Checkpoints: the state of a long job in a file, from which it goes on as if unbroken."""

from __future__ import annotations

import json
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..runtime import checks
from ..runtime.backend import LANES, Backend, Packed
from ..runtime.checks import InputError, option
from ..runtime.communicator import Communicator, rows_of
from ..runtime.identity import digest, first_difference
from . import hdf5
from .atomic import check_output, discard_leftovers
from .paths import StrPath, as_path

if TYPE_CHECKING:
    import h5py

_FORMAT = "pcaet-checkpoint"
# By default a checkpoint follows this many seconds of work, or this many times the last one's
# writing if that is longer.
_INTERVAL = 60.0
_WORK_PER_WRITE = 30.0

#: Named arrays; numbers are arrays of no axes.
Record = Mapping[str, Any]


def _block_sums(blocks: NDArray[np.float32]) -> list[int]:
    """A checksum of each block of rows, cheap enough not to delay a stop."""
    return [int(block.reshape(-1).view(np.uint64).sum()) for block in blocks]


def _record_digest(record: Record) -> str:
    return digest(*(np.asarray(record[name]) for name in sorted(record)))


class Checkpoint:
    """One job's checkpoint file, and when to write it. With no path it does nothing.

    Parameters
    ----------
    every
        Steps between checkpoints. By default they go by the clock.
    resume
        Whether to go on from the file, if it exists.
    replicated
        Whether every rank has the whole state. The first then saves it alone.
    """

    def __init__(
        self,
        path: StrPath | None,
        every: int | None,
        resume: bool,
        ranks: Communicator,
        *,
        replicated: bool = False,
    ) -> None:
        if path is None and (resume or every is not None):
            name = "resume" if resume else "checkpoint_every"
            raise InputError(f"{option(name)} needs {option('checkpoint')}, the name of the file")
        self.path = None if path is None else as_path(path)
        self._every = None if every is None else checks.integer("checkpoint_every", every)
        self._ranks = Communicator() if replicated else ranks
        self._writes = ranks.rank == 0 or not replicated
        self._identity = "{}"
        self._next = time.monotonic() + _INTERVAL
        if self.path is not None:
            ranks.in_turn(lambda: check_output(self.path or ""))
            if ranks.rank == 0:
                discard_leftovers(self.path)
        #: Whether there is a file to go on from.
        self.found = ranks.allgather(resume and self.path is not None and self.path.exists())[0]

    def saved_identity(self) -> dict[str, Any]:
        """What the file that was found was made from."""
        if not self.found:
            return {}
        with self._reading() as file:
            return dict(json.loads(file.attribute("identity")))

    def identify(self, identity: Callable[[], Mapping[str, Any]]) -> None:
        """Say what the job is made from, and refuse a file that was made from anything else."""
        if self.path is None:
            return
        given = identity()
        self._identity = json.dumps(given)
        if self.found and (difference := first_difference(self.saved_identity(), given)):
            raise InputError(
                f"the checkpoint {self.path} was made with {difference}",
                f"use the same data and settings, or start again without {option('resume')}",
            )

    def due(self, steps: int | None) -> bool:
        """Whether to save now, after so many whole steps, or in the middle of one (None)."""
        if self.path is None or self._every is None:
            return self.path is not None and time.monotonic() >= self._next
        return steps is not None and steps % self._every == 0

    def save(
        self,
        record: Record,
        backend: Backend | None = None,
        volumes: Mapping[str, Packed] | None = None,
        ny: int = 0,
    ) -> None:
        """Write the record, and this rank's rows of volumes that are `ny` high."""
        if self.path is None or not self._writes:
            return
        start = time.monotonic()
        first = self._ranks.slab(ny).own.start // LANES
        held = {n: backend.to_host(v.data) for n, v in (volumes or {}).items() if backend}
        record = dict(record)
        for name, blocks in held.items():
            shares = self._ranks.allgather(_block_sums(blocks))
            record[f"{name}_sums"] = np.array([s for share in shares for s in share], np.uint64)

        def write(file: h5py.File) -> None:
            if self._ranks.rank == 0:
                file.attrs.update(identity=self._identity, digest=_record_digest(record))
                for name, value in record.items():
                    file[f"state/{name}"] = value
            for name, blocks in held.items():
                shape = (-(-ny // LANES), *blocks.shape[1:])
                file.require_dataset(name, shape, np.float32)[first : first + len(blocks)] = blocks

        hdf5.create_shared(self.path, _FORMAT, self._ranks, write)
        self._next = time.monotonic() + max(_INTERVAL, _WORK_PER_WRITE * (time.monotonic() - start))

    @contextmanager
    def record(self) -> Iterator[dict[str, NDArray[Any]]]:
        """The record of the file that was found. A block that cannot use it reports the file."""
        with self._reading() as file:
            names = file.find("state")
            record = {n: file.array(f"state/{n}") for n in names}
            if _record_digest(record) != file.attribute("digest"):
                raise self._damaged("its state")
            yield record

    def read_volume(self, name: str, backend: Backend, out: Packed, ny: int) -> None:
        """Read this rank's rows of a volume, a block at a time."""
        first = self._ranks.slab(ny).own.start // LANES
        with self._reading() as file:
            stored = file.dataset(name)
            if stored.shape != (-(-ny // LANES), *out.data.shape[1:]):
                raise ValueError(f"{name} has the shape {stored.shape}")
            sums = file.array(f"state/{name}_sums").tolist()
            for block, y in enumerate(range(0, out.ny, LANES), first):
                rows = rows_of(out, range(y, min(y + LANES, out.ny)))
                floats = np.asarray(stored[block : block + 1], np.float32)
                if _block_sums(floats) != sums[block : block + 1]:
                    raise self._damaged(repr(name))
                backend.kernels.copy(Packed(backend.asarray(floats), rows.ny), rows)

    def _damaged(self, part: str) -> InputError:
        return InputError(
            f"the checkpoint {self.path} is damaged ({part} fails its checksum)",
            f"copy it again, or start again without {option('resume')}",
        )

    def _reading(self) -> AbstractContextManager[hdf5.Reader]:
        assert self.path is not None
        return hdf5.read(self.path, _FORMAT)
