"""The communicator of MPI ranks.

Every call starts with a roll call, in which an early rank sleeps: an allreduce of one flag, set by
a rank that has failed. Such a rank joins it from `guarded`, so the others learn of the failure
there, and nobody waits for a message that will never come. Signals are held from the roll call to
the end of the call, as the others count on this rank until then. A rank that fails where no roll
call can follow aborts them.
"""

import ctypes
import functools
import math
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any, NoReturn

import numpy as np

from . import checks
from .arrays import Values
from .backend import Backend, Packed
from .checks import InputError
from .communicator import Communicator, Message, T
from .signals import DeferredSignals

# Floats in one message. MPI before version 4 counts in 32 bits, and some builds count bytes.
_MESSAGE_FLOATS = 1 << 27
_KNOWN = "_pcaet_known_to_all_ranks"
# Seconds that a rank whose command has failed gives the others to end too, before it aborts them.
_PATIENCE = 5.0


def _library() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"MPI needs mpi4py and an MPI library ({' '.join(str(error).split())[:120]}); "
            "pip install mpi4py, and mpich too if the machine has no MPI"
        ) from None
    return MPI


def world() -> Any:
    """The communicator of all the ranks."""
    return _library().COMM_WORLD


def _abort(comm: Any, status: int, message: str) -> NoReturn:
    print(message, file=sys.stderr, flush=True)
    time.sleep(0.2)  # for the launcher to pass that on
    comm.Abort(status)
    raise SystemExit(status)  # MPI promises only to try


def _completes(request: Any, patience: float = math.inf) -> bool:
    """Poll and sleep, as MPI's own wait spins. Each sleep is at most 1/32 of the time so far."""
    start = time.monotonic()
    while not request.Test():
        if (waited := time.monotonic() - start) > patience:
            return False
        time.sleep(min(waited / 32, 0.01))
    return True


def _reaches_gpus(library: Any) -> bool | None:
    """Whether an MPI library takes GPU memory, by the query of Open MPI and MPICH; or None."""
    try:
        return bool(ctypes.CDLL(library.__file__).MPIX_Query_cuda_support())
    except (AttributeError, OSError):
        return None


class Command:
    """The ranks of one command, which end together, with one message."""

    def __init__(self) -> None:
        self._comm = world().Dup()
        self.rank: int = self._comm.Get_rank()

    def end(self, status: int, message: str | None) -> tuple[int, str | None]:
        """The exit status and message of the first rank that failed, or else this rank's.

        If this rank has failed and the others go on, they would wait for it for ever, so it prints
        its message and aborts them.
        """
        if not _completes(self._comm.Ibarrier(), _PATIENCE if status else math.inf):
            _abort(self._comm, status, f"{message or 'pcaet: failed'} (on rank {self.rank})")
        outcomes: list[tuple[int, str | None]] = self._comm.allgather((status, message))
        self._comm.Free()
        return next((outcome for outcome in outcomes if outcome[0]), (status, message))


@contextmanager
def communicator_of(comm: Any) -> Iterator[Communicator]:
    """The guarded communicator of a ``comm=`` argument, which may be None."""
    if comm is None:
        yield Communicator()
        return
    library = _library()
    if not isinstance(comm, library.Intracomm) or comm == library.COMM_NULL:
        raise InputError(f"comm must be an mpi4py communicator, got {comm!r}")
    with closing(MpiCommunicator(library, comm)) as ranks, ranks.guarded():
        yield ranks


def on_first_rank(comm: Any, work: Callable[[], T]) -> T:
    """What `work` gives on the first rank, or its error, on all of them. The others sleep."""
    with communicator_of(comm) as ranks:
        return ranks.allgather([work()] if ranks.rank == 0 else [])[0][0]


