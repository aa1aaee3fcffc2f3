import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from scipy.spatial import KDTree

from pcaet.runtime.checks import InputError
from pcaet.scoring.score import match
from pcaet.simulation.specimen import needle


@pytest.fixture(scope="module")
def default():
    return needle()


def radii(atoms, y):
    """Distances from the axis of the atoms in a thin slab at `y`."""
    points = atoms.positions[np.abs(atoms.positions[:, 1] - y) < 1.5]
    return np.hypot(points[:, 0], points[:, 2])


def test_the_default_has_the_papers_size(default):
    assert len(default) >= 62_000
    assert set(default.symbols) == {"Si", "O"}
    assert not default.pbc.any()


@pytest.mark.parametrize(
    ("diameter", "length", "shell"), [(120, 120, 20), (40, 40, 8), (30, 90, 5), (50, 25, 6)]
)
def test_any_size_is_centred_and_has_no_close_pair(diameter, length, shell):
    points = needle(diameter, length, shell=shell).positions
    np.testing.assert_allclose(points.min(axis=0), -points.max(axis=0))
    shortfall = np.array([diameter, length, diameter]) - np.ptp(points, axis=0)
    assert np.all((shortfall >= 0) & (shortfall < 2.5))
    assert KDTree(points).query(points, k=2)[0][:, 1].min() >= 1.2


def test_it_narrows_to_a_round_tip_at_positive_y(default):
    slope = (radii(default, -55).max() - radii(default, -5).max()) / 50
    assert np.degrees(np.arctan(slope)) == pytest.approx(3, abs=0.5)
    tip = default.positions[default.positions[:, 1] > 20]
    assert np.linalg.norm(tip - (0, 3.4, 0), axis=1).max() == pytest.approx(56.6, abs=0.7)


def test_the_shell_has_its_thickness(default):
    oxygen = radii(default[default.symbols == "O"], -30)
    assert np.ptp(oxygen) == pytest.approx(20, abs=0.7)


@pytest.mark.parametrize(("tilt", "spacing"), [(0, 1.920), (45, 1.358), (-45, 1.358)])
def test_the_core_is_on_a_zone_axis(default, tilt, spacing):
    core = default[np.linalg.norm(default.positions, axis=1) < 15]
    assert set(core.symbols) == {"Si"}
    core.rotate(tilt, "y")
    columns = np.unique(core.positions[:, :2].round(3), axis=0)
    assert len(columns) < len(core) / 3
    assert KDTree(columns).query(columns, k=2)[0][:, 1].min() == pytest.approx(spacing, abs=0.01)


def test_the_seed_decides_the_specimen():
    assert needle(40, shell=8, seed=1) == needle(40, shell=8, seed=1)
    assert needle(40, shell=8, seed=1) != needle(40, shell=8, seed=2)


def test_vacancies_only_remove_atoms():
    full, holed = needle(40, shell=8), needle(40, shell=8, vacancies=0.05)
    assert len(full) - len(holed) == round(0.05 * len(full))
    assert full[np.sort(match(holed.positions, full.positions, 1e-9)[1])] == holed


def test_no_shell_gives_bare_silicon():
    assert set(needle(20, shell=0).symbols) == {"Si"}


def test_a_triclinic_cell_fills_the_shell_at_its_own_density():
    glass = Atoms("CN", [(0, 0, 0), (-9, 20, 1.5)], cell=[(3, 0, 0), (7, 3, 0), (-2, 4, 3.5)])
    before = glass.copy()
    atoms = needle(60, 70, shell=10, taper=0, glass=glass)
    volume = np.pi * (30**2 - 20**2) * 40 + 2 / 3 * np.pi * (30**3 - 20**3)
    assert np.sum(atoms.symbols == "C") == pytest.approx(volume / glass.get_volume(), rel=0.04)
    assert glass == before


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"diameter": 40}, "thinner shell"),
        ({"diameter": -1}, "diameter"),
        ({"diameter": 1e5}, "limit of 10,000,000 atoms"),
        ({"length": 10}, "length"),
        ({"taper": 40}, "no round tip"),
        ({"vacancies": 5}, "fraction"),
        ({"seed": -1}, "seed"),
        ({"glass": "glass.xyz"}, "must be Atoms"),
        ({"glass": Atoms("Si")}, "no atoms in a periodic cell"),
        ({"glass": bulk("Si", a=0.543)}, "overlap"),
        ({"glass": Atoms("O2", [(0, 0, 0), (5, 0, 0)], cell=[5, 5, 5])}, "overlap"),
    ],
)
def test_an_impossible_needle_is_refused_with_its_cause(arguments, cause):
    with pytest.raises(InputError, match=f"^needle: .*{cause}"):
        needle(**arguments)
