"""A fit that began far from the truth ends in a local optimum. It then starts again from there.

What it has learnt from false sites is forgotten, and so are species that are in doubt.
"""

from dataclasses import replace

import numpy as np

from ..physics.series import PROJECTION
from ..runtime.arrays import Floats
from ..tracing.species import identify
from ..tracing.threshold import half_typical
from .blocks.brightness import Brightness
from .blocks.sites import Sites
from .blocks.views import ViewCorrections
from .decisions import Posterior
from .estimate import Block, Estimate
from .misalignment import slips
from .species import ALIKE

# So many false sites spoil the atoms' shapes: only this part of the first ones remains.
_FEW_REMAIN = 2 / 3
_MOST_VIBRATION = 0.17  # Å rms, which few atoms reach in a solid


def restarted(at: Estimate, posterior: Posterior, given: int, trusted: bool) -> Estimate | None:
    """A new start for a fit that began with `given` sites, if it needs one.

    `posterior` is from before the last decisions, and `trusted` is as in `rounds.Progress`.
    """
    scene = at.scene
    if not len(scene.positions):
        return None
    mended: list[Block] = []
    if trusted:
        sites = np.column_stack([scene.positions, scene.species.levels[scene.states]])
        moves = slips(posterior)
        if stuck := moves is not None:
            views = ViewCorrections.of(at)
            mended = [replace(views, values=views.values + moves)]
    else:
        sites, brightness = _named_again(at)
        mended = Brightness.absolute(at, brightness)
        stuck = np.ptp(np.log(brightness) - Brightness.of(at).values) > 2 * np.log(ALIKE)
    disguised = is_disguised(at)
    if disguised or not trusted:
        mended.append(Sites(sites, np.ones(len(sites), bool)))
    again = stuck or disguised or len(sites) < _FEW_REMAIN * given
    return at.afresh().including(*mended) if again else None


def is_disguised(at: Estimate) -> bool:
    """Whether a species stands in for lighter atoms.

    It is then wider than another by more than vibration explains, as a blur is shared. Or most of
    its atoms are only partly there.
    """
    scene = at.scene
    own = (scene.states > 0) & ~scene.species.of_substrate[scene.states - 1]
    if not (own.any() and scene.has_scale):
        return False
    widths = np.broadcast_to(scene.widths, scene.species.numbers.shape)[scene.states[own] - 1]
    return bool(np.ptp(widths**2) > _MOST_VIBRATION**2 or np.median(scene.weights[own].sum(1)) < 1)


def _named_again(at: Estimate) -> tuple[Floats, Floats]:
    """The brighter sites of projections, and each species' brightness as they show it.

    Too few sites do no harm, as the fit adds fainter ones. Too many give each a brighter name.
    """
    species, shown = at.scene.species, at.coefficients.terms[:, 0]
    kept = shown > half_typical(shown)
    positions, own = at.scene.positions[kept], ~species.of_substrate
    shares, means, _ = identify(shown[kept], species.numbers[own], PROJECTION, positions)
    # A rare species, or a film's, keeps its ratio to the nearest of the common ones.
    common, expected = shares > shares.max() / 10, species.contrasts[1:]
    factors = np.interp(expected, expected[own][common], (means / expected[own])[common])
    brightness = np.sort(expected * factors)
    strengths = np.interp(shown[kept], np.append(0, brightness), species.levels)
    return np.column_stack([positions, strengths]), brightness
