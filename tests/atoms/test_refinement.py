import dataclasses
import functools
import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from ase import Atoms

import pcaet
from pcaet.alignment.unknowns import EVERYTHING
from pcaet.models.atoms import atom_model
from pcaet.models.views import Views
from pcaet.physics.camera import detector_of
from pcaet.refinement.blocks import KINDS, first_estimate
from pcaet.refinement.blocks.sites import Sites
from pcaet.refinement.blocks.variation import Variation
from pcaet.refinement.estimate import Estimate
from pcaet.refinement.likelihood import Likelihood
from pcaet.refinement.scene import Scene
from pcaet.refinement.species import Species
from pcaet.refinement.start import Start
from pcaet.runtime import devices
from pcaet.runtime.communicator import Communicator
from pcaet.scoring.score import match
from pcaet.solver import lbfgs
from specimens import cluster, small_result, small_series


def assert_exact(atoms, truth):
    score = pcaet.compare(atoms, truth)
    assert (score.found, score.false, score.species) == (100, 0, 100)
    return score


@pytest.fixture(scope="module")
def traced():
    return pcaet.trace(small_result().potential, 0.5, ["O", "Si"])


@pytest.fixture(scope="module")
def refined(traced):
    return pcaet.refine(small_series(), traced, device="cpu")


def test_refinement_beats_tracing_and_explains_the_images(traced, refined):
    score = assert_exact(refined, cluster())
    assert score.position_error < pcaet.compare(traced, cluster()).position_error
    assert refined.info["chi_squared"] == pytest.approx(1, abs=0.02)
    assert refined.arrays["species_probability"].min() > 0.99
    assert refined.arrays["amplitude"].min() > 0


def test_the_error_bars_are_honest(refined):
    found, true = match(refined.positions, cluster().positions)
    sigmas = np.column_stack([refined.arrays[f"sigma_{axis}"] for axis in "xyz"])
    errors = (refined.positions[found] - cluster().positions[true]) / sigmas[found]
    assert 0.8 < np.sqrt(np.mean(errors**2)) < 1.25


def test_threads_change_no_bit(traced, refined):
    again = pcaet.refine(small_series(), traced, device="cpu", threads=3)
    assert again.positions.tobytes() == refined.positions.tobytes()


def test_the_rounding_of_the_objective_changes_no_step(monkeypatch):
    """Another processor rounds the waves differently, and so the objective by about this much."""
    truth = cluster(radius=3)
    series = pcaet.simulate(truth, tilt_angles=np.arange(0, 180, 15), dose=1e5)
    expected = pcaet.refine(series, truth, device="cpu")
    exact, errors = Estimate.objective.func, itertools.cycle([-0.02, 0.02])
    monkeypatch.setattr(Estimate, "objective", property(lambda self: exact(self) + next(errors)))
    atoms = pcaet.refine(series, truth, device="cpu")
    assert atoms.positions.tobytes() == expected.positions.tobytes()


def test_missing_false_and_mislabelled_sites_are_put_right():
    start = cluster()
    start.rattle(0.12, seed=1)
    start.numbers[::5] = 22 - start.numbers[::5]
    start = start[10:] + Atoms("OSi", [(0, 9.5, 0), (-8.5, 0, 4)])
    assert_exact(pcaet.refine(small_series(), start), cluster())


def test_each_species_thermal_width_is_fitted():
    truth = cluster(["Si"], radius=5)
    series = pcaet.simulate(truth, tilt_angles=np.arange(0, 180, 15), thermal_sigma=0.16, dose=2e5)
    atoms = pcaet.refine(series, truth)
    assert atoms.arrays["thermal_sigma"] == pytest.approx(0.16, abs=0.01)


def test_pure_noise_yields_no_atoms():
    series = small_series(dose=7000)
    noise = np.random.default_rng(0).poisson(series.dose_per_image / 4, series.images.shape)
    series = dataclasses.replace(series, images=noise)
    assert len(pcaet.refine(series, cluster())) == 0
    traced = pcaet.trace(pcaet.reconstruct(series).potential, 0.5, ["O", "Si"])
    assert len(pcaet.refine(series, traced)) == 0


