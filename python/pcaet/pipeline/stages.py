"""The stages of `run`. Each is done and stored, or else read back from the folder."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .. import io
from ..physics.reconstruction import Reconstruction
from ..physics.series import TiltSeries
from ..runtime.cpu import thread_count
from ..runtime.mpi import communicator_of
from ..tracing.tracer import trace
from . import files, refinement, validation
from .folder import RunFolder
from .preparation import Prepared, prepare
from .reconstruction import reconstruct

if TYPE_CHECKING:
    from ase import Atoms

_XYZ_DECIMALS = 8

T = TypeVar("T")


def on_first_rank(comm: Any, work: Callable[[], T]) -> T:
    """What `work` gives on the first rank, or its error, on all of them."""
    with communicator_of(comm) as ranks:
        return ranks.allgather([work()] if ranks.rank == 0 else [])[0][0]


@dataclass
class Stages:
    """One run, and what it has `made` so far, by the names of a `RunFolder`'s files.

    `solver`, `tracing` and `fitting` are the options that decide a stage's result. Those of the
    `machine` and for `resuming` change only how it runs.
    """

    series: TiltSeries
    solver: dict[str, Any]
    tracing: dict[str, Any]
    fitting: dict[str, Any] | None
    machine: dict[str, Any]
    resuming: dict[str, Any]
    quiet: bool
    folder: RunFolder | None = None
    made: dict[str, Any] = field(default_factory=dict)
    _prepared: Prepared | None = None

    def reconstruct(self, volumes: dict[str, Any]) -> None:
        """With a folder only the potential's file is kept, so that later stages have its memory."""
        if self._is_due("reconstruct"):
            options = self.solver | volumes | self._execution("reconstruct")
            result = reconstruct(self._prepare(lens=self.solver["align"]), **options)
            self._finish("reconstruct", potential=result, alignment=result.alignment)
        if self.folder:
            path = self.made["potential"] = self.folder.potential
            self.made["alignment"] = io.alignment_in_result(path) if self.solver["align"] else None

    def trace(self) -> None:
        def traced() -> Atoms:
            with self._volume() as (volume, voxel_size):
                return _rounded(trace(volume, voxel_size, **self.tracing))

        if self._is_due("trace", "traced"):
            self._finish("trace", traced=on_first_rank(self.resuming["comm"], traced))

    def refine(self) -> None:
        """With no `fitting`, the traced atoms are the final ones."""
        traced, alignment = self.made["traced"], self.made["alignment"]
        if self.fitting is None:
            self.made["atoms"] = traced.copy()
            if self.folder:  # in place of any that an earlier refinement left
                self._finish("refine", atoms=traced.copy(), alignment=alignment)
        elif self._is_due("refine", "atoms", "alignment", "substrate"):
            options = self.fitting | self._execution("refine")
            found = refinement.refined(self._aligned(), traced, align=bool(alignment), **options)
            atoms, film = _rounded(found.atoms), found.substrate and _rounded(found.substrate)
            self._finish("refine", atoms=atoms, alignment=found.alignment, substrate=film)

    def validate(self) -> None:
        """The halves share the alignment, and so lie in one frame."""

        def entries() -> dict[str, Any]:
            series, threads = self._aligned().calibrated, thread_count(self.machine["threads"])
            return validation.validate(series, self.made["atoms"], self._half_job, threads)

        if self._is_due("validate", "validation"):
            self._finish("validate", validation=on_first_rank(self.resuming["comm"], entries))

    def _half_job(self, series: TiltSeries) -> tuple[Reconstruction, Atoms]:
        """The stages once more, on the voxels of the whole result but from nothing of its own."""
        with self._volume() as (volume, voxel_size):
            shape = None if self.solver["thickness"] else volume.shape
        solver = self.solver | self.machine
        solver.update(voxel_size=voxel_size, shape=shape, align=False, initial=None)
        prepared = replace(self._aligned(), stated=series, calibrated=series)
        with files.open_volumes(files.volume_files(solver), voxel_size) as opened:
            result = reconstruct(prepared, **solver | opened)
        atoms = trace(result.potential, voxel_size, **self.tracing)
        if self.fitting is not None:
            atoms = refinement.refined(prepared, atoms, **self.fitting | self.machine).atoms
        return result, atoms

    def _prepare(self, lens: bool = False) -> Prepared:
        """The one calibration. Once there is an alignment, that holds the lens."""
        if self._prepared is None:
            self._prepared = prepare(self.series, camera=self.solver["align"], lens=lens)
        return self._prepared

    def _aligned(self) -> Prepared:
        alignment = self.made["alignment"]
        return self._prepare().aligned(alignment) if alignment else self._prepare()

    def _execution(self, stage: str) -> dict[str, Any]:
        checkpoint = self.folder and self.folder.checkpoints[stage]
        return self.machine | self.resuming | {"checkpoint": checkpoint}

    def _volume(self) -> AbstractContextManager[tuple[Any, float]]:
        potential = self.made["potential"]
        if isinstance(potential, Path):
            return io.open_volume(potential)
        return nullcontext((potential.potential, potential.voxel_size))

    def _is_due(self, stage: str, *products: str) -> bool:
        """Whether a stage has still to be done. If not, read what it has made."""
        if self.folder is None or self.folder.begin(stage, self.quiet):
            return True
        self.made |= {name: self.folder.read(name) for name in products}
        return False

    def _finish(self, stage: str, **products: Any) -> None:
        """Say what a stage has made, and store it if there is a folder."""
        self.made |= products
        if self.folder:
            self.folder.finish(stage, products, self.quiet, self.resuming["comm"])
            return
        for name, product in products.items():
            if product is not None and name != "substrate":
                files.tell(stage, product, self.quiet)


def _rounded(atoms: Atoms) -> Atoms:
    """The atoms as an XYZ file gives them back, so that a resumed run equals an unbroken one."""
    for name, values in atoms.arrays.items():
        if values.dtype.kind == "f":
            atoms.arrays[name] = np.round(values.astype(np.float64), _XYZ_DECIMALS)
    return atoms
