"""Refinement: its arguments and its result."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..alignment import matching
from ..alignment.unknowns import Unknowns
from ..io.checkpoint import Checkpoint
from ..io.paths import StrPath
from ..models.atoms import MARGIN, AtomModel, absorbs, atom_model
from ..models.views import Views
from ..physics import counts, scattering
from ..physics.alignment import Alignment, warn_of_flagged
from ..physics.fingerprint import series_identity
from ..physics.scattering import checked_species, contrast
from ..physics.series import PROJECTION, TiltSeries, check_series
from ..refinement import envelope, findings, job, rounds
from ..refinement.blocks import Absorption, Blocks, Envelope, Sites, ThermalWidths, ViewCorrections
from ..refinement.likelihood import Likelihood, pearson, with_envelope
from ..refinement.species_table import Species, SpeciesTable, mixed
from ..runtime import bars, checks, devices
from ..runtime.backend import Backend
from ..runtime.blas import one_blas_thread
from ..runtime.checks import InputError
from ..runtime.communicator import Communicator
from ..runtime.cpu import thread_count
from ..runtime.identity import digest
from ..runtime.mpi import communicator_of
from ..scoring.score import match
from . import verdict
from .preparation import prepared

if TYPE_CHECKING:
    from ase import Atoms
_USUAL_EVALUATIONS = 30


def _first_blocks(atoms: Atoms, species: Species, unknowns: Unknowns | None) -> Blocks:
    """The start. An atom of none of the species gets the strength that matches its contrast."""
    present, kinds = np.unique(atoms.numbers, return_inverse=True)
    strengths = np.interp([contrast(n) for n in present], species.contrasts, species.levels)[kinds]
    corrections = np.zeros(unknowns.size if unknowns else 0)
    return Blocks(
        ThermalWidths(np.full(len(species.numbers), scattering.THERMAL_SIGMA), species),
        ViewCorrections(corrections, corrections, unknowns.plausible if unknowns else 0),
        Envelope(np.zeros(0), np.zeros(0)),
        Sites(np.column_stack([atoms.positions, strengths]), np.ones(len(atoms), bool)),
    )


def _first_terms(model: AtomModel, blocks: Blocks) -> NDArray[np.float64]:
    species = blocks.widths.species
    table = SpeciesTable(model.basis, species, blocks.widths.values, np.zeros(0))
    return mixed(species.weights(blocks.sites.strengths, blocks.sites.free), table.own)


def _predictor(backend: Backend, blocks: Blocks, views: Views) -> matching.Predictor:
    positions = blocks.sites.positions
    model = atom_model(backend, views, positions, blocks.widths.species.numbers, keep=False)
    return functools.partial(model.images, model.load(positions, _first_terms(model, blocks)))


def _field_outline(views: Views) -> NDArray[np.float64]:
    """Points on the rims of the cylinder that every tilt sees, which a film fills."""
    height, radius = np.array(views.image_shape) * views.pixel_size / 2 - MARGIN / 2
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    rims = [(radius * np.cos(a), y, radius * np.sin(a)) for a in angles for y in (-height, height)]
    return np.array(rims)


def _first_envelope(
    backend: Backend, series: TiltSeries, exposure: counts.Exposure, views: Views, blocks: Blocks
) -> Envelope:
    """From the stated MTF, or else from the images.

    With a camera that counts, the atoms' widths take up any blur. Heavy atoms' cannot, as their
    absorption follows their width, so they get an envelope if the blur is beyond their vibration.
    """
    species = blocks.widths.species
    counting = exposure.noise_spectrum is None
    values = np.zeros(0)
    if views.microscope.mtf is not None:
        values = envelope.of_mtf(views)
    elif not counting or absorbs(views, species.numbers, exposure.electrons):
        contrast = functools.partial(exposure.contrast, series)
        predict = _predictor(backend, blocks, views)
        values = envelope.regressed(views, exposure.electrons, contrast, predict)
        if species.in_film.any():
            values = envelope.ties(views.pixel_size) @ values
        if counting and not envelope.is_beyond_vibration(views, values):
            values = np.zeros(0)
    return Envelope(values, values)


def _carry_columns(traced: Atoms, refined: Atoms) -> None:
    """Give refined atoms the Gaussians that tracing fitted at their sites; new atoms get zeros."""
    new, old = match(refined.positions, traced.positions)
    for name in ("amplitude", "width", "intensity"):
        if name in traced.arrays:
            refined.new_array(name, np.zeros(len(refined)))
            refined.arrays[name][new] = traced.arrays[name][old]


def _declared_alignment(series: TiltSeries) -> Alignment:
    """The series' own values, with the χ² of vacuum. Views fitted to no atoms are noise."""
    checks.warn(
        "there are no atoms to align the images to, so the alignment is the series' "
        "own; check the tracing, the species and the optics"
    )
    exposure = counts.measure(series)
    views = Views.of(series, exposure)
    misfit = np.zeros(views.gains.shape)
    for tilt, gains in enumerate(views.gains):
        images = exposure.intensities(series, tilt)
        pixels = np.count_nonzero(images >= 0, axis=(1, 2))
        misfit[tilt] = pearson(images, gains[:, None, None], exposure.electrons) / np.maximum(
            pixels, 1
        )
    return views.found(exposure, misfit)


