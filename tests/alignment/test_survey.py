"""What a run finds out with no flag."""

import functools
from dataclasses import replace

import ase.build
import numpy as np
import pytest

import pcaet
from pcaet.alignment.trial import predicted
from pcaet.alignment.unknowns import translation
from pcaet.physics import geometry
from pcaet.pipeline.survey import survey
from specimens import cluster

TILTS = np.arange(-60.0, 61, 6)
DRIFT = np.random.default_rng(0).normal(0, 1, (len(TILTS), 1, 2))
CPU = {"device": "cpu", "threads": 1}
CONTRASTS = {
    "phase": {"defocus": [130], "dose": 2e5},
    "projection": {"contrast": "projection", "dose": 1e7},
}
both_contrasts = pytest.mark.parametrize("contrast", CONTRASTS)


def imaged(atoms, contrast, **options):
    usual = {
        "tilt_angles": TILTS,
        "image_shape": (44, 44),
        "oversampling": 2,
        **CONTRASTS[contrast],
    }
    return pcaet.simulate(atoms, allow_outside=True, **usual | options, **CPU)


def assert_exact(run):
    assert (run.score.found, run.score.false, run.score.species) == (100, 0, 100)
    assert run.score.position_error < 6


@both_contrasts
def test_a_series_that_is_right_is_not_moved(contrast):
    run = pcaet.run(imaged(cluster(), contrast), ["O", "Si"], truth=cluster(), **CPU)
    assert (run.alignment, run.substrate) == (None, None)
    assert_exact(run)


@both_contrasts
def test_drift_is_found_before_any_fit_unless_it_is_overruled(contrast):
    series = imaged(cluster(), contrast, shifts=DRIFT)
    assert survey(series, None, 1)[1:] == (True, False, None)
    assert not survey(series, False, 1).align


@pytest.mark.parametrize(
    ("contrast", "error"), [("projection", {"shifts": (1, 0)}), ("phase", {"axis_error": 3})]
)
def test_the_atoms_find_what_is_too_smooth_for_the_survey(contrast, error, tmp_path, monkeypatch):
    monkeypatch.setattr("pcaet.report.write_report", lambda page, **given: None)
    series = imaged(cluster(), contrast, **error)
    assert not survey(series, None, 1).align
    run = pcaet.run(series, ["O", "Si"], tmp_path, truth=cluster(), **CPU)
    assert_exact(run)
    assert run.alignment.tilt_axis == pytest.approx(error.get("axis_error", 0), abs=0.2)
    resumed = pcaet.run(series, ["O", "Si"], tmp_path, resume=True, **CPU)
    np.testing.assert_array_equal(resumed.alignment.shifts, run.alignment.shifts)


def test_left_out_tilts_tell_the_sign_of_the_defocus_and_the_order_of_the_images():
    series = imaged(cluster(), "phase")
    right = predicted(series, 1)
    shuffled = series.images[np.argsort(np.abs(TILTS), kind="stable")]
    for wrong in (replace(series, defocus=-series.defocus), replace(series, images=shuffled)):
        assert predicted(wrong, 1).correlation < right.correlation - 3 * right.error


def test_a_neighbour_that_enters_at_high_tilt_makes_no_atoms():
    neighbour = cluster(seed=1)
    neighbour.positions[:, 0] += 28
    series = imaged(cluster() + neighbour, "projection")
    assert_exact(pcaet.run(series, ["O", "Si"], truth=cluster(), **CPU))


@functools.cache
def sheet():
    """Rippled MoS₂ with vacancies, wider than any image."""
    atoms = ase.build.mx2().repeat((40, 40, 1))
    atoms.positions -= atoms.positions.mean(axis=0)
    atoms.rotate(11, "z")
    x, y, _ = atoms.positions.T
    atoms.positions[:, 2] += 0.5 * np.sin(x / 9 + 1) * np.cos(y / 7)
    kept = np.random.default_rng(0).random(len(atoms)) > 0.03
    return atoms[kept & (np.abs(x) < 36) & (np.abs(y) < 18)]


@both_contrasts
def test_a_crystalline_sheet_is_followed_with_no_lattice_step(contrast):
    found = survey(imaged(sheet(), contrast, shifts=DRIFT), None, 1)
    assert (found.align, found.on_film) == (True, False)
    assert 5 < found.thickness < 25
    shifts, angles = found.prepared.first_alignment[:2]
    misses = shifts - DRIFT
    misses -= geometry.rotations(angles)[:, None, :2] @ translation(angles, misses)
    assert np.abs(misses).max() < 0.6  # a step is at least 1.4 Å


def test_a_drifted_sheet_gives_its_atoms():
    atoms = pcaet.run(imaged(sheet(), "projection", shifts=DRIFT), ["S", "Mo"], **CPU).atoms
    inner = atoms[(np.abs(atoms.positions[:, :2]) < 9).all(axis=1)]
    score = pcaet.compare(inner, sheet(), register=True)
    assert (score.false, score.species) == (0, 100)
    assert score.position_error < 5
    assert len(inner) > 0.93 * 18**2 * 3 / 8.76  # a cell of 8.76 Å² has three atoms
