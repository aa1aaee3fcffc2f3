"""A run gives the right atoms, or fails and names the cause."""

import dataclasses
import functools
import pickle
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from ase import Atoms

import pcaet
from pcaet import cli
from pcaet.pipeline import diagnosis
from pcaet.refinement.blocks import views
from pcaet.refinement.blocks.widths import ThermalWidths
from pcaet.refinement.film.sites import find_surface
from pcaet.refinement.restarts import is_disguised
from pcaet.refinement.scene import Scene
from pcaet.refinement.species import Species
from specimens import cluster

ANGLES = np.arange(-75, 76, 5.0)
DOSE_SYMMETRIC = np.argsort(np.abs(ANGLES), kind="stable")
TRUTH = pcaet.needle(diameter=14, shell=3)


@functools.cache
def series(contrast, dose=None):
    dose = dose or {"phase": 5e4, "projection": 2e7}[contrast]
    field = {"image_shape": (48, 48), "allow_outside": True}
    return pcaet.simulate(
        TRUTH, tilt_angles=ANGLES, defocus=[100, 200], contrast=contrast, dose=dose, **field
    )


def status(*words):
    with pytest.raises(SystemExit) as ended:
        cli.main(list(words))
    return ended.value.code


@pytest.mark.parametrize(
    ("contrast", "change", "cause"),
    [
        ("phase", lambda s: {"defocus": -s.defocus}, "defoci have the wrong sign"),
        ("phase", lambda s: {"tilt_angles": -ANGLES}, "tilt angles have the wrong sign"),
        ("phase", lambda s: {"images": s.images[DOSE_SYMMETRIC]}, "not in the order"),
        ("phase", lambda s: {"images": series("phase", 50).images, "dose_per_image": None}, "dose"),
        ("projection", lambda s: {"images": s.images[DOSE_SYMMETRIC]}, "not in the order"),
        ("projection", lambda s: {"images": 2.0 * s.images.max() - s.images}, "inverted"),
        ("projection", lambda s: {"images": series("projection", 2e3).images}, "dose"),
    ],
)
def test_a_fault_of_the_series_is_named(contrast, change, cause):
    spoilt = dataclasses.replace(series(contrast), **change(series(contrast)))
    with pytest.raises(pcaet.FitError, match=cause) as failure:
        pcaet.run(spoilt, ["O", "Si"], align=False)
    assert not failure.value.run.atoms.info["explained"]


def test_a_failure_exits_with_3_and_leaves_no_atoms_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pcaet.save_series("s.h5", series("phase"))
    for flags in ([], ["--resume"]):
        assert status("run", "s.h5", "--species", "Si", "--no-align", "-q", *flags) == 3
        (line,) = capsys.readouterr().err.splitlines()
        assert "an element that is not named" in line
    assert {path.name for path in (tmp_path / "out").glob("*.xyz")} == {
        "traced.xyz",
        "rejected.xyz",
    }
    assert "an element that is not named" in (tmp_path / "out/report.html").read_text()
    assert status("refine", "s.h5", "out/traced.xyz", "-q") == 3
    assert not pcaet.load_atoms("refined.xyz").info["explained"]
    assert status("refine", "s.h5", "out/traced.xyz", "--species", "O,Si", "-q", "--force") == 0


def test_tracing_noise_exits_with_3(tmp_path):
    np.save(tmp_path / "v.npy", np.random.default_rng(0).normal(size=(32, 32, 32)))
    words = str(tmp_path / "v.npy"), "--voxel-size", "0.5", "-o", str(tmp_path / "a.xyz")
    assert status("trace", *words) == 3


def test_the_error_crosses_between_processes_with_its_run():
    error = pickle.loads(pickle.dumps(pcaet.FitError("why", "what was made")))
    assert (str(error), error.run) == ("why", "what was made")


def test_unrefined_atoms_fail_with_their_potential_after_a_resume_too(tmp_path):
    spoilt = dataclasses.replace(series("phase", 1e6), defocus=[[400, 900]] * len(ANGLES))
    for resume in (False, True):
        with pytest.raises(pcaet.FitError, match="volume does not explain"):
            pcaet.run(spoilt, output=tmp_path, align=False, resume=resume)
        assert not (tmp_path / "atoms.xyz").exists()


