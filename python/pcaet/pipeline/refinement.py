"""Refinement: its arguments, its loop and its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..alignment.unknowns import EVERYTHING, Unknowns
from ..io.checkpoint import Checkpoint, Snapshot
from ..io.paths import StrPath
from ..models.atoms import MARGIN
from ..models.modes import mode_of
from ..models.views import Views
from ..physics.alignment import Alignment, warn_of_flagged
from ..physics.fingerprint import series_identity
from ..physics.scattering import checked_atoms, checked_species
from ..physics.series import TiltSeries, check_series
from ..refinement import findings, rounds
from ..refinement.blocks import KINDS, first_estimate
from ..refinement.blocks.sites import Sites
from ..refinement.decisions import Posterior
from ..refinement.estimate import Estimate
from ..refinement.film.sites import is_faint, outline
from ..refinement.likelihood import Observed
from ..refinement.misalignment import views_are_off
from ..refinement.scene import Scene
from ..refinement.species import Species
from ..refinement.start import Start
from ..runtime import bars, checks, devices
from ..runtime.arrays import Floats
from ..runtime.backend import Backend
from ..runtime.blas import one_blas_thread
from ..runtime.communicator import Communicator
from ..runtime.cpu import thread_count
from ..runtime.identity import digest
from ..runtime.mpi import communicator_of
from ..scoring.score import match
from . import verdict
from .faults import Fit
from .loop import Loop
from .preparation import Prepared, prepare

if TYPE_CHECKING:
    from ase import Atoms

_BOND = 3.0  # Å, at the longest


class Refinement(NamedTuple):
    """The specimen's atoms; and if they were asked for, the views and the substrate's sites."""

    atoms: Atoms
    alignment: Alignment | None
    substrate: Atoms | None
    #: Whether a fit with aligned images, or with a film, might do far better.
    improvable: bool = True

    def shows_film(self) -> bool:
        """Whether the fit is good, and most of its film's sites lie apart from the specimen.

        Sites among the specimen's atoms would be those of an element that was not named.
        """
        from scipy.spatial import KDTree

        if not (self.substrate and self.atoms.info["explained"]):
            return False
        distances = KDTree(self.atoms.positions).query(self.substrate.positions)[0]
        return bool(np.median(distances) > _BOND)


@dataclass(frozen=True, eq=False)
class _State:
    """What a checkpoint holds: the fields of each block by its name, and the rest of the fit."""

    blocks: dict[str, dict[str, Any]]
    noise: list[float] | None
    profile: Floats
    progress: rounds.Progress


@checks.public
def refine(
    series: TiltSeries,
    atoms: Atoms,
    *,
    species: Sequence[str] | None = None,
    align: bool = False,
    substrate: Sequence[str] | None = None,
    checkpoint: StrPath | None = None,
    checkpoint_every: int | None = None,
    resume: bool = False,
    comm: Any = None,
    device: str = "auto",
    threads: int | None = None,
    progress: bool = False,
) -> Atoms:
    """Fit atoms to the images by maximum likelihood, adding, dropping and reassigning sites.

    Parameters
    ----------
    atoms
        Where to start, usually from `trace`.
    species
        The elements that a site may be. By default those among `atoms`.
    align
        Also fit each image's shift, defocus and intensity, each tilt's three angles and the
        low-order aberrations. The `Alignment` is returned as ``info["alignment"]``. If no atoms
        are given or left, it holds the series' own values.
    substrate
        The elements of an amorphous film on which the specimen rests. The film's sites are left out
        of the atoms, and returned as ``info["substrate"]``.
    comm
        An mpi4py communicator, whose ranks all make this call. They share the tilts, and each gets
        all the atoms.
    checkpoint, checkpoint_every, resume, device, threads, progress
        As for `reconstruct`.

    Returns
    -------
    ase.Atoms
        With the standard errors ``sigma_x``, ``sigma_y`` and ``sigma_z`` in Å, the
        ``species_probability``, ``thermal_sigma`` and ``occupancy`` of each atom, and χ² for
        each pixel as ``info["chi_squared"]``. A fit that has failed warns, and has
        ``info["explained"]`` false and an ``info["cause"]``. ``info["missed"]`` has
        the share of each species that the dose hides. For a camera with an MTF or a noise
        spectrum, and for blurred images of heavy atoms, ``info["envelope"]`` is the fitted MTF at
        even steps up to ``info["nyquist"]`` in 1/Å, and the mean ``thermal_sigma`` is held at
        0.08 Å. For heavy atoms, ``info["diffuse_scattering"]`` is the fitted strength of their
        thermal diffuse scattering, which is 1 in the Einstein model. For projections,
        ``info["r_factor"]`` takes the place of χ², ``info["brightness"]`` has each species' from
        the faintest up, and ``thermal_sigma`` is the width of an atom's image, with the probe's.
    """
    check_series(series)
    prepared = prepare(series, camera=align, lens=align and series.shifts is None)
    found = refined(
        prepared,
        atoms,
        species=species,
        align=align,
        substrate=substrate,
        checkpoint=checkpoint,
        checkpoint_every=checkpoint_every,
        resume=resume,
        comm=comm,
        device=device,
        threads=threads,
        progress=progress,
    )
    if align:
        found.atoms.info["alignment"] = found.alignment
    if found.substrate is not None:
        found.atoms.info["substrate"] = found.substrate
    return found.atoms


@one_blas_thread()
def refined(
    prepared: Prepared,
    atoms: Atoms,
    *,
    species: Sequence[str] | None,
    substrate: Sequence[str] | None,
    device: str,
    threads: int | None,
    progress: bool,
    align: bool | None = False,
    checkpoint: StrPath | None = None,
    checkpoint_every: int | None = None,
    resume: bool = False,
    comm: Any = None,
) -> Refinement:
    """`refine`, of a series that is prepared. Every rank takes the same steps, on the same sums."""
    film = [] if substrate is None else checked_species(substrate, "substrate").tolist()
    mode = mode_of(prepared.stated)
    with communicator_of(comm) as ranks:
        saved = Checkpoint(checkpoint, checkpoint_every, resume, ranks, replicated=True)
        threads = thread_count(threads, ranks.local_size)
        backend = devices.for_device(device, threads, ranks.local_rank if ranks.size > 1 else None)
        checks.atoms("atoms", atoms)
        if not len(atoms):
            found = Refinement(atoms[:], None, atoms[:] if film else None)
            numbers = checked_species(species or ["C"]).tolist()
            improvable = verdict.judge(found.atoms, prepared, numbers, threads, None)
        else:
            atoms, numbers = _checked(atoms, species)
            identity = {
                "job": "refine",
                "atoms": digest(*checked_atoms(atoms)),
                "species": numbers,
                "align": bool(align),
                "substrate": film or None,
            }
            saved.identify(lambda: series_identity(prepared.stated, ranks) | identity)
            kinds = Species(numbers, film, mode.brightness)
            first = _first(prepared, atoms, kinds, bool(align), backend, ranks)
            shown = progress and ranks.rank == 0
            posterior, trusted = _fitted(first, saved, threads, shown)
            kept = posterior if trusted else _shrunk(first, posterior, atoms)
            found, left = _result(kept, atoms, bool(align))
            if not trusted:
                found.atoms.numbers = kinds.numbers[kept.at.scene.states - 1]
                found.atoms.info["missed"] = findings.missed_by(found.atoms, posterior.at)
            else:
                findings.drop_hidden(found.atoms, posterior)
            fit = Fit(posterior, left, trusted, found.alignment)
            improvable = verdict.judge(found.atoms, prepared, numbers, threads, fit)
            # A model that the images contradict cannot judge the views.
            if align is None and len(found.atoms) and trusted and not improvable:
                improvable = views_are_off(posterior)
    if align and not len(found.atoms):
        return found._replace(alignment=_declared_alignment(prepared, backend))
    return found._replace(improvable=improvable)


def _checked(atoms: Atoms, species: Sequence[str] | None) -> tuple[Atoms, list[int]]:
    """The atoms, and the species' numbers. Sites of no species start as the faintest."""
    if species is None:
        checked_atoms(atoms)
    numbers = checked_species(sorted(set(atoms.symbols)) if species is None else species)
    atoms = atoms.copy()
    atoms.numbers[atoms.numbers == 0] = numbers[0]
    return atoms, numbers.tolist()


