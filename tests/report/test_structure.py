import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from pcaet.report._pairs import RADII, pair_distributions
from pcaet.report._structure import Agreement, coordination, tetrahedra


@pytest.mark.parametrize(("bond", "count"), [(1.2, 0), (1.25, 1), (1.95, 1), (2.0, 0)])
def test_a_tetrahedron_has_every_bond_within_the_tolerance(atoms, bond, count):
    atoms.set_distance(0, 1, bond, fix=0)
    assert [sorted(unit) for unit in tetrahedra(atoms)] == count * [[0, 1, 2, 3, 4]]


def test_five_oxygens_make_no_tetrahedron(atoms):
    atoms += Atoms("O", [atoms.positions[0] + (1.6, 0, 0)])
    assert len(tetrahedra(atoms)) == 0


def test_tetrahedra_are_not_sought_without_both_elements(atoms):
    assert tetrahedra(atoms[atoms.numbers == 14]) is None


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize(("element", "neighbours"), [("Si", 4), ("Pt", 12)])
def test_coordination_inside_a_crystal_is_that_of_its_lattice(element, neighbours, named):
    crystal = bulk(element, cubic=True) * 3
    crystal.numbers *= named
    assert coordination(crystal).max() == neighbours


def test_agreement_names_missing_false_and_wrong_sites(atoms):
    truth = atoms.copy()
    truth.positions[5] += 3
    truth.numbers[2] = 14
    found = Agreement(atoms, truth)
    assert (found.false.tolist(), found.wrong.tolist()) == ([5], [2])
    np.testing.assert_array_equal(found.sites["missing"], truth.positions[5:])


SHAPES = {
    "sphere": lambda x, y, z: x**2 + y**2 + z**2 < 18**2,
    "needle": lambda x, y, z: np.hypot(x, z) < (y + 40) / 6,
    "slab": lambda x, y, z: abs(z + 0.3 * x) < 6,
    "hollow": lambda x, y, z: abs(np.sqrt(x**2 + y**2 + z**2) - 20) < 6,
}


@pytest.mark.parametrize("shape", SHAPES)
def test_an_ideal_gas_of_any_shape_has_a_pair_distribution_of_one(shape):
    rng = np.random.default_rng(0)
    points = rng.uniform(-40, 40, (36_000, 3))
    points = points[SHAPES[shape](*points.T)]
    found = dict(pair_distributions(Atoms(rng.choice([8, 8, 14], len(points)), points)))
    assert list(found) == ["O–O", "Si–O", "Si–Si"]
    for values in found.values():
        shells = np.average(values.reshape(4, -1), 1, RADII.reshape(4, -1) ** 2)
        np.testing.assert_allclose(shells[1:], 1, atol=0.06)
        assert shells[0] == pytest.approx(1, abs=0.15)  # of few pairs


def test_a_small_crystal_has_the_shells_of_the_infinite_one():
    crystal = bulk("Au", cubic=True) * 9
    crystal = crystal[np.linalg.norm(crystal.positions - 18, axis=1) < 15]
    ((_, values),) = pair_distributions(crystal)
    neighbours = np.cumsum(values * 4 / 4.08**3 * 4 * np.pi * RADII**2 * 0.05)
    within = np.interp([2.5, 3.5, 4.5, 5.4], RADII, neighbours)
    np.testing.assert_allclose(within, [0, 12, 18, 42], rtol=0.07)
