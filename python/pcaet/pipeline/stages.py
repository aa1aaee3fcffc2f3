"""The stages of `run`. Each is done and stored, or else read back from the folder."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import io
from ..alignment.film import can_show_film
from ..physics.alignment import FlaggedWarning
from ..physics.geometry import stage_angles
from ..physics.reconstruction import Reconstruction
from ..physics.scattering import checked_species
from ..physics.series import TiltSeries
from ..runtime import checks
from ..runtime.cpu import thread_count
from ..runtime.mpi import on_first_rank
from ..tracing.tracer import trace
from . import files, refinement, validation
from .folder import RunFolder
from .preparation import Prepared
from .reconstruction import reconstruct
from .survey import Survey, survey

if TYPE_CHECKING:
    from ase import Atoms

_XYZ_DECIMALS = 8
_ON_CARBON = {"substrate": ["C"]}


@dataclass
class Stages:
    """One run, and what it has `made` so far, by the names of a `RunFolder`'s files.

    `solver`, `tracing` and `fitting` are the options that decide a stage's result. Those of the
    `machine` and for `resuming` change only how it runs. Where ``align``, ``thickness`` or
    ``substrate`` is None, the images decide.
    """

    series: TiltSeries
    solver: dict[str, Any]
    tracing: dict[str, Any]
    fitting: dict[str, Any] | None
    substrate: Sequence[str] | None
    machine: dict[str, Any]
    resuming: dict[str, Any]
    quiet: bool
    folder: RunFolder | None = None
    made: dict[str, Any] = field(default_factory=dict)
    _survey: Survey = field(init=False)
    #: The ``settings`` of the reconstruction.
    _settings: dict[str, Any] = field(init=False)

    def reconstruct(self, volumes: dict[str, Any]) -> None:
        """Survey and reconstruct. With a folder, the potential is then dropped from memory."""
        due, align = self._is_due("reconstruct"), self.solver["align"]
        if self.folder and not due:
            self._settings, self.made["alignment"] = io.findings_in_result(self.folder.potential)
            align = True if self.made["alignment"] else align
        numbers = self.fitting and checked_species(self.fitting["species"]).tolist()
        found = survey(self.series, align, self.tracing["threads"], numbers, self.resuming["comm"])
        self._survey = found = self._with_options(found)
        files.say(f"survey: {found}", self.quiet)
        if due:
            options = self.solver | volumes | self._execution("reconstruct")
            options.update(align=found.align, thickness=found.thickness)
            # Only the final atoms decide whether the run has failed.
            with warnings.catch_warnings(action="ignore", category=checks.FitWarning):
                if self.fitting:  # The refinement judges each image again.
                    warnings.simplefilter("ignore", FlaggedWarning)
                result = reconstruct(found.prepared, **options)
            self._settings = result.settings
            self._finish("reconstruct", potential=result, alignment=result.alignment)
        if self.folder:
            self.made["potential"] = self.folder.potential

    def trace(self) -> None:
        def traced() -> Atoms:
            # A refinement settles whatever the tracing has left in doubt.
            settled = UserWarning if self.fitting else checks.FitWarning
            with warnings.catch_warnings(action="ignore", category=settled):
                return _rounded(self._traced(*self._volume()))

        if self._is_due("trace", "traced"):
            self._finish("trace", traced=on_first_rank(self.resuming["comm"], traced))

    def refine(self) -> None:
        """With no `fitting`, the traced atoms are the final ones."""
        traced, alignment = self.made["traced"], self.made["alignment"]
        if self.fitting is None:
            atoms = self.made["atoms"] = traced.copy()
            if "cause" in self._settings:  # They fail with their potential.
                atoms.info.update(explained=False, cause=self._settings["cause"])
            if self.folder:  # in place of any that an earlier refinement left
                self._finish("refine", atoms=atoms, alignment=alignment)
        elif self._is_due("refine", "atoms", "alignment", "substrate"):
            options = self.fitting | self._execution("refine")
            align = True if alignment else self.solver["align"]
            found, warned = self._fitted(align, options)
            if align is None and found.improvable:
                return self._again_with_alignment()
            if found.improvable and self._may_have_missed_film():
                # The first fit keeps the checkpoint, from which a resumed run gets here at once.
                again = self._fitted(align, self.fitting | self.machine | _ON_CARBON)
                if again[0].shows_film():
                    found, warned = again
            for warning in warned:
                if warning.category is not checks.FitWarning:  # `run` raises that as an error.
                    checks.warn(str(warning.message), warning.category)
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
        """The stages on half of the tilts: on the whole result's grid, but from an empty volume."""
        volume, voxel_size = self._volume()
        shape = None if self._survey.thickness else volume.shape
        solver = self.solver | self.machine
        solver.update(voxel_size=voxel_size, shape=shape, align=False, initial=None)
        solver["thickness"] = self._survey.thickness
        prepared = replace(self._aligned(), stated=series, calibrated=series, origin=None)
        solver |= files.open_volumes(solver, series)
        result = reconstruct(prepared, **solver)
        atoms = self._traced(result.potential, voxel_size)
        if self.fitting is not None:
            options = self.fitting | self.machine
            if self.made["substrate"] is not None and not options["substrate"]:
                options |= _ON_CARBON  # which only a second try has found
            atoms = refinement.refined(prepared, atoms, **options).atoms
        return result, atoms

    def _with_options(self, found: Survey) -> Survey:
        """Let the options override the survey. A film whose elements are not named is carbon."""
        film = self.substrate
        if self.fitting:
            self.fitting["substrate"] = ["C"] if film is None and found.on_film else film or None
        names = ("thickness", "shape", "initial", "support")
        if film or any(self.solver[name] is not None for name in names):
            found = found._replace(thickness=self.solver["thickness"])
        return found._replace(on_film=found.on_film if film is None else bool(film))

    def _fitted(
        self, align: bool | None, options: dict[str, Any]
    ) -> tuple[refinement.Refinement, list[warnings.WarningMessage]]:
        """A refinement of the traced atoms, and its warnings, which are held back."""
        options = options | {"align": align, "comm": self.resuming["comm"]}
        with warnings.catch_warnings(record=True) as warned:
            return refinement.refined(self._aligned(), self.made["traced"], **options), warned

    def _may_have_missed_film(self) -> bool:
        found = self._survey
        decided = self.substrate is not None or found.on_film or found.thickness
        return not decided and can_show_film(stage_angles(self.series.tilt_angles))

    def _again_with_alignment(self) -> None:
        """Atoms show errors of the views that are too fine, or too smooth, for a survey."""
        files.say("refine: the atoms do not fit the images as stated; starting again", self.quiet)
        self.solver["align"] = True
        if folder := self.folder:
            folder.skipped.clear()
            folder.checkpoints["refine"].unlink(missing_ok=True)
        self.reconstruct(files.open_volumes(self.solver, self.series))
        self.trace()
        self.refine()

    @property
    def _sheet(self) -> float:
        """In Å: how far beyond the field a sheet that the survey found is fitted; else 0."""
        return 0 if self.solver["thickness"] else (self._survey.thickness or 0) / 8

    def _traced(self, volume: Any, voxel_size: float) -> Atoms:
        """Of a sheet, only the atoms near the field are kept: further out it has only streaks."""
        atoms = trace(volume, voxel_size, **self.tracing)
        reach = self.series.images.shape[3] * self.series.pixel_size / 2 + self._sheet
        return atoms[np.abs(atoms.positions[:, 0]) < reach] if self._sheet else atoms

    def _aligned(self) -> Prepared:
        alignment, prepared = self.made["alignment"], self._survey.prepared
        prepared = prepared.aligned(alignment) if alignment else prepared
        return prepared.within(self._sheet) if self._sheet else prepared

    def _execution(self, stage: str) -> dict[str, Any]:
        checkpoint = self.folder and self.folder.checkpoints[stage]
        return self.machine | self.resuming | {"checkpoint": checkpoint}

    def _volume(self) -> tuple[Any, float]:
        potential = self.made["potential"]
        if isinstance(potential, Path):
            return io.open_volume(potential)
        return potential.potential, potential.voxel_size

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
                files.say(f"{stage}: {files.describe(product)}", self.quiet)


def _rounded(atoms: Atoms) -> Atoms:
    """The atoms as an XYZ file gives them back, so that a resumed run equals an unbroken one."""
    for name, values in atoms.arrays.items():
        if values.dtype.kind == "f":
            atoms.arrays[name] = np.round(values.astype(np.float64), _XYZ_DECIMALS)
    return atoms
