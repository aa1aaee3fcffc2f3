import json

import numpy as np
import pytest
from ase import Atoms

from pcaet.runtime.checks import InputError
from pcaet.scoring.score import compare, match


def on_x(symbols, xs):
    return Atoms(symbols, [(x, 0, 0) for x in xs])


def test_score_has_the_defined_figures():
    truth = on_x("Si2O2", [0, 5, 10, 15])
    atoms = Atoms("SiO4", [(0.1, 0, 0), (5, 0.3, 0), (10, 0, 0.2), (16.1, 0, 0), (30, 0, 0)])
    score = compare(atoms, truth)
    assert (score.matched, score.atoms, score.true_atoms) == (3, 5, 4)
    assert (score.position_error, score.found, score.false) == pytest.approx((20, 75, 50))
    assert score.species == pytest.approx(200 / 3)
    assert score.axis_rms == pytest.approx(np.array([10, 30, 20]) / np.sqrt(3))
    assert "20.00 pm" in str(score)
    assert compare(atoms, truth, radius=1.2).found == 100


def test_match_equals_taking_the_closest_pair_again_and_again():
    rng = np.random.default_rng(0)
    found, true = rng.uniform(0, 4, (80, 3)), rng.uniform(0, 4, (70, 3))
    distances = np.linalg.norm(found[:, None] - true, axis=2)
    expected = []
    while distances.min() <= 1:
        i, j = np.unravel_index(distances.argmin(), distances.shape)
        expected.append((i, j))
        distances[i] = distances[:, j] = np.inf
    assert list(zip(*match(found, true, 1.0), strict=True)) == expected


def test_a_large_specimen_matches_itself_exactly():
    positions = np.random.default_rng(0).uniform(0, 120, (100_000, 3))
    atoms = Atoms(np.full(len(positions), 14), positions)
    score = compare(atoms, atoms)
    assert (score.position_error, score.found, score.false, score.species) == (0, 100, 0, 100)


@pytest.mark.parametrize(("atoms", "truth"), [(0, 0), (0, 1), (1, 0)])
def test_undefined_figures_are_null_in_json(atoms, truth):
    score = compare(on_x("O", [0])[:atoms], on_x("O", [0])[:truth])
    figures = json.loads(json.dumps(score.as_dict(), allow_nan=False))
    assert figures["position_error"] is None
    assert figures["axis_rms"] == [None] * 3
    assert figures["found"] == (0 if truth else None)
    assert "nan" not in str(score)


def test_bad_arguments_are_named():
    atoms = on_x("O", [0])
    with pytest.raises(InputError, match="compare: truth must be Atoms"):
        compare(atoms, "truth.xyz")
    with pytest.raises(InputError, match="compare: atom 1 of atoms has a NaN"):
        compare(on_x("O", [np.nan]), atoms)
    with pytest.raises(InputError, match="compare: radius"):
        compare(atoms, atoms, radius=0)
