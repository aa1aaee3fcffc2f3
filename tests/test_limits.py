"""What is beyond a stated limit, or impossible, is refused at once."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms

import pcaet
from pcaet.runtime.limits import MOST

PROJECTIONS = "--contrast projection --pixel-size 0.5"


def series(tilts, frames=1, pixel_size=0.5):
    images = np.ones((tilts, frames, 2, 2))
    return pcaet.TiltSeries(images, np.arange(tilts), None, pixel_size, contrast="projection")


def test_the_manual_states_each_limit():
    text = (Path(__file__).parents[1] / "docs/scaling.md").read_text("utf-8")
    assert all(f"| {things} | {most:,} |" in text for things, most in MOST.items())


def test_a_series_may_reach_the_limits_and_not_pass_them():
    assert series(4000, 5).images.shape[:2] == (4000, 5)
    with pytest.raises(pcaet.InputError, match="limit of 4,000 tilts"):
        series(4001)
    with pytest.raises(pcaet.InputError, match="limit of 20,000 images"):
        series(4000, 6)


@pytest.mark.parametrize("size", [1e300, 1e-300])
def test_an_impossible_pixel_is_refused(size):
    with pytest.raises(pcaet.InputError, match="is impossible"):
        series(2, pixel_size=size)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"import few.npy --tilt-angles long.tlt {PROJECTIONS}", "1,000,000 lines"),
        (f"import many.npy --tilt-angles long.tlt {PROJECTIONS}", "20,000 images"),
        ("simulate needle --diameter 2000", "10,000,000 atoms"),
        ("plan needle --tilts 4001", "4000"),
        ("simulate nm.xyz", "in nm"),
    ],
)
def test_a_command_names_the_limit(command, line, cause):
    Path("long.tlt").write_text("1\n" * 1_000_001)
    np.save("few.npy", np.ones((3, 2, 2)))
    np.save("many.npy", np.ones((20_001, 2, 2), "u1"))
    pcaet.save_atoms("nm.xyz", Atoms("Si2", [(0, 0, 0), (0, 0, 0.235)]))
    assert cause in command(line, status=2).err
