"""A particle on a support film that fills the field."""

import functools

import numpy as np
import pytest
from ase import Atoms
from scipy.spatial import KDTree

import pcaet
from pcaet.alignment.coarse import coarse_alignment
from pcaet.models.measurements import Measurements
from pcaet.physics import geometry
from pcaet.pipeline.survey import survey
from pcaet.runtime.communicator import Communicator
from specimens import cluster

TILTS = np.arange(-60.0, 61, 5)
ROLL = 3
PARTICLE = cluster(("O", "Ti"))


def carbon(rng):
    """14 Å of random atoms, before the particle in the beam and inclined by 4°."""
    places = rng.uniform([-95, -24, -22], [95, 24, -8], (20_000, 3))
    places = np.delete(places, KDTree(places).query_pairs(1.1, output_type="ndarray")[:, 0], 0)
    return Atoms(["C"] * len(places), places @ geometry.about(geometry.Y, 4).T)


@functools.cache
def misaligned(film=True):
    """The series, and its true shifts and defoci."""
    rng = np.random.default_rng(0)
    shifts = rng.normal(0, 1.5, (len(TILTS), 1, 2)) + rng.normal(0, 0.4, (len(TILTS), 2, 2))
    errors = rng.normal(60, 40, (len(TILTS), 1))
    series = pcaet.simulate(
        PARTICLE + carbon(rng) if film else PARTICLE,
        tilt_angles=TILTS,
        defocus=[150, 400],
        image_shape=(72, 72),
        oversampling=2,
        slice_thickness=6,
        shifts=shifts,
        defocus_errors=errors,
        axis_error=ROLL,
        allow_outside=True,
        device="cpu",
    )
    return series, shifts, series.defocus + errors


def errors(found):
    """The rms errors of the shifts and the defoci, apart from a translation."""
    _, shifts, defocus = misaligned()
    rotations = geometry.rotations(found.angles)
    moved = found.shifts - shifts
    move = np.linalg.lstsq(rotations[:, :2].reshape(-1, 3), moved.mean(axis=1).ravel())[0]
    rigid = (rotations @ move)[:, None]
    misses = moved - rigid[..., :2], found.defocus - defocus - rigid[..., 2]
    return [np.sqrt(np.mean(miss**2)) for miss in misses]


def coarse(series):
    return coarse_alignment(Measurements(series), Communicator())


def test_a_particle_in_vacuum_shows_no_film():
    assert coarse(misaligned(film=False)[0]).ring_offsets is None


def test_a_run_would_find_the_film_and_the_drift():
    assert survey(misaligned()[0], None, 1)[1:] == (True, True, None)


def test_a_particle_on_a_film_is_aligned_and_traced_even_after_a_resume(tmp_path):
    series = misaligned()[0]
    options = {"align": True, "checkpoint": tmp_path / "saved", "resume": True, "device": "cpu"}
    pcaet.reconstruct(series, iterations=2, checkpoint_every=2, **options)
    result = pcaet.reconstruct(series, **options)
    found = result.alignment
    shift, defocus = errors(found)
    assert shift < 0.1
    assert defocus < 7  # the film lies 15 to 35 Å up the beam
    assert found.tilt_axis == pytest.approx(ROLL, abs=0.3)
    # What the film would pull is left to the atoms.
    np.testing.assert_allclose(found.angles[:, geometry.TILT], TILTS, atol=1e-9)
    assert "C30" not in found.aberrations
    assert result.settings["converged"]
    assert result.settings["iterations"] < 15

    atoms = pcaet.trace(result.potential, result.voxel_size, ["O", "Ti"])
    score = pcaet.compare(
        atoms[np.linalg.norm(atoms.positions, axis=1) < 8], PARTICLE, register=True
    )
    assert score.found > 95
    assert score.species > 95
    assert score.position_error < 20
