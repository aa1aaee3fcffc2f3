"""Whether the images show atoms with the sign that their defoci imply.

Without spherical aberration, the Thon rings of underfocus and overfocus are the same. But atoms are
peaks on a smooth ground, so the phase that is retrieved with the right sign is skewed upward.
"""

import numpy as np

from ..physics.series import TiltSeries
from ..physics.spectra import SIGNIFICANT
from .periodograms import SAMPLED, plane_of, transforms

# The fewest images whose scatter gives a standard error.
_FEWEST = 6
# A thick film's skewness is near zero, with either sign. A particle's is 0.1 to 0.4.
_LEAST_SKEWNESS = 0.05


def is_inverted(series: TiltSeries, highest: float) -> bool:
    """Whether the phase, from frequencies up to `highest` in 1/Å, is clearly skewed downward."""
    plane = plane_of(series)
    skews = []
    for tilt in range(0, len(series.images), -(-series.defocus.size // SAMPLED)):
        transfer = plane.phase_transfer(series.microscope, series.defocus[tilt]) * (
            plane.q <= highest
        )
        phases = plane.correlation(transforms(series, tilt)[0] * transfer)
        skews += [np.mean((phase / phase.std()) ** 3) for phase in phases if phase.any()]
    if len(skews) < _FEWEST:
        return False
    error = np.std(skews, ddof=1) / len(skews) ** 0.5
    return bool(np.mean(skews) < -max(_LEAST_SKEWNESS, SIGNIFICANT * error))
