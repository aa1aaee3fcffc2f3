"""Whether fitted atoms show the views to be off: slightly, or by whole steps of a lattice."""

import numpy as np

from ..alignment.matching import LATTICE_STEP, first_corrections
from ..alignment.unknowns import EVERYTHING, Unknowns
from ..models.modes import mode_of
from ..runtime.arrays import Floats
from .blocks.views import ViewCorrections
from .decisions import Posterior

# The dispersion of the sites, over that of the images, at which the tilts clearly disagree.
_DISAGREEMENT = 1.5


def views_are_off(posterior: Posterior) -> bool:
    """Whether Newton's step on the views would gain more than noise and a rough model explain.

    It is Rao's score test. By chance χ² falls by 1 for each unknown. The views are off if it falls
    by twice that, and by as much again as noise moves the atoms, which is 1 for each coordinate.
    """
    at = posterior.at
    views, scale = at.scene.views, at.likelihood.scale
    found, mode = at.sums.by_view, mode_of(views)
    unknowns = Unknowns(views, EVERYTHING if mode.has_lens else mode.alignable)
    gradient = scale * unknowns.gradient(found, views)
    step = unknowns.newton(found, views, scale)(gradient)
    fall = gradient @ step / np.median(posterior.dispersion.of_positions())
    return bool(fall > 2 * np.count_nonzero(step) + at.scene.positions.size)


def slips(posterior: Posterior) -> Floats | None:
    """Corrections that put back the images that have slipped, if the tilts disagree and any has.

    Traced atoms include the false ones that such images make. Fitted atoms have lost most of them.
    """
    at = posterior.at
    agreed = np.median(posterior.dispersions) < _DISAGREEMENT * at.dispersion
    if agreed or not ViewCorrections.frees(at, "shift"):
        return None
    predicted = [images.copy() for _, images in at.images()]
    # The atoms were fitted to where the images are, so any better place is significant.
    series, unknowns = at.likelihood.series, Unknowns(at.scene.views)
    found = first_corrections(series, unknowns, lambda _: predicted.__getitem__, agreement=1)
    return found if np.abs(found).max() > LATTICE_STEP else None
