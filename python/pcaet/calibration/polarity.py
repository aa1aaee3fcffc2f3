"""Whether the images show atoms with the sign that their defoci imply.

Without spherical aberration, the Thon rings of underfocus and overfocus are the same. But atoms are
peaks on a smooth ground, so the phase that is retrieved with the right sign is skewed upward.
"""

import numpy as np

from ..physics.counts import SAMPLED_TILTS
from ..physics.series import TiltSeries
from ..physics.spectra import SIGNIFICANT
from .periodograms import SAMPLED, Periodograms, bragg_peaks, plane_of, transforms

# The skewness, of either sign, that chance and the contrast of second order give to all the images
# of one view. A particle's own is 0.1 to 0.8.
_SKEWNESS_ERROR = 0.05


def is_inverted(series: TiltSeries, measured: Periodograms) -> bool:
    """Whether the phase, within the `measured` band, is clearly skewed downward.

    A lattice counts only if it is seen from many sides. In one view its holes may stand out, as
    graphene's do.
    """
    plane = plane_of(series)
    rings = plane.rings(min(plane.shape) // 2)
    many = len(series.images) >= SAMPLED_TILTS
    tilts = np.flatnonzero(many | ~measured.crystalline)[:: -(-series.defocus.size // SAMPLED)]
    transfer, skews = plane.phase_transfer(series.microscope), []
    for tilt in tilts:
        spectra = transforms(series, tilt)[0]
        for spectrum in [] if many else spectra:
            spectrum[bragg_peaks(abs(spectrum) ** 2, rings)] = 0
        phases = plane.correlation(
            spectra * transfer(series.defocus[tilt]) * (plane.q <= measured.q[-1])
        )
        skews += [np.mean((phase / phase.std()) ** 3) for phase in phases if phase.any()]
    if len(skews) < 2:
        return False
    variance = np.var(skews, ddof=1) / len(skews) + _SKEWNESS_ERROR**2 / len(tilts)
    return bool(np.mean(skews) < -SIGNIFICANT * np.sqrt(variance))
