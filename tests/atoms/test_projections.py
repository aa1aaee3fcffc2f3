"""Atoms fitted to projections, which a plain sum of Gaussians forms here."""

import dataclasses
import functools

import numpy as np
import pytest
from ase import Atoms
from scipy.ndimage import gaussian_filter

import pcaet
from pcaet.physics import geometry
from pcaet.refinement import rounds
from pcaet.scoring.score import match
from specimens import cluster
from stopping import after, resumed_refinement

TRUTH = cluster(["Ni", "Pt"], radius=7, spacing=2.6)
TILTS = np.linspace(-72, 72, 25)
PIXEL, NICKEL = 0.4, 0.3


def signal(atoms=TRUTH, widening=0.0, drifts=None, width=52):
    """``[tilt, y, x]``: a core and a halo for each atom. The core widens away from the focus."""
    axes = [PIXEL * (np.arange(size)[:, None] - (size - 1) / 2) for size in (52, width)]
    heights = np.where(atoms.numbers == 28, NICKEL, 1.0)
    images = np.zeros((len(TILTS), 52, width))
    for tilt, turn in enumerate(geometry.rotations(geometry.stage_angles(TILTS))):
        x, y, z = turn @ atoms.positions.T
        if drifts is not None:
            x, y = x + drifts[tilt, 0] * y, y + drifts[tilt, 1] * y
        for share, variance in ((0.7, 0.16 + (widening * z) ** 2), (0.3, 1.0 + 0 * z)):
            offsets = axes[0] - y, axes[1] - x
            rows, columns = (np.exp(-(offset**2) / (2 * variance)) for offset in offsets)
            images[tilt] += rows * (share * heights / variance) @ columns.T
    return images


def scanned(images, counts=60):
    noisy = np.random.default_rng(0).poisson(counts * images + 2).astype(float)
    return pcaet.TiltSeries(noisy, TILTS, pixel_size=PIXEL, contrast="projection")


def start(atoms=TRUTH):
    atoms = atoms.copy()
    atoms.rattle(0.08, seed=1)
    return atoms


@functools.cache
def plain():
    return pcaet.refine(scanned(signal()), start(), device="cpu")


def assert_right(atoms, error, truth=TRUTH, **options):
    score = pcaet.compare(atoms, truth, **options)
    assert (score.found, score.false, score.species) == (100, 0, 100)
    assert score.position_error < error


def assert_honest(atoms, truth=TRUTH):
    found, true = match(atoms.positions, truth.positions)
    sigmas = np.column_stack([atoms.arrays[f"sigma_{axis}"] for axis in "xyz"])
    errors = (atoms.positions[found] - truth.positions[true]) / sigmas[found]
    assert 0.75 < np.sqrt(np.mean(errors**2)) < 1.4


def test_the_atoms_their_brightness_and_their_errors_come_from_the_images():
    atoms = plain()
    assert_right(atoms, 2)
    assert atoms.info["brightness"] == pytest.approx([NICKEL, 1], abs=0.01)
    assert_honest(atoms)


def test_the_r_factor_is_what_the_noise_leaves():
    measured = scanned(signal()).images[:, 0] - 2
    expected = np.abs(measured - 60 * signal()).sum() / np.abs(measured).sum()
    assert plain().info["r_factor"] == pytest.approx(expected, rel=0.1)


def test_the_detectors_gain_and_each_images_background_change_nothing():
    series = scanned(signal())
    atoms = pcaet.refine(dataclasses.replace(series, images=1e-6 * series.images - 3e-3), start())
    np.testing.assert_allclose(atoms.positions, plain().positions, atol=3e-3)
    levels = np.random.default_rng(1).normal(0, 200, (len(TILTS), 1, 1, 1))
    atoms = pcaet.refine(dataclasses.replace(series, images=series.images + levels), start())
    assert_right(atoms, 1.1 * pcaet.compare(plain(), TRUTH).position_error)


def test_missing_false_and_mislabelled_sites_are_put_right():
    given = start()
    given.numbers[::7] = 28 + 78 - given.numbers[::7]
    assert_right(pcaet.refine(scanned(signal()), given[6:] + Atoms("Ni", [(0, 8.5, 0)])), 2)


def test_depth_of_field_saturation_current_and_haze_are_fitted():
    rng, truth = np.random.default_rng(2), TRUTH.copy()
    truth.positions[:, 0] *= 3
    images = signal(truth, widening=0.015, width=128)
    images *= (1 - 0.2 * images / images.max()) * rng.uniform(0.9, 1.1, (len(TILTS), 1, 1))
    images += 1 + gaussian_filter(rng.normal(0, 2, images.shape), (0, 6, 6))
    atoms = pcaet.refine(scanned(images), start(truth))
    assert_right(atoms, 4, truth)
    assert_honest(atoms, truth)
    assert atoms.info["widening"] == pytest.approx(0.015, rel=0.25)


