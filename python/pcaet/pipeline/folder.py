"""The folder that `run` fills, and `load_run` and ``pcaet report`` read."""

from __future__ import annotations

import fcntl
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import io
from ..io import origin, run_record
from ..io.atomic import together, writing_to
from ..io.checkpoint import set_aside
from ..io.run_record import RunRecord
from ..physics.fingerprint import series_identity
from ..physics.series import TiltSeries
from ..runtime.checks import InputError, option
from ..runtime.communicator import Communicator
from ..runtime.identity import first_difference
from ..runtime.mpi import communicator_of
from . import files

if TYPE_CHECKING:
    from ase import Atoms

#: The files of each stage, in order. A refinement replaces the reconstruction's alignment.
STAGES = {
    "reconstruct": ("potential.h5", "alignment.h5"),
    "trace": ("traced.xyz",),
    "refine": ("atoms.xyz", "rejected.xyz", "substrate.xyz"),
    "validate": ("validation.json",),
}
_FIGURES = "alignment bonds cost errors fsc images intensities rings slices uncertainty"
_READERS = {".h5": io.load_alignment, ".xyz": io.load_atoms, ".json": run_record.read_validation}


def figures_beside(page: Path) -> list[Path]:
    """The pictures that a report may have."""
    return [page.parent / "figures" / f"{name}.png" for name in _FIGURES.split()]


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Make a folder if it is missing, and keep other runs out. One that stays empty is removed."""
    new = not os.path.lexists(path)
    with writing_to(path, "make the folder"):
        path.mkdir(parents=True, exist_ok=True)
        handle = os.open(path, os.O_RDONLY)
    try:
        fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(handle)
        raise _in_use(path) from None
    except OSError:  # On a file system without locks, `_replacing` notices the other run.
        pass
    try:
        yield
    finally:
        os.close(handle)
        if new:
            with suppress(OSError):
                path.rmdir()


def _in_use(path: Path) -> InputError:
    return InputError(f"{path} is in use by another run", "wait for that, or choose another folder")


class RunFolder:
    """The files of one run, and the record of which stages have finished."""

    def __init__(self, path: Path) -> None:
        self.path = path
        #: The stages' products, by name.
        self.files = {Path(name).stem: path / name for names in STAGES.values() for name in names}
        self.potential = self.files["potential"]
        self.record_file = path / "run.json"
        self.report = path / "report.html"
        self.checkpoints = {
            stage: files.checkpoint_beside(path / STAGES[stage][0])
            for stage in ("reconstruct", "refine")
        }
        self.record = RunRecord()
        #: The stages that a resumed run finds finished.
        self.skipped: list[str] = []

    def file(self, name: str) -> Path:
        """A product's path. For "atoms" that is ``rejected.xyz``, if the run has failed."""
        rejected = name == "atoms" and self.files["rejected"].exists()
        return self.files["rejected" if rejected else name]

    def read(self, name: str) -> Any:
        """A product other than the potential, or None if there is none."""
        path, finished = self.file(name), self.record.finished
        # Earlier releases did not remove these files when a later run no longer made them.
        stale = {
            "alignment": finished.get("reconstruct", {}).get("align") is False,
            "validation": "validate" not in finished,
        }
        return _READERS[path.suffix](path) if path.exists() and not stale.get(name) else None

    def load(self) -> None:
        """Read the record of a run that has its atoms."""
        for path in (self.potential, self.file("atoms")):
            if not path.is_file():
                raise InputError(f"there is no {path}", "give a folder that pcaet run filled")
        self.record = run_record.read(self.record_file)

    def prepare(
        self,
        series: Path | None,
        inputs: list[Path],
        identity: dict[str, Any],
        stages: dict[str, dict[str, Any]],
        resume: bool,
        force: bool,
    ) -> None:
        """Find any trouble with the folder before the work starts. No result is touched yet.

        `identity` is the series', and `stages` has the settings of each stage that is wanted.
        """
        outputs = [*self.files.values(), self.report, self.record_file]
        for path in (*outputs, *self.checkpoints.values()):
            io.check_output(path, filter(None, [series, *inputs]))
        with suppress(*(InputError,) if force else ()):
            self.record = run_record.read(self.record_file)
        self._series, self._seen = series, self._record_bytes()
        self._stages = stages | {"reconstruct": identity | stages["reconstruct"]}
        finished = self.record.finished
        # A run that was to replace these files stopped in its first stage, after the checks below.
        if resume and self.checkpoints["reconstruct"].exists() and self._differs("reconstruct"):
            return
        made_from = {name: finished.get("reconstruct", {}).get(name) for name in identity}
        if not force and first_difference(made_from, identity):
            for path in filter(Path.exists, self._made_by(list(STAGES))):
                raise origin.taken(path)
        for stage in stages if resume else ():
            if stage not in finished or not self._main_file(stage).exists():
                break
            if difference := self._differs(stage):
                if force:
                    break
                raise InputError(
                    f"{self._main_file(stage)} was made with {difference}",
                    f"use the same data and settings, or start again without {option('resume')}",
                )
            self.skipped.append(stage)
        if self.skipped and series:  # The series' file may have moved.
            run_record.write(self.record_file, replace(self.record, series=series))
            self._seen = self._record_bytes()

    def begin(self, stage: str, quiet: bool) -> bool:
        """Start a stage's clock, and say whether it has still to be done."""
        self._start = time.perf_counter()
        if stage in self.skipped:
            files.say(f"{self._main_file(stage)}: finished before", quiet)
        return stage not in self.skipped

    def finish(self, stage: str, products: dict[str, Any], quiet: bool, comm: Any = None) -> None:
        """Store a stage's products and its record, and remove the later stages' in the same step.

        Atoms whose ``info["explained"]`` is false become ``rejected.xyz``.
        """
        order = list(STAGES)
        outdated = order[order.index(stage) :]
        if set(outdated) & set(self.skipped):  # A resumed run has these files already.
            return
        paths = self.files.copy()
        if "atoms" in products and not products["atoms"].info.get("explained", True):
            paths["atoms"] = paths["rejected"]
        with communicator_of(comm) as ranks:
            writing = nullcontext() if ranks.rank else self._replacing(outdated)
        files.store({paths[name]: made for name, made in products.items()}, writing, quiet, comm)

    @contextmanager
    def _replacing(self, outdated: list[str]) -> Iterator[None]:
        """The block in which the first of these stages is written, and the rest are removed."""
        stage, *later = outdated
        finished = {name: given for name, given in self._stages.items() if name not in later}
        seconds = self.record.seconds | {stage: round(time.perf_counter() - self._start, 3)}
        seconds = {name: time for name, time in seconds.items() if name in finished}
        done = [self.checkpoints[stage]] if stage in finished.keys() & self.checkpoints else []
        with together(self._made_by(outdated) + done):
            yield
            if self._record_bytes() != self._seen:
                raise _in_use(self.path)
            self.record = RunRecord(self._series, seconds, finished)
            run_record.write(self.record_file, self.record)
        self._seen = self._record_bytes()
        for name in self.checkpoints.keys() & outdated:
            set_aside(self.checkpoints[name])

    def find_series(self) -> Path | None:
        """The run's series: where the record says, or else under its name nearby.

        A file with other images is passed over, as the folder may have moved to another project.
        """
        recorded = self.record.series
        if recorded is None:
            return None
        images = self.record.finished.get("reconstruct", {}).get("images")
        for folder in (recorded.parent, self.path, self.path.resolve().parent, Path()):
            if (path := folder / recorded.name).is_file():
                found = series_identity(io.load_series(path, lazy=True), Communicator())
                if images in (None, found["images"]):
                    return path
        return None

    def write_report(
        self, page: Path, series: TiltSeries | None, truth: Atoms | None, **known: Any
    ) -> None:
        """Report on the folder's files. The products that are `known` need not be read."""
        from ..report import write_report

        with together(figures_beside(page)):
            names = "atoms", "traced", "alignment", "validation"
            made = {name: known.get(name) or self.read(name) for name in names}
            result, seconds = io.load_result(self.potential), self.record.seconds
            write_report(page, result=result, series=series, truth=truth, seconds=seconds, **made)

    def _main_file(self, stage: str) -> Path:
        return self.file(Path(STAGES[stage][0]).stem)

    def _record_bytes(self) -> bytes | None:
        return self.record_file.read_bytes() if self.record_file.exists() else None

    def _differs(self, stage: str) -> str | None:
        made, wanted = self.record.finished.get(stage, {}), self._stages[stage]
        if wanted.get("align") is None:  # The default accepts an aligned and an unaligned result.
            made = made | {"align": None}
        return first_difference(made, wanted)

    def _made_by(self, stages: list[str]) -> list[Path]:
        """These stages' files, and the report on them."""
        paths = [self.path / name for stage in stages for name in STAGES[stage]]
        return [*paths, self.report, *figures_beside(self.report)]