@pytest.mark.parametrize("given", [0, 4], ids=["none given", "all dropped"])
def test_with_no_atoms_the_alignment_is_the_series_own_and_a_warning_says_so(given):
    noise = np.random.default_rng(0).poisson(2000, (12, 2, 16, 20))
    series = pcaet.TiltSeries(
        noise, np.arange(-90, 90, 15), [-60, -130], 0.5, pcaet.Microscope(), dose_per_image=8000
    )
    with pytest.warns(UserWarning, match="no atoms were found"):
        atoms = pcaet.refine(series, cluster(radius=3)[:given], align=True, device="cpu")
    assert len(atoms) == 0
    found = atoms.info["alignment"]
    assert not found.shifts.any()
    np.testing.assert_array_equal(found.defocus, series.defocus)
    np.testing.assert_array_equal(found.apply(series).tilt_angles, series.tilt_angles)
    assert found.misfit.mean() == pytest.approx(1, abs=0.05)


def test_lbfgs_forgets_a_step_that_was_mostly_of_an_unknown_that_is_gone():
    steps = [{"kept": np.array([a]), "gone": np.array([b])} for a, b in ([1, 0.5], [0.5, 1])]
    ((step, change),) = lbfgs.carry([(s, s) for s in steps], lambda v: {"kept": v["kept"]})
    assert step["kept"].tolist() == change["kept"].tolist() == [1]


def test_lbfgs_minimises_a_quadratic_of_several_blocks_and_reports_each_fall():
    rng = np.random.default_rng(0)
    root = rng.standard_normal((9, 6))

    def point(flat):
        def named(vector):
            return {"first": vector[:4].reshape(2, 2), "second": vector[4:]}

        objective, gradient = np.sum((root @ flat) ** 2) / 2, root.T @ root @ flat
        return SimpleNamespace(values=named(flat), objective=objective, gradient=named(gradient))

    def move(start, step):
        return point(np.concatenate([(start.values[n] + step[n]).ravel() for n in step]))

    here, memory = point(rng.standard_normal(6)), []
    for _ in range(30):
        before = here.objective
        here, memory, fall = lbfgs.step(here, memory, functools.partial(move, here), pairs=6)
        assert fall == pytest.approx(before - here.objective)
    assert len(memory) == 6
    assert here.objective < 1e-12


@pytest.fixture(scope="module")
def estimate():
    """One that has every kind of block of phase contrast."""
    truth, rng = cluster(["O", "Pt"], radius=3.5), np.random.default_rng(0)
    lens = pcaet.Microscope(mtf=[1, 0.7])
    options = {"tilt_angles": [-50, 20, 70], "defocus": [-120], "dose": 5e4, "microscope": lens}
    series = pcaet.simulate(truth, **options)
    species, positions = Species([8, 78]), truth.positions + 0.05
    strengths = species.strengths(truth.numbers)
    views, weights = Views.of(series, detector_of(series)), species.weights(strengths)[:, 1:]
    scene = Scene(views, species, positions, weights, np.zeros(len(truth), int))
    machine = devices.for_device("cpu", None), Communicator()
    at = first_estimate(Start(series, scene, strengths, positions, EVERYTHING, None, *machine))
    free = np.arange(len(truth)) % 2 == 0
    strengths[free] = rng.uniform(1.2, 1.8, free.sum())
    occupancies = np.where(free, 1, rng.uniform(0.5, 1, len(truth)))
    return at.including(
        Sites(np.column_stack([positions, strengths]), free, occupancies),
        dataclasses.replace(at.blocks["ThermalWidths"], values=np.array([0.2, 0.15])),
        Variation(0.01 * ~free, np.zeros(len(truth)), np.full(len(truth), 1e-4)),
    )


