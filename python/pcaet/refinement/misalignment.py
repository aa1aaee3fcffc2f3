"""Whether fitted atoms show the views to be off, by Rao's score test."""

import numpy as np

from ..alignment.unknowns import EVERYTHING, Unknowns
from ..models.modes import mode_of
from .decisions import Posterior


def views_are_off(posterior: Posterior) -> bool:
    """Whether Newton's step on the views would gain more than noise and a rough model explain.

    By chance χ² falls by 1 for each unknown. The views are off if it falls by twice that, and by
    as much again as noise moves the atoms, which is 1 for each coordinate.
    """
    at = posterior.at
    views, scale = at.scene.views, at.likelihood.scale
    found, mode = at.sums.by_view, mode_of(views)
    unknowns = Unknowns(views, EVERYTHING if mode.has_lens else mode.alignable)
    gradient = scale * unknowns.gradient(found, views)
    step = unknowns.newton(found, views, scale)(gradient)
    fall = gradient @ step / np.median(posterior.dispersion.of_positions())
    return bool(fall > 2 * np.count_nonzero(step) + at.scene.positions.size)
