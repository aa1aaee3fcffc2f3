"""A fit that began far from the truth ends in a local optimum. It then starts again from there.

What it has learnt from false sites is forgotten, and every strength is free again.
"""

from dataclasses import replace

import numpy as np

from ..physics.series import PROJECTION
from ..runtime.arrays import Floats
from ..tracing.species import identify
from ..tracing.threshold import half_typical
from .blocks.profile import Profile
from .blocks.sites import Sites
from .blocks.views import ViewCorrections
from .decisions import Posterior
from .estimate import Block, Estimate
from .misalignment import slips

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
        if (moves := slips(posterior)) is not None:
            views = ViewCorrections.of(at)
            mended.append(replace(views, values=views.values + moves))
    else:
        sites, scale = _brighter_sites(at)
    if not (mended or len(sites) < _FEW_REMAIN * given or is_disguised(at)):
        return None
    if not trusted:
        mended.append(Profile.of(at).scaled(scale))
    return at.afresh().including(Sites(sites, np.ones(len(sites), bool)), *mended)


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


def _brighter_sites(at: Estimate) -> tuple[Floats, float]:
    """The sites of projections that are surely atoms, and the brightness of the top level.

    Too few sites do no harm, as the fit adds fainter ones. Too many give each a brighter name.
    """
    species, brightness = at.scene.species, at.coefficients.terms[:, 0]
    kept = brightness > half_typical(brightness)
    positions, own = at.scene.positions[kept], ~species.of_substrate
    means = identify(brightness[kept], species.numbers[own], PROJECTION, positions).means
    levels = species.contrasts / species.contrasts[-1]
    scale = float(np.exp(np.mean(np.log(means / levels[1:][own]))))
    strengths = np.interp(brightness[kept] / scale, levels, species.levels)
    return np.column_stack([positions, strengths]), scale
