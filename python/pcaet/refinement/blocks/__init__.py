"""The unknowns of a refinement. Each kind is one `Block` in one file, and is listed here."""

from ..estimate import Block, Estimate
from ..start import Start
from .absorption import Absorption
from .brightness import Brightness
from .envelope import Envelope
from .exposures import Exposures
from .profile import Profile
from .sites import Sites
from .variation import Variation
from .views import ViewCorrections
from .widths import ThermalWidths

# They start in this order. Those that change the views come before any that uses the likelihood.
_ORDER = (
    ViewCorrections,
    Exposures,
    Envelope,
    ThermalWidths,
    Absorption,
    Profile,
    Brightness,
    Sites,
    Variation,
)
KINDS: dict[str, type[Block]] = {kind.__name__: kind for kind in _ORDER}


def first_estimate(start: Start) -> Estimate:
    """The blocks that are fitted, at their first values."""
    declared = start.scene
    blocks = {}
    for name, kind in KINDS.items():
        if kind.WITH_SCALE in (None, declared.has_scale) and (block := kind.first(start)):
            blocks[name] = block
            start.scene = block.apply(start.scene)
    return Estimate(start.likelihood, declared, blocks)
