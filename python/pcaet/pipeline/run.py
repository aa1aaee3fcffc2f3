"""The main job: reconstruct, trace, refine and report."""

from __future__ import annotations

import functools
import json
import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .. import io
from ..io.paths import Source, StrPath, as_path
from ..models.region import GivenVolume
from ..physics import scattering, units
from ..physics.alignment import Alignment
from ..physics.fingerprint import series_identity
from ..physics.reconstruction import Reconstruction
from ..physics.series import TiltSeries, check_series, has_lens
from ..runtime import checks, notebook
from ..runtime.checks import InputError
from ..runtime.communicator import Communicator
from ..runtime.mpi import communicator_of, on_first_rank
from ..scoring.score import Score, compare
from ..solver.descent import Proximal
from . import files, validation
from .folder import RunFolder, locked
from .stages import Stages

if TYPE_CHECKING:
    from ase import Atoms


@dataclass(frozen=True, eq=False)
class Run:
    """What `run` returns."""

    traced: Atoms
    atoms: Atoms
    alignment: Alignment | None
    score: Score | None
    substrate: Atoms | None
    validation: dict[str, Any] | None
    _potential: Reconstruction | Source

    @functools.cached_property
    def reconstruction(self) -> Reconstruction:
        """Read from the folder, if there is one, when it is first wanted."""
        if isinstance(self._potential, Reconstruction):
            return self._potential
        with self._potential.reading() as path:
            return io.load_result(path)

    def __repr__(self) -> str:
        trusted = self.atoms.info.get("explained", True)
        return f"<Run: {files.describe(self.atoms)}{'' if trusted else ', rejected'}>"

    def _repr_png_(self) -> Any:
        return notebook.picture(self, "plot_slices", self.reconstruction, self.atoms)


