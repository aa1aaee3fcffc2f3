"""The parts of the refinement's decisions, against exact answers."""

import itertools

import numpy as np
import pytest
from ase import Atoms
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import pcaet
from pcaet.models.atoms import atom_model
from pcaet.models.views import Views
from pcaet.physics.camera import detector_of
from pcaet.refinement import belief, coupling
from pcaet.refinement.film.sites import find_surface
from pcaet.refinement.likelihood import Likelihood
from pcaet.refinement.planes import Planes
from pcaet.refinement.species import Species
from pcaet.runtime import devices


@given(st.integers(0, 1000))
def test_belief_propagation_gives_the_marginals_of_a_tree(seed):
    rng = np.random.default_rng(seed)
    pairs = np.array([(rng.integers(site), site) for site in range(1, 4)])
    odds, energies = rng.normal(0, 2, (5, 3)), rng.normal(0, 2, (3, 3, 3))
    states = np.array(list(itertools.product(range(3), repeat=5)))
    joint = odds[range(5), states].sum(axis=1)
    joint -= energies[range(3), states[:, pairs[:, 0]], states[:, pairs[:, 1]]].sum(axis=1)
    exact = [np.bincount(column, softmax(joint)) for column in states.T]
    found = belief.normalised(belief.log_marginals(odds, pairs, energies))
    np.testing.assert_allclose(found, exact, atol=2e-3)


def likelihood_of(truth, **options):
    """The information, an atom's terms, and the gradient by each atom's x, y, z and amount."""
    series = pcaet.simulate(truth, defocus=[90, 200], dose=1e8, **options)
    backend = devices.for_device("cpu", None)
    views = Views.of(series, detector_of(series))
    model = atom_model(backend, views, truth.positions, truth.numbers)
    likelihood = Likelihood(series, model)
    terms = model.basis.coefficients(truth.numbers, np.full(len(truth), 0.08))[0]

    def gradient(unknowns):
        found = likelihood.evaluate(views, unknowns[:, :3], unknowns[:, 3:] * terms)
        return np.column_stack([found.by_position.sum(0), found.by_term.sum(0) @ terms[0]]).ravel()

    return likelihood.information, terms, gradient


def test_the_coupling_of_two_atoms_is_that_of_the_likelihoods_own_hessian():
    truth = Atoms("O2", [(0, 0, 0), (0.4, 0, 0.8)])
    information, terms, gradient = likelihood_of(
        truth, tilt_angles=np.arange(-60, 61, 10), image_shape=(40, 40)
    )
    here = np.column_stack([truth.positions, [1, 1]])
    steps = 0.01 * np.eye(8).reshape(8, 2, 4)
    hessian = np.array([gradient(here + step) - gradient(here - step) for step in steps]) / 0.02
    relaxation = coupling.Relaxation(information, terms[0], truth.positions, np.ones(2, bool))
    own = information.of_change(terms[0])
    assert own == pytest.approx(hessian[3, 3], rel=0.1)
    mutual = relaxation.of_amounts(terms[:1], np.ones(1, bool)).item()
    assert mutual / own == pytest.approx(hessian[3, 7] / hessian[3, 3], abs=0.03)

    lost = hessian[3, 4:7] @ np.linalg.solve(hessian[4:7, 4:7], hessian[4:7, 3]) / hessian[3, 3]
    assert 1 - relaxation.of_curvature(terms[:1])[0] == pytest.approx(lost, rel=0.25)
    places = np.ix_(*[[0, 1, 2, 4, 5, 6]] * 2)
    wider = np.diag(np.linalg.inv(hessian[places]))[:3] / np.diag(np.linalg.inv(hessian[:3, :3]))
    np.testing.assert_allclose(relaxation.of_variances()[0] - 1, wider - 1, rtol=0.3, atol=0.01)


@pytest.fixture(scope="module")
def sheet():
    """A plane of atoms across the tilt axis."""
    x, z = np.random.default_rng(0).uniform(-20, 20, (2, 150))
    truth = Atoms("He150", np.column_stack([x, 0 * x, z]))
    angles = np.arange(-90, 90, 6)
    return truth, *likelihood_of(truth, tilt_angles=angles, image_shape=(48, 128))


