"""The step and the regularisation weight that a series calls for."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from .. import optics
from ..models.voxels import VoxelModel
from ..series import TiltSeries

#: Each regulariser's weight, in standard deviations of the noise that one pass adds to a voxel.
#: More clears the vacuum better, and shrinks the light atoms.
STRENGTHS = {"tv": 0.45, "lasso": 0.5, "positivity": 0.0}

# A quieter pixel than this many electrons gains nothing: the voxel model's own error takes over.
_MOST_ELECTRONS = 500.0
_MOST_PATIENCE = 30


def _contrast(series: TiltSeries, depth: float) -> NDArray[np.float64]:
    """The summed weak-phase contrast of a typical tilt, at the detector's frequencies."""
    q = np.linspace(-0.5, 0.5, 97) / series.pixel_size
    heights = np.array([-0.25, 0, 0.25]) * depth * series.pixel_size
    defoci = np.add.outer(np.median(series.defocus, axis=0), heights).ravel()
    each = [optics.phase_contrast(series.microscope, q[:, None], q[None, :], df) for df in defoci]
    return np.asarray(np.sum(each, axis=0) / len(heights))


def default_step(series: TiltSeries, model: VoxelModel, batch: int) -> float:
    """The step in V² on the gradient of one tilt's loss.

    The curvature of that loss is at most ``2 scale² × depth × contrast``, and all the tilts of a
    batch share the frequencies along the axis. Under momentum, steps are stable up to 4/3 of its
    reciprocal.
    """
    # Near focus the weak-phase contrast vanishes, but the curvature of the full model does not.
    contrast = max(_contrast(series, model.depth).max(), 0.25 * series.defocus.shape[1])
    return float(4 / 3 / (2 * model.scale**2 * model.depth * contrast * batch))


def default_weight(
    series: TiltSeries, model: VoxelModel, electrons: float, step: float, regularizer: str
) -> float:
    """The weight in V of the proximal step that follows a pass at `step`."""
    amplitude_variance = 0.25 / min(electrons, _MOST_ELECTRONS)
    passed = _contrast(series, model.depth).mean() * len(series.tilt_angles)
    noise = step * 2 * model.scale * math.sqrt(amplitude_variance * passed)
    return STRENGTHS[regularizer] * noise


def patience(series: TiltSeries, model: VoxelModel) -> int:
    """The iterations before which a level cost does not mean convergence.

    Between sparse tilts and in a missing wedge, only the regulariser and positivity fill in the
    volume, and the cost hardly shows their progress.
    """
    angles = np.unique(model.tilt_angles % 180)
    gaps = np.diff(angles, append=angles[0] + 180)
    covered = np.minimum(gaps, 2 * np.median(gaps)).sum() / 180
    return min(round(model.depth / len(angles) / covered), _MOST_PATIENCE)


def tilt_order(tilt_angles: NDArray[np.float64], seed: int) -> NDArray[np.intp]:
    """The tilts in golden-ratio order from a random start, so that each is far from the last.

    Every pass takes the same order, which makes the costs of passes comparable.
    """
    start = np.random.default_rng(seed).random()
    turns = (start + np.arange(len(tilt_angles)) * (3 - math.sqrt(5)) / 2) % 1
    return np.argsort(tilt_angles % 180, kind="stable")[np.argsort(np.argsort(turns))]
