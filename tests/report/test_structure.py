import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk

from pcaet.report._structure import Agreement, Structure


@pytest.mark.parametrize(("bond", "count"), [(1.2, 0), (1.25, 1), (1.95, 1), (2.0, 0)])
def test_a_tetrahedron_has_every_bond_within_the_tolerance(atoms, bond, count):
    atoms.set_distance(0, 1, bond, fix=0)
    assert [sorted(unit) for unit in Structure(atoms).tetrahedra] == count * [[0, 1, 2, 3, 4]]


def test_five_oxygens_make_no_tetrahedron(atoms):
    atoms += Atoms("O", [atoms.positions[0] + (1.6, 0, 0)])
    assert len(Structure(atoms).tetrahedra) == 0


def test_tetrahedra_are_not_sought_without_both_elements(atoms):
    assert Structure(atoms[atoms.numbers == 14]).tetrahedra is None


@pytest.mark.parametrize("named", [True, False])
@pytest.mark.parametrize(("element", "neighbours"), [("Si", 4), ("Pt", 12)])
def test_coordination_inside_a_crystal_is_that_of_its_lattice(element, neighbours, named):
    crystal = bulk(element, cubic=True) * 3
    crystal.numbers *= named
    assert Structure(crystal).coordination().max() == neighbours


def test_agreement_names_missing_false_and_wrong_sites(atoms):
    truth = atoms.copy()
    truth.positions[5] += 3
    truth.numbers[2] = 14
    found = Agreement(atoms, truth)
    assert (found.false.tolist(), found.wrong.tolist()) == ([5], [2])
    np.testing.assert_array_equal(found.missing, truth.positions[5:])
