"""Checkpoints: the state of a long job in a file, from which it goes on as if unbroken."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import json
import time
import types
import typing
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..runtime import checks
from ..runtime.arrays import Values
from ..runtime.backend import LANES, Backend, Packed
from ..runtime.checks import InputError, option
from ..runtime.communicator import Communicator, rows_of
from ..runtime.identity import digest, first_difference
from . import hdf5
from .atomic import check_output
from .paths import StrPath, as_path

if TYPE_CHECKING:
    import h5py

T = TypeVar("T")

_FORMAT = "pcaet-checkpoint"
# By default a checkpoint follows this many seconds of work, or this many times the last one's
# writing if that is longer.
_INTERVAL = 60.0
_WORK_PER_WRITE = 30.0


class Snapshot(NamedTuple):
    """A job at a point from which it can go on."""

    #: A dataclass of numbers, arrays, lists, dicts and other dataclasses. Only the release that
    #: wrote it reads it, so it is free to change.
    state: Any
    #: The named numbers and arrays that every later release can go on from.
    kept: Mapping[str, Any]
    #: This rank's rows of volumes that are `ny` high.
    volumes: Mapping[str, Packed] = {}
    backend: Backend | None = None
    ny: int = 0


def _dataclass(kind: Any, value: Any) -> Any:
    """A value from JSON, as the dataclass that the annotation `kind` names, if it names one."""
    if isinstance(kind, types.UnionType):  # X | None
        kind = typing.get_args(kind)[0]
    if value is None or not (isinstance(kind, type) and dataclasses.is_dataclass(kind)):
        return value
    hints = typing.get_type_hints(kind)
    return kind(**{name: _dataclass(hints[name], item) for name, item in value.items()})


def _block_sums(blocks: NDArray[np.float32]) -> list[int]:
    """A checksum of each block of rows, cheap enough not to delay a stop."""
    return [int(block.reshape(-1).view(np.uint64).sum()) for block in blocks]


def _record_digest(record: Mapping[str, Any]) -> str:
    return digest(*(np.asarray(record[name]) for name in sorted(record)))


@functools.cache
def _release() -> str:
    """A fingerprint of this package's source: two builds of one version may differ in a state."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return digest(*(np.fromfile(source, np.uint8) for source in sources))


def set_aside(path: Path) -> None:
    """Keep an earlier checkpoint, if there is one, under a new name."""
    if path.exists():
        names = (path.with_name(f"{path.name}.{k}") for k in itertools.count(1))
        kept = path.rename(next(name for name in names if not name.exists()))
        checks.warn(
            f"an earlier checkpoint is not resumed, and is now {kept}; delete that, or give it its "
            f"name back and use {option('resume')}"
        )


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
        self.ranks = Communicator() if replicated else ranks
        self._first = ranks.rank == 0
        self._writes = self._first or not replicated
        self._identity = "{}"
        self._next = time.monotonic() + _INTERVAL
        if self.path is not None:
            ranks.in_turn(lambda: check_output(self.path or ""))
        #: Whether there is a file to go on from.
        self.found = ranks.allgather(resume and self.path is not None and self.path.exists())[0]
        #: What that file was made from, and the part of its state that every release keeps.
        self.identity: dict[str, Any] = {}
        self.kept: dict[str, Values] = {}
        self._release = None
        if self.found:
            self._read()

    def _read(self) -> None:
        with self._reading() as file:
            self.identity = json.loads(file.attribute("identity"))
            self.kept = {name: file.array(f"state/{name}") for name in file.root["state"]}
            if _record_digest(self.kept) != file.attribute("digest"):
                raise self._damaged("its state")
            if file.attribute("version") == 1:
                self._upgrade()
            else:
                self._release = file.attribute("release")

    def _upgrade(self) -> None:
        """Version 1 stated voxels only if they were not the pixels, and called the sites values."""
        self.identity.pop("calibrated", None)
        voxel_size = self.identity.pop("voxel_size", self.identity["pixel_size"])
        if self.identity["job"] == "reconstruct":
            self.identity["voxel_size"] = voxel_size
        else:
            self.kept["sites"] = self.kept["values"]

    def state(self, kind: type[T]) -> T | None:
        """The state in the file that was found, if this release wrote it."""
        if self._release != _release():
            return None
        text = self.kept["json"].tobytes()
        tree = json.loads(text, object_hook=lambda item: self.kept.get(item.get("@", ""), item))
        return typing.cast(T, _dataclass(kind, tree))

    def identify(self, identity: Callable[[], Mapping[str, Any]]) -> None:
        """Say what the job is made from, and refuse a file that was made from anything else.

        The job has passed its checks, so a file that is not to be resumed is now set aside.
        """
        if self.path is None:
            return
        if self._first and not self.found:
            set_aside(self.path)
        given = identity()
        self._identity = json.dumps(given)
        if self.found and (difference := first_difference(self.identity, given)):
            raise InputError(
                f"the checkpoint {self.path} was made with {difference}",
                f"use the same data and settings, or start again without {option('resume')}",
            )

    def due(self, steps: int | None) -> bool:
        """Whether to save now, after so many whole steps, or in the middle of one (None)."""
        if self.path is None or self._every is None:
            return self.path is not None and time.monotonic() >= self._next
        return steps is not None and steps % self._every == 0

    def save(self, snapshot: Snapshot) -> None:
        """Write the state as JSON, with each array beside it, and this rank's rows of volumes."""
        if self.path is None or not self._writes:
            return
        start = time.monotonic()
        state, kept, volumes, backend, ny = snapshot
        record = dict(kept)

        def plain(value: Any) -> Any:
            if isinstance(value, np.ndarray):
                name = f"array{len(record)}"
                record[name] = value
                return {"@": name}
            return value.item() if isinstance(value, np.generic) else vars(value)

        record["json"] = np.frombuffer(json.dumps(state, default=plain).encode(), np.uint8)
        first = self.ranks.slab(ny).own.start // LANES
        held = {name: backend.to_host(volume.data) for name, volume in volumes.items() if backend}
        for name, blocks in held.items():
            shares = self.ranks.allgather(_block_sums(blocks))
            record[f"{name}_sums"] = np.array([s for share in shares for s in share], np.uint64)

        def write(file: h5py.File) -> None:
            if self.ranks.rank == 0:
                file.attrs.update(identity=self._identity, digest=_record_digest(record))
                file.attrs["release"] = _release()
                for name, value in record.items():
                    file[f"state/{name}"] = value
            for name, blocks in held.items():
                shape = (-(-ny // LANES), *blocks.shape[1:])
                file.require_dataset(name, shape, np.float32)[first : first + len(blocks)] = blocks

        hdf5.create_shared(self.path, _FORMAT, self.ranks, write)
        self._next = time.monotonic() + max(_INTERVAL, _WORK_PER_WRITE * (time.monotonic() - start))

    def read_volume(self, name: str, backend: Backend, out: Packed, ny: int) -> None:
        """Read this rank's rows of a volume, a block at a time."""
        first = self.ranks.slab(ny).own.start // LANES
        with self._reading() as file:
            stored = file.dataset(name)
            if stored.shape != (-(-ny // LANES), *out.data.shape[1:]):
                raise ValueError(f"{name} has the shape {stored.shape}")
            sums = self.kept[f"{name}_sums"].tolist()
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
