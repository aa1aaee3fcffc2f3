"""Species of about one brightness, in projections.

Their common brightness was fitted before they were told apart, so it is off by up to their gap.
"""

import numpy as np

from .belief import mixture
from .blocks.brightness import Brightness
from .decisions import Posterior
from .estimate import Estimate

# Trial corrections, in units of that gap.
_TRIALS = np.arange(-10, 11) / 10


def recentred(posterior: Posterior) -> Estimate | None:
    """With the brightness at which each level's sites are the likeliest mixture, if that is new."""
    at = posterior.at
    scene, levels = at.scene, at.scene.species.levels
    if scene.brightness is None:
        return None
    # One step of Newton's method gives each site's own brightness. The top species has 1.
    curvatures = at.visibility * posterior.information.of_change(at.coefficients.species[-1])
    shown = at.coefficients.terms[:, 0] - at.by_term[:, 0] / curvatures
    brightness = scene.brightness.copy()
    for level in np.unique(levels[scene.states[scene.states > 0]]):
        members = (levels[1:] == level) & ~scene.species.of_substrate
        if members.sum() < 2:
            continue
        sites, kinds = levels[scene.states] == level, brightness[members]
        trials = kinds * (kinds[-1] / kinds[0]) ** _TRIALS[:, None]
        misses = shown[sites, None] - trials[:, None]
        fits = -(curvatures / posterior.dispersions)[sites, None] * misses**2 / 2
        evidence = [mixture(fit, np.full(len(kinds), 0.5))[1] for fit in fits]
        brightness[members] = trials[np.argmax(evidence - _TRIALS**2)]
    if (brightness == scene.brightness).all():
        return None
    return at.including(*Brightness.absolute(at, brightness))
