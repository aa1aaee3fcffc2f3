"""The folder that `run` fills, and ``pcaet report`` reads."""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import io
from ..io import run_record, validation
from ..io.run_record import RunRecord
from ..physics.fingerprint import series_identity
from ..physics.series import TiltSeries
from ..runtime import checks
from ..runtime.checks import InputError
from ..runtime.communicator import Communicator
from ..runtime.identity import first_difference
from ..runtime.signals import DeferredSignals
from . import files

if TYPE_CHECKING:
    from ase import Atoms


def make_folder(path: Path) -> None:
    """Make a folder and its parents, if they are missing."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"cannot make the folder {path} ({error.strerror}); choose another"
        ) from None


class RunFolder:
    """The files of one run, and the record of which stages have finished."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.potential = path / "potential.h5"
        self.record_file = path / "run.json"
        self.traced = path / "traced.xyz"
        self.atoms = path / "atoms.xyz"
        self.report = path / "report.html"
        self.alignment = path / "alignment.h5"
        self.substrate = path / "substrate.xyz"
        self.validation = path / "validation.json"
        self.outputs = {
            "reconstruct": self.potential,
            "trace": self.traced,
            "refine": self.atoms,
            "validate": self.validation,
        }
        self.checkpoints = {
            stage: files.checkpoint_beside(self.outputs[stage])
            for stage in ("reconstruct", "refine")
        }
        self.record = RunRecord()
        #: Under MPI only the first rank does, but for its own rows of the potential.
        self.writes = True

    def load(self) -> None:
        """Read the record, if there is one."""
        self.record = run_record.read(self.record_file)

    def prepare(
        self,
        series: Path | None,
        inputs: list[Path],
        stages: dict[str, dict[str, Any]],
        resume: bool,
    ) -> None:
        """Make the folder, and find any trouble with it before the work starts.

        `stages` has the settings of each stage that is wanted, in order.
        """
        make_folder(self.path)
        if series is not None:
            inputs = [series, *inputs]
            series = series.parent.resolve() / series.name  # a link moves with its folder
        outputs = [*self.outputs.values(), self.report, self.record_file]
        if stages["reconstruct"]["align"]:
            outputs.append(self.alignment)
        if stages.get("refine", {}).get("substrate"):
            outputs.append(self.substrate)
        for path in outputs:
            io.check_output(path, inputs)
        with suppress(*() if resume else (InputError,)):  # a new run replaces a damaged record
            self.load()
        valid: dict[str, dict[str, Any]] = {}
        for stage, settings in stages.items():
            if stage not in self.record.finished or not self.outputs[stage].exists():
                break
            if difference := first_difference(self.record.finished[stage], settings):
                if not resume:
                    break
                raise InputError(
                    f"{self.outputs[stage]} was made with {difference}; use the same "
                    f"data and settings, or start again without {checks.option('resume')}"
                )
            valid[stage] = self.record.finished[stage]
        for checkpoint in self.checkpoints.values():
            files.prepare_checkpoint(checkpoint, resume, inputs, outputs)
        self._stages = stages
        self._skipped = set(valid) if resume else set()
        # The files that are there came from this series only if a stage's settings match.
        source = series if valid and series else self.record.series
        self._update(source, self.record.seconds, valid)
        self._series = source if self._skipped else series

    def begin(self, stage: str, quiet: bool) -> bool:
        """Start a stage's clock, and say whether it has still to be done."""
        self._start = time.perf_counter()
        if stage in self._skipped:
            files.say(f"{self.outputs[stage]}: finished before", quiet)
            self._discard_checkpoint(stage)
        return stage not in self._skipped

    @contextmanager
    def finishing(self, stage: str) -> Iterator[None]:
        """Around the writing of a stage's files, which no signal cuts short. Records the stage."""
        with DeferredSignals():
            yield
            seconds = self.record.seconds | {stage: round(time.perf_counter() - self._start, 3)}
            # Later stages were made from the files that this one has just replaced.
            done = list(self._stages)[: list(self._stages).index(stage) + 1]
            self._update(self._series, seconds, {name: self._stages[name] for name in done})
            self._discard_checkpoint(stage)

    def find_series(self) -> Path | None:
        """The run's series: where the record says, or else under its name in or beside the folder.

        A file with other images is passed over, as the folder may have moved to another project.
        """
        recorded = self.record.series
        if recorded is None:
            return None
        images = self.record.finished.get("reconstruct", {}).get("images")
        for folder in (recorded.parent, self.path, self.path.resolve().parent):
            if (path := folder / recorded.name).is_file():
                found = series_identity(io.load_series(path, lazy=True), Communicator())
                if images in (None, found["images"]):
                    return path
        return None

    def write_report(self, page: Path, series: TiltSeries | None, truth: Atoms | None) -> None:
        """Report on the folder's files."""
        from ..report import write_report

        result = io.load_result(self.potential)
        aligned = result.alignment is not None and self.alignment.exists()
        validated = "validate" in self.record.finished and self.validation.exists()
        write_report(
            page,
            result=result,
            atoms=io.load_atoms(self.atoms),
            series=series,
            traced=io.load_atoms(self.traced) if self.traced.exists() else None,
            truth=truth,
            seconds=self.record.seconds,
            alignment=io.load_alignment(self.alignment) if aligned else None,
            validation=validation.read(self.validation) if validated else None,
        )

    def _discard_checkpoint(self, stage: str) -> None:
        if stage in self.checkpoints and self.writes:
            self.checkpoints[stage].unlink(missing_ok=True)

    def _update(
        self, series: Path | None, seconds: dict[str, float], finished: dict[str, dict[str, Any]]
    ) -> None:
        record = RunRecord(series, {s: t for s, t in seconds.items() if s in finished}, finished)
        if record != self.record and self.writes:
            run_record.write(self.record_file, record)
            self.record = record
