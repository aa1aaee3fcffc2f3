"""How long the solver waits for a series, and the order in which it takes the tilts."""

import math

import numpy as np

from ..models.views import Views
from ..models.voxel_grid import VoxelGrid
from ..physics.geometry import PITCH, TILT
from ..runtime.arrays import Floats

_MOST_PATIENCE = 30


def _directions(views: Views) -> Floats:
    """An angle from 0 to 180 degrees for each view, by which near views are told from far ones."""
    return (views.angles[:, TILT] + views.angles[:, PITCH]) % 180


def gaps(views: Views) -> Floats:
    """The degrees between neighbouring directions, which sum to 180."""
    angles = np.unique(_directions(views))
    return np.diff(angles, append=angles[0] + 180)


def patience(grid: VoxelGrid) -> int:
    """The iterations before which a level cost does not mean convergence.

    Between sparse tilts and in a missing wedge, only the regulariser and positivity fill in the
    volume, and the cost hardly shows their progress.
    """
    between = gaps(grid.views)
    covered = np.minimum(between, 2 * np.median(between)).sum() / 180
    return min(round(grid.depth / len(between) / covered), _MOST_PATIENCE)


def tilt_order(views: Views, seed: int) -> list[int]:
    """The tilts in golden-ratio order from a random start, so that each is far from the last.

    Every pass takes the same order, which makes the costs of passes comparable.
    """
    start = np.random.default_rng(seed).random()
    turns = (start + np.arange(len(views.angles)) * (3 - math.sqrt(5)) / 2) % 1
    ranked = np.argsort(_directions(views), kind="stable")
    return [int(tilt) for tilt in ranked[np.argsort(np.argsort(turns))]]