def test_a_fit_from_mostly_false_sites_starts_again_without_them(monkeypatch):
    restarts = []
    afresh = ThermalWidths.afresh
    monkeypatch.setattr(ThermalWidths, "afresh", lambda w: restarts.append(w) or afresh(w))
    sites = np.random.default_rng(0).uniform(-8, 8, (3 * len(TRUTH), 3))
    found = pcaet.refine(series("phase"), TRUTH + Atoms(["O"] * len(sites), sites))
    score = pcaet.compare(found, TRUTH)
    assert (len(restarts), score.found, score.false, score.species) == (1, 100, 0, 100)


@pytest.mark.parametrize(("scatter", "wandered"), [(1, False), (4, True)])
def test_tilts_that_scatter_are_no_alignment_but_a_steady_turn_is(scatter, wandered):
    angles = np.zeros((len(ANGLES), 3))
    angles[:, 0] = 1.1 * ANGLES + np.random.default_rng(0).normal(0, scatter, len(ANGLES))
    assert diagnosis.has_wandered(series("phase"), SimpleNamespace(angles=angles)) == wandered


def test_images_that_have_slipped_are_put_back_on_the_fitted_atoms(monkeypatch):
    """The first matching is switched off, as if it had locked onto false atoms."""
    monkeypatch.setattr(views, "first_corrections", lambda _, unknowns, *__: 0 * unknowns.plausible)
    images = series("phase").images.copy()
    images[:5] = np.roll(images[:5], 5, axis=-1)
    slipped = dataclasses.replace(series("phase"), images=images)
    shifts = pcaet.refine(slipped, TRUTH, align=True).info["alignment"].shifts
    assert np.allclose(shifts[4] - shifts[5], [2.5, 0], atol=0.15)


def test_a_volume_does_not_move_a_single_defocus_to_the_lens_of_most_contrast():
    field = {"image_shape": (48, 48), "allow_outside": True}
    near_focus = pcaet.simulate(TRUTH, tilt_angles=ANGLES, defocus=[60], dose=2e4, **field)
    found = pcaet.reconstruct(near_focus, align=True, iterations=8).alignment
    assert abs(found.defocus.mean() - 60) < 3
    assert "C30" not in found.aberrations


def test_a_needle_that_fills_most_of_the_field_is_no_film():
    field = SimpleNamespace(image_shape=(96, 96), pixel_size=0.5)
    sites = np.random.default_rng(0).uniform(-24, 24, (8000, 3))
    assert find_surface(field, sites[np.hypot(*sites.T[::2]) < 19]) is None
    assert find_surface(field, sites[np.abs(sites[:, 2] - 8) < 6]) is not None


@pytest.mark.parametrize("drift", [0, 1])
def test_a_neighbour_at_steep_tilts_is_no_failure_and_no_film(drift):
    neighbour = cluster(["Si"], radius=8)
    neighbour.translate([27, 2, 0])
    shifts = np.random.default_rng(0).normal(0, drift, (len(ANGLES), 1, 2))
    field = {"image_shape": (56, 56), "allow_outside": True, "shifts": shifts}
    crowded = pcaet.simulate(TRUTH + neighbour, tilt_angles=ANGLES, defocus=[100, 200], **field)
    with warnings.catch_warnings(action="ignore"):  # that the steep images fit worse
        run = pcaet.run(crowded, ["O", "Si"])
    assert (bool(run.alignment), run.substrate) == (drift, None)
    score = pcaet.compare(run.atoms, TRUTH, register=True)
    assert min(score.found, 100 - score.false, score.species) > 97


@pytest.mark.parametrize(
    ("widths", "amount", "disguised"),
    [([0.12, 0.07], 1, False), ([0.3, 0.07], 1, True), ([0.08, 0.08], 0.5, True)],
)
def test_atoms_that_are_too_wide_or_half_there_are_lighter_ones(widths, amount, disguised):
    states = np.array([1, 2, 2])
    weights = np.diag([1, amount])[states - 1]
    scene = Scene(None, Species([16, 42]), np.eye(3), weights, states, np.array(widths))
    assert is_disguised(SimpleNamespace(scene=scene)) == disguised


def test_a_slope_of_the_illumination_is_no_failure():
    sloped = series("phase").images * np.linspace(0.92, 1.08, 48)
    atoms = pcaet.refine(dataclasses.replace(series("phase"), images=sloped), TRUTH)
    assert atoms.info["chi_squared"] > 1.2
    assert atoms.info["explained"]