@pytest.fixture(scope="module")
def of_projections():
    """One that has every kind of block of projections, away from its bounds."""
    truth = cluster(["Ni", "Pt"], radius=3.5)
    series = pcaet.simulate(truth, tilt_angles=[-50, 0, 20, 70], dose=1e6, contrast="projection")
    species, positions = Species([28, 78]), truth.positions + 0.05
    strengths = species.strengths(truth.numbers)
    weights, states = species.weights(strengths)[:, 1:], np.zeros(len(truth), int)
    scene = Scene(Views.of(series), species, positions, weights, states, brightness=np.ones(2) / 2)
    machine = devices.for_device("cpu", None), Communicator()
    free = ("shift", "tilt", "pitch", "roll")
    at = first_estimate(Start(series, scene, strengths, positions, free, None, *machine))
    profile, exposures = at.blocks["Profile"], at.blocks["Exposures"]
    return at.including(
        Sites(np.column_stack([positions, strengths]), np.zeros(len(truth), bool)),
        dataclasses.replace(profile, values=np.add(profile.values, [1e-3, 1e-3, 0, 0, 0, 0, -0.1])),
        dataclasses.replace(exposures, values=np.add(exposures.values, [2, 0, 0.01, 0.01])),
    )


OF_PROJECTIONS = {"Exposures", "Profile", "Brightness"}


@pytest.mark.parametrize(
    ("fixture", "name"),
    [("estimate", name) for name in KINDS if name not in OF_PROJECTIONS]
    + [("of_projections", name) for name in sorted(OF_PROJECTIONS | {"Sites", "ViewCorrections"})],
)
def test_each_block_has_the_gradient_of_the_objective_and_a_preconditioner_that_descends(
    request, fixture, name
):
    estimate = request.getfixturevalue(fixture)
    block, gradient = estimate.blocks[name], estimate.gradient[name]
    step = 0.03 * block.preconditioner(estimate)(gradient)
    ahead, behind = (
        estimate.including(dataclasses.replace(block, values=block.values + s)).objective
        for s in (step, -step)
    )
    assert ahead > behind
    assert (ahead - behind) / 2 == pytest.approx(np.vdot(gradient, step), rel=0.03)


def test_a_block_that_is_not_fitted_is_absent(monkeypatch):
    names, step = set(), lbfgs.step
    monkeypatch.setattr(
        lbfgs, "step", lambda at, *a, **k: names.update(at.values) or step(at, *a, **k)
    )
    pcaet.refine(small_series(), cluster(), device="cpu")
    assert names == {"Sites", "ThermalWidths"}


def test_wrong_optics_are_warned_of():
    series = dataclasses.replace(small_series(), defocus=[-130, -370])
    with pytest.warns(UserWarning, match="do not explain the images"):
        atoms = pcaet.refine(series, cluster())
    assert atoms.info["chi_squared"] > 1.1
    assert not atoms.info["explained"]


def test_the_likelihood_is_poissons_and_its_gradient_matches_finite_differences(device):
    truth, rng = cluster(radius=3.5), np.random.default_rng(0)
    series = pcaet.simulate(
        truth,
        tilt_angles=[-50, 20],
        defocus=[-120, 90],
        image_shape=(21, 24),
        dose=80,
        device="cpu",
    )
    assert series.images.min() == 0
    backend = devices.for_device(device.name, None)
    views = Views.of(series, detector_of(series))
    model = atom_model(backend, views, truth.positions, truth.numbers)
    likelihood = Likelihood(series, model)
    terms = model.basis.coefficients(truth.numbers, np.full(len(truth), 0.08))[0]
    here = likelihood.evaluate(views, truth.positions, terms)

    images = [predicted for _, predicted in likelihood.images(views, truth.positions, terms)]
    mean, seen = 5 * np.array(images, float), series.images
    deviance = mean - seen + seen * np.log(np.maximum(seen, 1) / mean)
    assert likelihood.scale * here.losses.sum() == pytest.approx(deviance.sum(), rel=1e-5)

    moves, changes = 0.01 * rng.standard_normal(truth.positions.shape), 0.02 * terms
    ahead, behind = (
        likelihood.evaluate(views, truth.positions + s * moves, terms + s * changes).losses.sum()
        for s in (1, -1)
    )
    slope = np.sum(here.by_position * moves) + np.sum(here.by_term * changes)
    assert likelihood.scale * (ahead - behind) / 2 == pytest.approx(slope, rel=0.01, abs=2e-3)
