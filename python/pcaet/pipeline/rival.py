"""Whether the brightest atoms of projections could as well be another of the named elements."""

import numpy as np

from ..physics.scattering import Z_EXPONENT
from ..runtime.arrays import Floats, Indices
from ..tracing.species import radius

# The distances between a solid's nearest atoms, over twice their radius.
_SPACINGS = (0.9, 1.1)


def rival(named: Indices, brightness: Floats, numbers: Indices, positions: Floats) -> int | None:
    """A lighter element that is `named` but has no atoms, and would suit the brightest ones.

    Projections have no absolute scale. So the evidence is the fitted `brightness` against that of
    the next species, or if there is none, the spacing of the atoms.
    """
    from scipy.spatial import KDTree

    *others, top = np.flatnonzero(np.isin(named, numbers))
    spacing = np.median(KDTree(positions).query(positions, 2)[0][:, 1])
    for other in named[max(others, default=-1) + 1 : top].tolist():
        if others:
            ratio = brightness[top] / brightness[others[-1]]
            shown = named[others[-1]] * ratio ** (1 / Z_EXPONENT)
            if shown**2 < other * named[top]:
                return int(other)
        elif _SPACINGS[0] < spacing / (2 * radius(other)) < _SPACINGS[1]:
            return int(other)
    return None