def _first(
    prepared: Prepared,
    atoms: Atoms,
    species: Species,
    align: bool,
    backend: Backend,
    ranks: Communicator,
) -> Estimate:
    series = prepared.series
    mode = mode_of(series)
    views = Views.of(series, prepared.detector if mode.has_lens else None)
    extent = positions = atoms.get_positions()
    free: Sequence[str] = EVERYTHING if align else ()
    if species.has_film:
        # A film fills the field, dims each image, and adds coloured noise with any camera.
        views = replace(views, noise_spectrum=views.noise_spectrum or (1, 1))
        extent = np.vstack([positions, outline(views)])
        if is_faint(species):  # Only its sites near the specimen are worth their time.
            extent = np.vstack([positions - MARGIN, positions + MARGIN])
        free = free or ["gain"]
    strengths = species.strengths(atoms.numbers)
    weights = species.weights(strengths)[:, 1:]
    scene = Scene(views, species, positions, weights, np.zeros(len(atoms), np.intp))
    if not mode.has_lens:
        free = mode.alignable if align else ()
        scene = replace(scene, brightness=species.contrasts[1:] / species.contrasts[-1])
    coarse = prepared.coarse(ranks) if align and series.shifts is None else None
    return first_estimate(Start(series, scene, strengths, extent, free, coarse, backend, ranks))


