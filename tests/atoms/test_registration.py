import json

import numpy as np
import pytest
from ase import Atoms
from click.testing import CliRunner
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from pcaet import compare, save_atoms
from pcaet.cli.compare import compare as command


def glass(count, rng):
    points = rng.uniform(-0.5, 0.5, (2 * count, 3)) * (18 * count) ** (1 / 3) * [0.7, 2, 0.7]
    close = KDTree(points).query_pairs(1.5, output_type="ndarray")
    return np.delete(points, close[:, 1], axis=0)[:count]


def crystal(count, rng):
    cells = np.indices((40, 40, 40)).reshape(3, -1).T - 20
    points = cells[cells.sum(axis=1) % 2 == 0] * 2.04 + rng.uniform(-1, 1, 3)
    return points[np.argsort(np.linalg.norm(points * [1, 0.7, 1.1], axis=1))[:count]]


def carbon(points):
    return Atoms(np.full(len(points), 6), points)


def spoiled(truth, rng):
    """A tenth missing, a tenth false, 5 pm of noise on each axis, then 5° and 15 Å away."""
    tenth = len(truth) // 10
    real = rng.permutation(truth)[tenth:]
    false = rng.uniform(truth.min(axis=0), truth.max(axis=0), (tenth, 3))
    points = np.vstack([real + rng.normal(0, 0.05, real.shape), false])
    turn, shift = (size * v / np.linalg.norm(v) for size in (5, 15) for v in [rng.normal(size=3)])
    return Rotation.from_rotvec(turn, degrees=True).inv().apply(points - shift), turn, shift


@pytest.mark.parametrize("count", [12, 200, 3000])
@pytest.mark.parametrize("specimen", [glass, crystal])
def test_registration_finds_the_motion_despite_missing_and_false_atoms(specimen, count):
    rng = np.random.default_rng(count)
    truth = specimen(count, rng)
    points, turn, shift = spoiled(truth, rng)
    score = compare(carbon(points), carbon(truth), register=True)
    assert score.found >= 90
    assert score.position_error < 10
    assert score.rotation == pytest.approx(turn, abs=5 / np.sqrt(count))
    assert score.translation == pytest.approx(shift, abs=1.5 / np.sqrt(count))


def test_a_mirror_image_is_not_registered():
    truth = glass(300, np.random.default_rng(0))
    assert compare(carbon(truth * [1, 1, -1]), carbon(truth), register=True).found < 50


def test_part_of_a_crystal_that_is_in_place_stays_there():
    truth = crystal(400, np.random.default_rng(0))
    score = compare(carbon(truth[:150][truth[:150, 1] > 0]), carbon(truth), register=True)
    assert score.rotation + score.translation == pytest.approx([0] * 6, abs=1e-6)


@pytest.mark.parametrize(("found", "true"), [(0, 0), (0, 3), (3, 0), (1, 1), (2, 2), (3, 3)])
def test_tiny_sets_are_shifted_and_not_turned(found, true):
    row = np.outer([0, 2, 5], [0.6, 0.8, 0])
    score = compare(carbon(row[:found] + 40), carbon(row[:true]), register=True)
    assert score.matched == min(found, true)
    assert score.rotation == pytest.approx([0, 0, 0], abs=1e-2)
    json.dumps(score.as_dict(), allow_nan=False)


def test_the_motion_is_printed_only_when_asked_for(tmp_path):
    truth = glass(30, np.random.default_rng(0))
    paths = [str(tmp_path / name) for name in ("found.xyz", "true.xyz")]
    save_atoms(paths[0], carbon(truth - np.array([3, 0, 4])))
    save_atoms(paths[1], carbon(truth))

    def printed(*options):
        return CliRunner().invoke(command, [*paths, *options]).output

    assert "5.000 Å (x 3.000, y 0.000, z 4.000)" in printed("--register")
    assert len(printed().splitlines()) == 4
    plain, registered = (json.loads(printed("--json", *more)) for more in ([], ["--register"]))
    assert registered.keys() - plain.keys() == {"rotation", "translation"}
    assert registered["found"] == 100
