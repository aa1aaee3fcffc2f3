"""The stages of `run`. Each is done and stored, or else read back from the folder."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .. import io
from ..io import validation as validation_file
from ..physics.alignment import Alignment
from ..physics.reconstruction import Reconstruction
from ..physics.series import TiltSeries
from ..runtime.cpu import thread_count
from ..runtime.mpi import communicator_of
from ..tracing.tracer import trace
from . import files, refinement, validation
from .folder import RunFolder
from .preparation import prepare
from .reconstruction import reconstruct

if TYPE_CHECKING:
    from ase import Atoms
_XYZ_DECIMALS = 8

T = TypeVar("T")


def on_first_rank(comm: Any, work: Callable[[], T]) -> T:
    """What `work` gives on the first rank, or its error, on all of them."""
    with communicator_of(comm) as ranks:
        return ranks.allgather([work()] if ranks.rank == 0 else [])[0][0]


def reconstructed(
    series: TiltSeries, folder: RunFolder | None, quiet: bool, options: dict[str, Any]
) -> Reconstruction | Path:
    """The result, or its file if there is a folder, so that the later stages have its memory."""
    if folder and not folder.begin("reconstruct", quiet):
        return folder.potential
    checkpoint = folder.checkpoints["reconstruct"] if folder else None
    result = reconstruct(series, checkpoint=checkpoint, **options)
    _finish("reconstruct", result, result.alignment, folder, quiet, comm=options["comm"])
    return folder.potential if folder else result


def traced(
    potential: Reconstruction | Path, folder: RunFolder | None, quiet: bool, options: dict[str, Any]
) -> Atoms:
    if folder and not folder.begin("trace", quiet):
        return io.load_atoms(folder.traced)
    with _volume_of(potential) as (volume, voxel_size):
        atoms = _rounded(trace(volume, voxel_size, **options))
    _finish("trace", atoms, None, folder, quiet)
    return atoms


def refined(
    series: TiltSeries,
    start: Atoms,
    alignment: Alignment | None,
    folder: RunFolder | None,
    quiet: bool,
    options: dict[str, Any],
) -> tuple[Atoms, Alignment | None, Atoms | None]:
    if folder and not folder.begin("refine", quiet):
        film = None if options["substrate"] is None else io.load_atoms(folder.substrate)
        return io.load_atoms(folder.atoms), alignment and io.load_alignment(folder.alignment), film
    atoms = refinement.refine(
        alignment.apply(series) if alignment else series,
        start,
        align=alignment is not None,
        checkpoint=folder.checkpoints["refine"] if folder else None,
        **options,
    )
    alignment = atoms.info.pop("alignment", None)
    film = atoms.info.pop("substrate", None)
    atoms = _rounded(atoms)
    if film is not None:
        film = _rounded(film)
    _finish("refine", atoms, alignment, folder, quiet, film, options["comm"])
    return atoms, alignment, film


def half_job(
    whole: Reconstruction | Path,
    solver: dict[str, Any],
    tracing: dict[str, Any],
    fitting: dict[str, Any] | None,
    series: TiltSeries,
) -> tuple[Reconstruction, Atoms]:
    """The stages once more, on the voxels of the `whole` result but from nothing of its own."""
    with _volume_of(whole) as (volume, voxel_size):
        grid = {"voxel_size": voxel_size, "shape": None if solver["thickness"] else volume.shape}
    solver = solver | grid | {"align": False, "initial": None}
    with files.open_volumes(files.volume_files(solver), voxel_size) as opened:
        result = reconstruct(series, **solver | opened)
    atoms = trace(result.potential, voxel_size, **tracing)
    return result, atoms if fitting is None else refinement.refine(series, atoms, **fitting)


def validated(
    series: TiltSeries,
    atoms: Atoms,
    alignment: Alignment | None,
    job: Callable[[TiltSeries], tuple[Reconstruction, Atoms]],
    folder: RunFolder | None,
    quiet: bool,
    threads: int | None,
) -> dict[str, Any]:
    if folder and not folder.begin("validate", quiet):
        return validation_file.read(folder.validation)
    if alignment:  # the halves share it, and so lie in one frame
        series = prepare(series, camera=True).calibrated
        series = alignment.apply(series)
    entries = validation.validate(series, atoms, job, thread_count(threads))
    if folder:
        with folder.finishing("validate"):
            validation_file.write(folder.validation, entries)
    files.say(
        f"{folder.validation if folder else 'validate'}: {validation.describe(entries)}", quiet
    )
    return entries


def _volume_of(potential: Reconstruction | Path) -> AbstractContextManager[tuple[Any, float]]:
    if isinstance(potential, Path):
        return io.open_volume(potential)
    return nullcontext((potential.potential, potential.voxel_size))


def _finish(
    stage: str,
    product: files.Product,
    alignment: Alignment | None,
    folder: RunFolder | None,
    quiet: bool,
    film: Atoms | None = None,
    comm: Any = None,
) -> None:
    """Say what a stage has made, and store it if there is a folder."""
    if folder is None:
        for made in (product, alignment) if alignment else (product,):
            files.say(f"{stage}: {files.describe(made)}", quiet)
        return
    shared = isinstance(product, Reconstruction)

    def store_the_rest() -> None:
        if not shared:
            files.store(folder.outputs[stage], product, quiet)
        if alignment:
            files.store(folder.alignment, alignment, quiet)
        if film is not None:
            files.store(folder.substrate, film, quiet)

    with folder.finishing(stage):
        if shared:
            files.store(folder.outputs[stage], product, quiet, comm)
        on_first_rank(comm, store_the_rest)


def _rounded(atoms: Atoms) -> Atoms:
    """The atoms as an XYZ file gives them back, so that a resumed run equals an unbroken one."""
    for name, values in atoms.arrays.items():
        if values.dtype.kind == "f":
            atoms.arrays[name] = np.round(values.astype(np.float64), _XYZ_DECIMALS)
    return atoms
