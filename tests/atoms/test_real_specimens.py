"""Whole jobs on what real specimens have: a film, heavy and close species, and atoms that move."""

import dataclasses
import functools

import numpy as np
import pytest
from ase import Atoms
from scipy.spatial import KDTree

import pcaet
from pcaet.refinement import rounds
from pcaet.scoring.score import match
from specimens import cluster
from stopping import resumed_refinement

CPU = {"device": "cpu", "threads": 1}


def standard_score(atoms, truth):
    found, true = match(atoms.positions, truth.positions)
    sigmas = np.column_stack([atoms.arrays[f"sigma_{axis}"] for axis in "xyz"])[found]
    return np.sqrt(np.mean(((atoms.positions[found] - truth.positions[true]) / sigmas) ** 2))


@functools.cache
def supported():
    """An oxide that dents a slightly sloping film, which lies up the beam."""
    truth = cluster(["N", "Ti"], radius=5.5, spacing=2.2)
    axes = [np.arange(-n, n + 1) * 2.1 for n in (17, 8, 1)]
    sites = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    sites += np.random.default_rng(1).uniform(-0.4, 0.4, sites.shape)
    sites[:, 2] += 0.05 * sites[:, 0] - 7
    film = Atoms(numbers=[6] * len(sites), positions=sites)
    film = film[KDTree(truth.positions).query(sites)[0] > 2.8]
    series = pcaet.simulate(
        truth + film,
        tilt_angles=np.linspace(-63, 63, 19),
        defocus=[130, 320],
        image_shape=(52, 52),
        dose=1e5,
        allow_outside=True,
        **CPU,
    )
    return truth, film, series


@pytest.mark.filterwarnings("error:.*not explain")
def test_a_film_is_fitted_and_kept_apart_from_the_specimen(tmp_path, monkeypatch):
    truth, film, series = supported()
    monkeypatch.setattr("pcaet.report.write_report", lambda page, **given: None)
    run = pcaet.run(series, ["N", "Ti"], tmp_path, **CPU)
    assert run.alignment is None
    score = pcaet.compare(pcaet.load_atoms(tmp_path / "atoms.xyz"), truth)
    assert score.species == 100
    assert score.false < 4
    # Nitrogen that lies in the film's own surface can hardly be told from its carbon.
    clear = (truth.positions[:, 2] > -3.5) | (truth.numbers == 22)
    assert pcaet.compare(run.atoms, truth[clear]).found == 100
    assert pcaet.compare(run.atoms + run.substrate, truth).found == 100
    assert run.atoms.info["explained"]
    assert 0.75 < standard_score(run.atoms, truth) < 1.35
    sites = pcaet.load_atoms(tmp_path / "substrate.xyz")
    assert set(sites.symbols) == {"C"}
    assert pcaet.compare(sites, film[np.abs(film.positions[:, :2]).max(axis=1) < 8]).found > 90
    again = pcaet.run(series, ["N", "Ti"], tmp_path, resume=True, **CPU)
    np.testing.assert_array_equal(again.substrate.positions, run.substrate.positions)
    with pytest.raises(pcaet.InputError, match="substrate"):
        pcaet.run(series, ["N", "Ti"], tmp_path, substrate="none", resume=True, **CPU)


def in_field(film):
    x, y, z = film.positions.T
    return film[(np.hypot(x, z) < 13) & (np.abs(y) < 13)]


def test_without_the_flag_a_film_is_pointed_out():
    truth, film, series = supported()
    with pytest.warns(UserWarning, match="rests on a support film.*substrate"):
        pcaet.refine(series, truth + in_field(film), species=["N", "Ti"], **CPU)


def test_a_refinement_on_a_film_resumes_to_the_same_bits(tmp_path):
    def polishing(at, progress):
        return progress.phase == rounds.Phase.POLISH and max(at.likelihood.noise) > 1

    truth, film, series = supported()
    given, options = truth + in_field(film), {"species": ["N", "Ti"], "substrate": ["C"], **CPU}
    whole = pcaet.refine(series, given, **options)
    resumed = resumed_refinement(tmp_path, polishing, series, given, **options)
    assert resumed.positions.tobytes() == whole.positions.tobytes()


