"""What `exit_wave` returns, and whether its waves can be trusted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..calibration.lens import LensCalibration
from ..models.views import Views
from ..physics.alignment import Alignment, listed, warn_of_flagged
from ..runtime import checks
from ..runtime.arrays import Flags, Floats

# A wave that misses more than this part of the contrast does not explain the images. A measured
# series leaves about a sixth, as its specimen changes, and a misaligned one more than half.
_MOST_UNEXPLAINED = 0.25
# In Å²: λ times the error of focus that turns χ by 90° at a spacing of 1.7 Å. 76 Å at 300 keV.
_FOCUS_ERROR = 1.5


@dataclass(frozen=True, eq=False)
class ExitWave:
    """The complex wave of each tilt.

    Attributes
    ----------
    wave
        ``[tilt, y, x]``, before the lens: at zero defocus and zero shift, with vacuum = 1.
    pixel_size, energy
        The series', in Å and eV.
    gain
        The images' counts for each electron.
    alignment
        How the images were really taken, or None if that was not fitted.
    unexplained
        ``[tilt]``: the part of the contrast's power, noise apart, that the wave misses.
    converged
        ``[tilt]``: whether the fit came to rest at a wave that is to be trusted.
    cause
        The likeliest reason why one is not, or None.
    """

    wave: NDArray[np.complex64]
    pixel_size: float
    energy: float
    gain: float
    alignment: Alignment | None
    unexplained: Floats
    converged: Flags
    cause: str | None

    def __repr__(self) -> str:
        return (
            f"<ExitWave: {' × '.join(map(str, self.wave.shape))} pixels of {self.pixel_size:g} Å, "
            f"{self.converged.sum()} of {len(self.wave)} tilts converged>"
        )


def faults(
    alignment: Alignment | None,
    unmatched: Flags,
    unexplained: Floats,
    settled: Flags,
    lens: LensCalibration,
    views: Views,
) -> dict[str | None, Flags]:
    """The tilts that fail in each way, by its cause and cure. The likeliest causes come first.

    The fit has started from the `views`, and `lens` is what the Thon rings show.
    """
    check = cure = "check the defoci and their order, the pixel size and the energy"
    lost = np.zeros_like(settled)
    if alignment:
        # The few images that are left may fit well just because they are few.
        lost = 2 * unmatched.sum(axis=1) >= np.count_nonzero(alignment.misfit, axis=1)
        if (left_out := unmatched & ~lost[:, None]).any():
            checks.warn(
                "some images match no other and were left out, by (tilt, defocus) from 0: "
                f"{listed(left_out)}; look at them, and check their defoci"
            )
        warn_of_flagged(alignment)
    else:
        cure = f"if they drift or their focus is off, give {checks.option('align')}"
    wrong = unexplained > _MOST_UNEXPLAINED
    # The wave makes up for an error that all the defoci share, and lies in another plane.
    offsets = np.median(abs(lens.series.defocus - views.defocus), axis=1)
    moved = offsets * views.microscope.wavelength > _FOCUS_ERROR
    return {
        f"half or more of the images of tilt {listed(lost)} match no other; {check}": lost,
        f"the wave of tilt {listed(wrong)} does not explain the images, as it misses up to "
        f"{unexplained.max():.0%} of their contrast; {cure}": wrong,
        lens.fault: np.full_like(settled, bool(lens.fault)),
        f"the Thon rings of tilt {listed(moved)} show defoci up to {offsets.max():.0f} Å from the "
        f"stated ones; correct those, or give {checks.option('align')}": moved,
        f"the fit of tilt {listed(~settled)} was still improving at its end; {check}": ~settled,
    }