@checks.public
def run(
    series: TiltSeries | StrPath,
    species: Sequence[str] | None = None,
    output: StrPath | None = None,
    *,
    truth: Atoms | StrPath | None = None,
    refine: bool = True,
    align: bool | None = None,
    substrate: Sequence[str] | None = None,
    validate: bool = False,
    iterations: int | None = None,
    shape: tuple[int, int, int] | None = None,
    thickness: float | None = None,
    voxel_size: float | None = None,
    binning: int | None = None,
    regularizer: str | Proximal = "tv",
    weight: float | None = None,
    step: float | None = None,
    batch: int | None = None,
    seed: int = 0,
    initial: ArrayLike | StrPath | None = None,
    support: ArrayLike | StrPath | None = None,
    threshold: float | None = None,
    min_distance: float | None = None,
    checkpoint_every: int | None = None,
    resume: bool = False,
    force: bool = False,
    comm: Any = None,
    device: str = "auto",
    threads: int | None = None,
    progress: bool = False,
) -> Run:
    """Turn a tilt series into a potential and atoms, as ``pcaet run`` does.

    Parameters
    ----------
    series
        A `TiltSeries`, or its file.
    species
        The elements that are present. Without them the atoms have none, and are not refined.
    output
        A folder for the potential, the atoms, the report and the checkpoints. By default nothing
        is written.
    truth
        True atoms, or their file, used only for the score.
    refine
        Fit the traced atoms to the images.
    align
        As for `reconstruct` and `refine`. By default, only if the images show the series to be off.
    substrate
        The elements of an amorphous film on which the specimen rests, or ``"none"``. By default
        carbon, if phase-contrast images show a film.
    thickness
        As for `reconstruct`. By default it is found, if the images show a sheet that fills the
        field, and no other option sets the volume.
    validate
        Do the job again on each half of the tilts, to estimate the errors without any truth.
    iterations, shape, voxel_size, binning, regularizer, weight, step, batch, seed
        As for `reconstruct`.
    initial, support
        As for `reconstruct`, or the file of such a volume.
    threshold, min_distance
        As for `trace`.
    resume
        Skip the stages that have finished in `output`, and go on from its checkpoint.
    force
        Replace the files in `output` even if they were made from another series.
    comm
        An mpi4py communicator, whose ranks all make this call, with one `output`. They share the
        reconstruction and the refinement, and each gets the whole result.
    checkpoint_every, device, threads
        As for `reconstruct`.
    progress
        Show bars, and print a line on what each stage has made.

    Returns
    -------
    reconstruction
        The `Reconstruction`. With `output`, it is read from there when it is first wanted.
    traced, atoms
        The atoms from tracing, and the final ones, rounded as their files hold them.
    alignment
        The `Alignment` that goes with the final atoms, or None if the series was not aligned.
    score
        Their `Score`, or None without `truth`.
    substrate
        The sites of the film, or None if there is none.
    validation
        The entries of ``validation.json``, or None without `validate`.

    Raises
    ------
    FitError
        If the atoms are not to be trusted. `output` then has them as ``rejected.xyz``.
    """
    with communicator_of(comm) as ranks:
        if output is None and ranks.size > 1:
            raise InputError("comm needs output", "give a folder that all the ranks share")
    quiet = not progress or ranks.rank > 0
    numbers = None if species is None else scattering.checked_species(species).tolist()
    limits = {
        name: None if value is None else checks.number(name, value, above=0)
        for name, value in (("threshold", threshold), ("min_distance", min_distance))
    }
    solver: dict[str, Any] = {
        "iterations": iterations,
        "shape": shape,
        "thickness": thickness,
        "voxel_size": voxel_size,
        "binning": binning,
        "regularizer": regularizer,
        "weight": weight,
        "step": step,
        "batch": batch,
        "seed": seed,
        "initial": initial,
        "support": support,
        "align": None if align is None else bool(align),
    }
    if output is None and (resume or checkpoint_every is not None):
        name = "resume" if resume else "checkpoint_every"
        raise InputError(f"{name} needs output, the folder that holds the checkpoints")

    inputs = list(files.volume_files(solver).values())
    series_file = None
    if isinstance(series, str | os.PathLike):
        series_file = as_path(series)
        load = io.load_counts if align is False else io.load_series
        series = files.held_if_small(load(series_file, lazy=True))
    check_series(series)
    # Projections have no scale of their own, so a particle ten times too small passes for an atom.
    if series.pixel_size < units.FINEST_PIXEL and not (has_lens(series.contrast) or voxel_size):
        raise InputError(
            units.slip("the pixel size", series.pixel_size, "nm"),
            f"if it is right, give a {checks.option('voxel_size')} such as 0.25",
        )
    if isinstance(truth, str | os.PathLike):
        inputs.append(as_path(truth))
        truth = io.load_atoms(truth)
    elif truth is not None:
        scattering.checked_atoms(truth)
    refining = refine and species is not None
    film = None
    if isinstance(substrate, Sequence) and substrate in ("none", [], ()):
        substrate = film = []
    elif substrate is not None:
        film = scattering.checked_species(substrate, "substrate").tolist()
        if not refining:
            raise InputError(
                f"{checks.option('substrate')} is fitted in the refinement, which needs "
                f"{checks.option('species')}",
                "refine the atoms, or leave it out",
            )
    if validate:
        validation.check_tilts(series)
    job = Stages(
        series,
        solver,
        {"species": species, "contrast": series.contrast, "threads": threads, **limits},
        {"species": species} if refining else None,
        substrate,
        {"device": device, "threads": threads, "progress": progress},
        {"checkpoint_every": checkpoint_every, "resume": resume, "comm": comm},
        quiet,
    )

    def prepared_folder(path: StrPath, opened: dict[str, Any]) -> RunFolder:
        wanted = {
            "reconstruct": _identity(solver | opened),
            "trace": {"species": numbers, **limits},
        }
        if refining:
            wanted["refine"] = {"substrate": film}
        if validate:
            wanted["validate"] = {"refined": refining}
        folder = RunFolder(as_path(path))
        lock.enter_context(locked(folder.path))
        identity = series_identity(series, Communicator())
        folder.prepare(series_file, inputs, identity, wanted, resume, force)
        return folder

    with ExitStack() as lock:
        opened = files.open_volumes(solver, series)
        if output is not None:
            job.folder = on_first_rank(comm, functools.partial(prepared_folder, output, opened))
        job.reconstruct(opened)
        del opened  # frees any compressed volume, which had to be read whole
        job.trace()
        if refine and not refining:
            files.say(f"the atoms are not refined: that needs {checks.option('species')}", quiet)
        job.refine()
        if validate and job.made["atoms"].info.get("explained", True):
            job.validate()
        if folder := job.folder:
            on_first_rank(
                comm, lambda: folder.write_report(folder.report, series, truth, **job.made)
            )
            files.say(f"{folder.report}: open it in a browser", quiet)
    made = job.made
    result = Run(
        made["traced"],
        made["atoms"],
        made["alignment"],
        None if truth is None else compare(made["atoms"], truth, register=bool(made["alignment"])),
        made.get("substrate"),
        made.get("validation"),
        Source(folder.potential, "HDF5") if folder else made["potential"],
    )
    files.require_success(result.atoms, result)
    return result


@checks.public
def load_run(folder: StrPath) -> Run:
    """Read the folder that `run` has filled, as the `Run` that it returned, but with no score.

    The `atoms` of a run that failed are those of ``rejected.xyz``, and their ``info["explained"]``
    is false.
    """
    found = RunFolder(as_path(folder))
    found.load()
    names = "traced", "atoms", "alignment", "substrate", "validation"
    products = {name: found.read(name) for name in names}
    return Run(**products, score=None, _potential=Source(found.potential, "HDF5"))


def _identity(solver: dict[str, Any]) -> dict[str, Any]:
    """A reconstruction's settings, as JSON's types."""
    settings = dict(solver)
    for name in ("initial", "support"):
        if not isinstance(solver[name], str | None):
            settings[name] = GivenVolume(name, solver[name], Communicator()).digest()
    plain = json.dumps(settings, default=lambda v: v.tolist() if hasattr(v, "tolist") else "custom")
    return dict(json.loads(plain))
