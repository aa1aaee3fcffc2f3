"""The imaging modes, by the name that a series gives as its ``contrast``."""

from ..physics.reconstruction import Reconstruction
from ..physics.series import PHASE, PROJECTION, TiltSeries
from .hrtem import Hrtem
from .imaging import Imaging
from .probe import Probe
from .projection import Projection
from .views import Views

MODES: dict[str, type[Imaging]] = {PHASE: Hrtem, PROJECTION: Projection}
#: The modes in which atoms are imaged.
ATOM_MODES: dict[str, type[Imaging]] = MODES | {PROJECTION: Probe}


def mode_of(series: TiltSeries | Views) -> type[Imaging]:
    """The mode in which a series was taken."""
    return MODES[series.contrast]


def mode_of_result(result: Reconstruction) -> type[Imaging]:
    """The mode of the series from which a result was made."""
    return MODES.get(str(result.settings.get("contrast")), Hrtem)