def test_the_drift_during_each_scan_is_fitted_with_the_views():
    drifts = np.random.default_rng(3).normal(0, 0.02, (len(TILTS), 2))
    series = scanned(signal(drifts=drifts - drifts.mean(axis=0)))
    held, aligned = (pcaet.refine(series, start(), align=align) for align in (False, True))
    assert_right(aligned, 2.5, register=True)
    assert aligned.info["r_factor"] < 0.8 * held.info["r_factor"]


def test_atoms_that_the_model_cannot_describe_are_not_made_worse():
    """Each atom has a brightness of its own here, as where the beam channels."""
    factors = np.random.default_rng(4).uniform(0.5, 1.5, len(TRUTH))
    platinum = Atoms(["Pt"] * len(TRUTH), TRUTH.positions)
    images = sum(factor * signal(platinum[[k]]) for k, factor in enumerate(factors))
    given = start(platinum)
    with pytest.warns(UserWarning, match="brightness"):
        atoms = pcaet.refine(scanned(images), given)
    before, after = (pcaet.compare(each, platinum) for each in (given, atoms))
    assert (after.found, after.false) == (100, 0)
    assert after.position_error <= before.position_error


def test_atoms_that_are_kept_keep_their_species(monkeypatch):
    monkeypatch.setattr(rounds, "_MOST_SPREAD", -1)
    with pytest.warns(UserWarning, match="brightness"):
        atoms = pcaet.refine(scanned(signal()), start())
    np.testing.assert_array_equal(atoms.numbers, TRUTH.numbers)


def test_threads_and_a_resume_change_no_bit(tmp_path):
    options = {"device": "cpu", "threads": 3}
    resumed = resumed_refinement(tmp_path, after(11), scanned(signal()), start(), **options)
    np.testing.assert_equal(resumed.arrays, plain().arrays)


def test_the_cuda_back_end_gives_the_same_atoms(standin):
    few = TRUTH[np.linalg.norm(TRUTH.positions, axis=1) < 3.5]
    series = pcaet.simulate(few, tilt_angles=TILTS[::4], dose=1e6, contrast="projection")
    cpu, cuda = (pcaet.refine(series, start(few), device=device) for device in ("cpu", "cuda"))
    assert len(cpu) == len(few)
    np.testing.assert_allclose(cuda.positions, cpu.positions, atol=2e-3)


def test_an_element_too_faint_to_pass_for_the_named_one_is_still_missed():
    heavy = TRUTH[TRUTH.numbers == 78]
    with pytest.warns(UserWarning, match="an element that is not named"):
        found = pcaet.refine(scanned(signal()), start(heavy), device="cpu")
    assert not found.info["explained"]


def test_a_film_under_light_atoms_is_found_and_gives_no_atoms():
    truth = cluster(["Si"], radius=5.5, spacing=2.3)
    sites = np.mgrid[-40:40:2.2, -12:12:2.2, 8:12:2.2].reshape(3, -1).T
    film = Atoms(["C"] * len(sites), sites)
    film.rattle(0.3, seed=2)
    field = {"image_shape": (56, 64), "pixel_size": PIXEL, "allow_outside": True}
    angles = np.arange(-56, 57, 4)
    series = pcaet.simulate(
        truth + film, tilt_angles=angles, contrast="projection", dose=1e7, device="cpu", **field
    )
    found = pcaet.run(series, ["Si"], device="cpu")
    assert_right(found.atoms, 5, truth)
    assert len(found.substrate) > 20


def test_given_atoms_are_not_kept_if_the_fit_finds_many_more():
    with pytest.warns(UserWarning, match="not to be trusted"):
        atoms = pcaet.refine(scanned(signal()), TRUTH[:1], species=["Ni", "Pt"], substrate=["C"])
    assert not atoms.info["explained"]


def test_a_start_with_false_sites_and_names_that_are_too_bright_is_mended():
    sites = np.random.default_rng(0).uniform(-7, 7, (2 * len(TRUTH), 3))
    wrong = Atoms(["Pt"] * len(TRUTH) + ["Ni"] * len(sites), np.vstack([start().positions, sites]))
    atoms = pcaet.refine(scanned(signal()), wrong, device="cpu")
    assert atoms.info["explained"]
    assert_right(atoms, 10)


@pytest.mark.parametrize(
    ("symbols", "heights"), [(["Pt", "Au"], [0.978, 1]), (["O", "Sr"], [0.3, 1])]
)
def test_species_are_told_apart_if_they_are_alike_or_shine_as_phases_do(symbols, heights):
    truth = cluster(symbols, radius=7, spacing=2.6)
    parts = (Atoms(positions=truth.positions[truth.symbols == symbol]) for symbol in symbols)
    images = sum(height * signal(part) for height, part in zip(heights, parts, strict=True))
    assert_right(pcaet.refine(scanned(images, 2e4), start(truth), device="cpu"), 3, truth)