@pytest.mark.parametrize("unknown", [1, 3])
def test_a_change_that_a_plane_shares_is_as_stiff_as_in_the_likelihood(sheet, unknown):
    truth, information, terms, gradient = sheet
    here = np.column_stack([truth.positions, np.ones(len(truth))])
    step = 0.01 * np.eye(4)[unknown]
    exact = (gradient(here + step) - gradient(here - step))[unknown::4].mean() / 0.02
    planes = Planes(information, truth.positions)
    spectra = information.whitened(terms[:1], planes.frequencies)
    own = information.of_change(terms[0])
    if unknown == 1:
        own = 1 / information.position_variances(terms[:1])[0, 1]
        spectra = -2j * np.pi * planes.frequencies * spectra
    shared = planes.coupled(spectra, np.ones((len(truth), 1))).mean() - planes.own(spectra).item()
    assert exact > 2 * own
    assert own + shared == pytest.approx(exact, rel=0.2)


def test_the_planes_system_is_solved(sheet):
    truth, information, terms, _ = sheet
    planes = Planes(information, truth.positions)
    spectra = (
        information.whitened(terms[:1], planes.frequencies)
        / information.of_change(terms[:1]) ** 0.5
    )
    scales, gradients = np.random.default_rng(0).uniform(0.5, 1, (2, len(truth), 1))
    found = planes.solved(spectra, scales, gradients)
    back = found + scales * planes.coupled(spectra, scales * found)
    np.testing.assert_allclose(back, gradients, rtol=0.01)


def test_an_atoms_leverage_grows_with_the_atoms_in_line_and_falls_with_the_views():
    positions = gas(5000) / 2
    taken = []
    for tilts in (30, 60):
        information, terms, _ = likelihood_of(
            Atoms("O"), tilt_angles=np.arange(tilts) * 180 / tilts - 90, image_shape=(16, 16)
        )
        taken.append(coupling.leverages(information, terms[0], positions))
    middle = np.linalg.norm(positions, axis=1) < 8
    assert taken[0].mean() == pytest.approx(2 * taken[1].mean(), rel=0.05)
    assert taken[1][middle].mean() > 1.1 * taken[1][~middle].mean()
    assert not coupling.leverages(information, terms[0], positions[:1]).any()


def test_alike_species_share_a_level_for_which_the_substrates_stands():
    species = Species([78, 26, 28, 27, 8], substrate=[6])
    levels = dict(zip(species.numbers.tolist(), species.levels[1:].tolist(), strict=True))
    assert levels == {6: 1, 8: 1, 26: 2, 27: 2, 28: 2, 78: 3}
    assert species.numbers[species.typical[1:] - 1].tolist() == [6, 27, 78]


VIEWS = Views.of(pcaet.TiltSeries(np.ones((1, 1, 120, 100)), [0], [100], 0.5, pcaet.Microscope()))


def gas(count):
    return np.random.default_rng(0).uniform(-30, 30, (count, 3))


@pytest.mark.parametrize(("side", "thickness"), [(1, 8), (-1, 40)])
def test_a_films_surface_is_found_on_either_side(side, thickness):
    sites, normal = gas(20000), side * np.array([0.1, -0.05, 1]) / np.sqrt(1.0125)
    depths = sites @ normal - 9
    kept = (np.abs(depths - thickness / 2) < thickness / 2) | (np.linalg.norm(sites, axis=1) < 12)
    kept[::50] = True  # false sites
    slab = find_surface(VIEWS, sites[kept])
    near = np.linalg.norm(sites, axis=1) < 15
    np.testing.assert_allclose(slab.depths(sites[near]), depths[near], atol=0.7)


def test_a_gas_a_particle_and_a_wire_are_no_films():
    sites = gas(20000)
    for kept in (sites[::10], sites[np.linalg.norm(sites, axis=1) < 20]):
        assert find_surface(VIEWS, kept) is None
    assert find_surface(VIEWS, sites[np.hypot(sites[:, 0], sites[:, 2]) < 9]) is None