def _fitted(at: Estimate, saved: Checkpoint, threads: int, shown: bool) -> tuple[Posterior, bool]:
    """Run the rounds from `at`, or from the checkpoint. Also returns `rounds.Progress.trusted`."""
    progress = rounds.Progress(given=len(at.scene.positions))
    steps = int(saved.kept.get("steps", 0))
    if state := saved.state(_State):
        blocks = {name: KINDS[name](**fields) for name, fields in state.blocks.items()}
        likelihood = at.likelihood.with_noise(state.noise, state.profile)
        at, progress = Estimate(likelihood, at.declared, blocks), state.progress
    elif saved.found:
        at = at.including(Sites(saved.kept["sites"], saved.kept["free"]))

    def snapshot() -> Snapshot:
        fields = {name: vars(block) for name, block in at.blocks.items()}
        sites = Sites.of(at)
        kept = {"sites": sites.values, "free": sites.free, "steps": steps}
        learnt = at.likelihood.noise, at.likelihood.profile
        return Snapshot(_State(fields, *learnt, progress), kept)

    with Loop(saved, snapshot) as loop, bars.bar(1, "refine", shown) as bar:
        while progress.phase != rounds.Phase.DONE and len(at.scene.positions):
            with loop.interruptible():
                deviance = at.deviance / at.likelihood.observed.pixels.sum()
                at, progress = rounds.advance(at, progress, threads)
            steps += 1
            loop.stepped(steps)
            bar.total = bar.n + 1 + rounds.expected_steps(at, progress)
            bar.set_postfix_str(f"deviance {deviance:.4f}", refresh=False)
            bar.update()
        bar.total = bar.n
    return rounds.posterior_of(at), progress.trusted


def _shrunk(first: Estimate, fit: Posterior, atoms: Atoms) -> Posterior:
    """The given atoms in the given views, moved only as far as the tilts agree that they should.

    It is James and Stein's estimator: the fit's moves are scaled by 1 - σ² / move², where σ comes
    from the scatter between the sectors of the tilts.
    """
    found, fitted = findings.as_atoms(fit)[0], fit.at
    new, old = match(found.positions, atoms.positions)
    positions = atoms.get_positions()
    if len(old) > 1:
        moves = found.positions[new] - positions[old]
        moves -= moves.mean(axis=0)
        noise = sum(found.arrays[f"sigma_{axis}"][new] ** 2 for axis in "xyz")
        positions[old] += moves * max(1 - np.median(noise) / np.median(np.sum(moves**2, 1)), 0)
    states = 1 + np.argmax(atoms.numbers[:, None] == first.scene.species.numbers, axis=1)
    sites = Sites(np.column_stack([positions, states]), np.zeros(len(atoms), bool))
    at = first.including(sites, fitted.blocks["Profile"], fitted.blocks["Brightness"])
    return rounds.posterior_of(replace(at, likelihood=fitted.likelihood))


def _result(posterior: Posterior, traced: Atoms, align: bool) -> tuple[Refinement, float]:
    """The atoms, in the declared views' frame, and the part of the signal that they leave."""
    at = posterior.at
    atoms, film = findings.as_atoms(posterior)
    left, misfit, backgrounds = verdict.measure(atoms, posterior, align)
    # The atoms keep the Gaussians that tracing fitted at their sites; new ones get zeros.
    new, old = match(atoms.positions, traced.positions)
    for name in ("amplitude", "width", "intensity"):
        if name in traced.arrays:
            atoms.new_array(name, np.zeros(len(atoms)))
            atoms.arrays[name][new] = traced.arrays[name][old]
    alignment = None
    if align and len(atoms):
        unknowns, corrections = Unknowns(at.declared.views), at.values["ViewCorrections"]
        for part in (atoms, film):
            part.positions = unknowns.moved(part.positions, corrections)
        views = unknowns.views(unknowns.without_rigid_part(corrections))
        alignment = views.found(views.detector, misfit, backgrounds)
        warn_of_flagged(alignment)
    if not at.scene.species.has_film:
        return Refinement(atoms, alignment, None), left
    atoms.info["substrate_sites"] = len(film)
    return Refinement(atoms, alignment, film), left


def _declared_alignment(prepared: Prepared, backend: Backend) -> Alignment:
    """The series' own values, with the χ² of vacuum: without atoms, fitted views would be noise."""
    if not mode_of(prepared.series).has_lens:
        views = Views.of(prepared.series)
        means = [prepared.series.images[tilt].mean((1, 2)) for tilt in range(len(views.angles))]
        return views.found(views.detector, np.ones(views.gains.shape), np.array(means, float))
    views = Views.of(prepared.series, prepared.detector)
    observed = Observed(prepared.series, views, backend)
    return views.found(views.detector, observed.empty / np.maximum(observed.pixels, 1))