@one_blas_thread()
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
        are given or left, it holds the series' own values, and a warning says so.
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
        each pixel as ``info["chi_squared"]``. A model that does not explain the images also warns,
        and one that has failed gives NaN as its errors. For a camera with an MTF or a noise
        spectrum, and for blurred images of heavy atoms, ``info["envelope"]`` is the fitted MTF at
        even steps up to ``info["nyquist"]`` in 1/Å, and the mean ``thermal_sigma`` is held at
        0.08 Å. For heavy atoms, ``info["diffuse_scattering"]`` is the fitted strength of their
        thermal diffuse scattering, which is 1 in the Einstein model.
    """
    with communicator_of(comm) as ranks:
        if threads is None and ranks.local_size > 1:
            threads = thread_count(None, sharers=ranks.local_size)
        saved = Checkpoint(checkpoint, checkpoint_every, resume, ranks, replicated=True)
        progress = progress and ranks.rank == 0
        return _refined(
            series, atoms, species, align, substrate, saved, ranks, device, threads, progress
        )


def _refined(
    series: TiltSeries,
    atoms: Atoms,
    species: Sequence[str] | None,
    align: bool,
    substrate: Sequence[str] | None,
    saved: Checkpoint,
    ranks: Communicator,
    device: str,
    threads: int | None,
    progress: bool,
) -> Atoms:
    """Every rank takes the same steps, on the same sums."""
    check_series(series)
    if series.contrast == PROJECTION:
        raise InputError(
            "the series has contrast 'projection', and atoms can be fitted only to "
            "phase-contrast images; use the atoms from trace as they are"
        )
    film = [] if substrate is None else checked_species(substrate, "substrate").tolist()
    if hasattr(atoms, "numbers") and len(atoms) == 0:
        result = atoms[:]
        if film:
            result.info["substrate"] = atoms[:]
        if align:
            result.info["alignment"] = _declared_alignment(series)
        return result
    if species is not None:
        numbers = checked_species(species)
        if hasattr(atoms, "numbers"):  # sites of no species start as the faintest
            atoms = atoms.copy()
            atoms.numbers[atoms.numbers == 0] = numbers[0]
    positions, given = scattering.checked_atoms(atoms)
    if species is None:
        numbers = checked_species(sorted(set(atoms.get_chemical_symbols())))

    backend = devices.for_device(device, threads, ranks.local_rank if ranks.size > 1 else None)
    stated = series
    series, preparation = prepared(
        stated, saved, camera=bool(align), lens=align and stated.shifts is None
    )
    saved.identify(
        lambda: (
            series_identity(stated, ranks)
            | {
                "atoms": digest(positions, given),
                "species": numbers.tolist(),
                "align": bool(align),
                "substrate": film or None,
            }
            | preparation
        )
    )
    exposure = counts.measure(series)
    views = Views.of(series, exposure)
    unknowns = Unknowns(views) if align else None
    if film and not align:
        unknowns = Unknowns(views, ["gain"])  # a film dims each image, the more at higher tilts
    kinds = Species(numbers, film)
    blocks = _first_blocks(atoms, kinds, unknowns)
    state = job.State(blocks)
    if saved.found:
        with saved.record() as record:
            state = state.restored(record)
    elif unknowns and align:
        predictor_for = functools.partial(_predictor, backend, blocks)
        first = matching.first_corrections(series, exposure, unknowns, predictor_for)
        state = job.State(blocks._replace(views=ViewCorrections(first, first, unknowns.plausible)))
    if unknowns:
        views = unknowns.views(state.blocks.views.initial)
    if not saved.found:
        fitted = _first_envelope(backend, series, exposure, views, blocks)
        state = job.State(state.blocks._replace(envelope=fitted))
    if state.blocks.envelope.initial.size:
        views = with_envelope(views, state.blocks.envelope.initial)
    if film:  # its noise has a spectrum, even if the camera's has none
        exposure = dataclasses.replace(exposure, noise_spectrum=exposure.noise_spectrum or (1, 1))
        views = dataclasses.replace(views, noise_spectrum=exposure.noise_spectrum)
        positions = np.vstack([positions, _field_outline(views)])
    # A checkpoint that began without diffuse scattering goes on without.
    elastic = saved.found and not state.blocks.absorption.values.size
    electrons = 0.0 if elastic else exposure.electrons
    model = atom_model(backend, views, positions, kinds.numbers, electrons=electrons)
    likelihood = Likelihood(series, exposure, model, unknowns, ranks)
    if model.potentials > 1 and not saved.found:
        terms = _first_terms(model, blocks)
        absorption = Absorption.first(likelihood, blocks.sites.positions, terms)
        state = job.State(state.blocks._replace(absorption=absorption))
    if not saved.found:
        sites = rounds.first_sites(likelihood, state.blocks)
        state = job.State(state.blocks._replace(sites=sites))
    with bars.bar(_USUAL_EVALUATIONS, "refine", progress) as bar:

        def report(value: float) -> None:
            bar.total = max(bar.total or 0, bar.n + 2)
            bar.set_postfix_str(
                f"deviance {2 * value / likelihood.pixels.sum():.4f}", refresh=False
            )
            bar.update()

        estimate = job.fit(likelihood, state, saved, report, thread_count(threads))
        bar.total = bar.n

    estimate = estimate.informed()
    result, support = findings.as_atoms(estimate)
    counted = series.microscope.gain is None
    misfit = verdict.judge(result, estimate, counted=counted, aligned=bool(align))
    verdict.warn_of_confusion(estimate)
    if film:
        result.info.update(substrate=support, substrate_sites=len(support))
    _carry_columns(atoms, result)
    if align and not len(result):
        result.info["alignment"] = _declared_alignment(series)
    elif unknowns and align:
        corrections = estimate.blocks.views.values
        result.positions = unknowns.moved(result.positions, corrections)
        support.positions = unknowns.moved(support.positions, corrections)
        found = unknowns.views(unknowns.without_rigid_part(corrections)).found(exposure, misfit)
        result.info["alignment"] = found
        warn_of_flagged(found)
    return result