@pytest.mark.parametrize("options", [{"species": None}, {"refine": False}, {"substrate": "Cc"}])
def test_a_substrate_that_cannot_be_fitted_is_refused(options):
    with pytest.raises(pcaet.InputError, match="substrate"):
        pcaet.run(supported()[2], **{"species": ["N", "Ti"], "substrate": ["C"]} | options)


def test_three_species_with_a_heavy_one_are_told_apart():
    truth = cluster(["O", "Ti", "Au"], radius=5.5)
    series = pcaet.simulate(truth, tilt_angles=np.arange(-90, 90, 9), defocus=[130, 320], **CPU)
    run = pcaet.run(series, ["O", "Ti", "Au"], truth=truth, **CPU)
    assert (run.score.found, run.score.false, run.score.species) == (100, 0, 100)
    assert run.score.position_error < 5


def test_species_that_the_dose_cannot_tell_apart_get_honest_probabilities_and_a_warning():
    truth = cluster(["Fe", "Co", "Ni", "Pt"], radius=8)
    series = pcaet.simulate(truth, tilt_angles=np.arange(-90, 90, 12), defocus=[130, 320], **CPU)
    start = truth.copy()
    start.numbers[start.numbers < 78] = 26
    with pytest.warns(UserWarning, match="too low to tell Fe from Co"):
        atoms = pcaet.refine(series, start, species=["Fe", "Co", "Ni", "Pt"], **CPU)
    found, true = match(atoms.positions, truth.positions)
    assert len(found) == len(atoms) == len(truth)
    heavy = truth.numbers[true] == 78
    np.testing.assert_array_equal(atoms.numbers[found] == 78, heavy)
    stated = atoms.arrays["species_probability"][found]
    assert stated[heavy].min() > 0.99
    right = (atoms.numbers[found] == truth.numbers[true])[~heavy]
    assert stated[~heavy].mean() < 0.8
    assert right.mean() == pytest.approx(stated[~heavy].mean(), abs=3 * 0.5 / np.sqrt(len(right)))


@pytest.mark.filterwarnings("ignore:.*do not explain")
def test_atoms_that_move_or_leave_get_their_own_width_occupancy_and_error_bar():
    truth, rng = cluster(radius=7.5), np.random.default_rng(0)
    loose = np.linalg.norm(truth.positions, axis=1) > 6.3
    leaving = np.flatnonzero(loose)[::8]
    angles = np.arange(-90, 90, 7.5)
    images = []
    for tilt, angle in enumerate(angles):
        now = truth.copy()
        now.positions[loose] += rng.normal(0, 0.2, (loose.sum(), 3))
        del now[leaving if tilt >= len(angles) / 2 else []]
        one = pcaet.simulate(
            now, tilt_angles=[angle], defocus=[130, 320], image_shape=(48, 48), dose=6e3, seed=tilt
        )
        images.append(one.images[0])
    series = dataclasses.replace(one, images=images, tilt_angles=angles, defocus=[130, 320])
    atoms = pcaet.refine(series, truth, **CPU)
    found, true = match(truth.positions, atoms.positions)
    assert len(found) == len(truth)
    atoms = atoms[true[np.argsort(found)]]
    assert np.mean(atoms.numbers == truth.numbers) > 0.97
    widths, occupancies = atoms.arrays["thermal_sigma"], atoms.arrays["occupancy"]
    assert np.median(widths[~loose]) == pytest.approx(0.08, abs=0.03)
    assert np.median(widths[loose]) == pytest.approx(np.hypot(0.08, 0.2), abs=0.03)
    assert np.median(occupancies[leaving]) == pytest.approx(0.5, abs=0.1)
    assert np.delete(occupancies, leaving).mean() > 0.97
    assert np.median(atoms.arrays["sigma_y"][loose]) > 1.5 * np.median(
        atoms.arrays["sigma_y"][~loose]
    )
    assert 0.7 < standard_score(atoms, truth) < 1.4