class MpiCommunicator(Communicator):
    """The ranks of a communicator. The caller's own messages on it are not disturbed."""

    def __init__(self, library: Any, comm: Any) -> None:
        self._cuda_aware = checks.switch("PCAET_CUDA_AWARE_MPI")
        self._mpi = library
        self._comm = comm.Dup()
        self.rank = comm.Get_rank()
        self.size = comm.Get_size()
        machine = self._comm.Split_type(library.COMM_TYPE_SHARED)
        self.local_rank = machine.Get_rank()
        self.local_size = machine.Get_size()
        machine.Free()

    def close(self) -> None:
        self._comm.Free()

    def allgather(self, value: T) -> list[T]:
        with self._together():
            return list(self._comm.allgather(value))

    def allreduce(self, values: Values) -> Values:
        result = np.array(values, order="C")
        flat = result.reshape(-1)
        with self._together():
            for start in range(0, flat.size, _MESSAGE_FLOATS):
                self._comm.Allreduce(self._mpi.IN_PLACE, flat[start : start + _MESSAGE_FLOATS])
        return result

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Within this, an exception on one rank is raised on all."""
        try:
            yield
        except BaseException as error:
            if not getattr(error, _KNOWN, False):
                with DeferredSignals():
                    self._roll_call(error)
                    raise  # here, so that a deferred signal does not replace the error
            raise
        with DeferredSignals():
            self._roll_call()

    @contextmanager
    def _together(self) -> Iterator[None]:
        """Around messages that every rank must see to their end."""
        with DeferredSignals():
            self._roll_call()
            try:
                yield
            except Exception as error:  # the others are already waiting for this rank's messages
                _abort(self._comm, 1, f"rank {self.rank} failed with {error!r}")

    def _roll_call(self, error: BaseException | None = None) -> None:
        """Return if no rank has failed. Otherwise raise, unless this rank has its own `error`."""
        failures = np.array([error is not None], np.int32)
        _completes(self._comm.Iallreduce(self._mpi.IN_PLACE, failures))
        if not failures[0]:
            return
        copies = self._comm.allgather(None if error is None else self._for_other_ranks(error))
        raised = next(filter(None, copies)) if error is None else error
        setattr(raised, _KNOWN, True)
        if error is None:
            raise raised

    def _for_other_ranks(self, error: BaseException) -> BaseException:
        """What they raise in place of this rank's error, which itself may not pickle."""
        if isinstance(error, InputError):
            return error
        if isinstance(error, KeyboardInterrupt):
            return KeyboardInterrupt(str(error))
        kind = MemoryError if isinstance(error, MemoryError) else RuntimeError
        return kind(f"rank {self.rank} failed with {error!r}")

    @functools.cached_property
    def _sends_from_gpus(self) -> bool:
        """A library that is given GPU memory and cannot take it crashes, so it is asked first."""
        if self._cuda_aware and _reaches_gpus(self._mpi) is False:
            checks.warn(
                "PCAET_CUDA_AWARE_MPI is 1, but this MPI library says that it cannot reach GPU "
                "memory; messages go through the host",
                RuntimeWarning,
            )
            return False
        return bool(self._cuda_aware)

    def _exchange(
        self, backend: Backend, sends: Iterable[Message], receives: Iterable[Message]
    ) -> None:
        """The blocks are not copied if MPI can reach them."""
        sends, receives = (
            [(rank, rows) for rank, rows in messages if rank != self.rank and rows.ny]
            for messages in (sends, receives)
        )
        staged = backend.name != "cpu" and not self._sends_from_gpus
        outgoing = [backend.to_host(rows.data) if staged else rows.data for _, rows in sends]
        incoming = [np.empty(r.data.shape, np.float32) if staged else r.data for _, r in receives]
        backend.synchronize()  # MPI knows nothing of streams
        with self._together():
            requests = [
                post([array.reshape(-1)[start : start + _MESSAGE_FLOATS], self._mpi.FLOAT], rank)
                for post, messages, arrays in (
                    (self._comm.Irecv, receives, incoming),
                    (self._comm.Isend, sends, outgoing),
                )
                for (rank, _), array in zip(messages, arrays, strict=True)
                for start in range(0, array.size, _MESSAGE_FLOATS)
            ]
            self._mpi.Request.Waitall(requests)
        for (_, rows), array in zip(receives, incoming, strict=True):
            if staged:
                backend.kernels.copy(Packed(backend.asarray(array), rows.ny), rows)
