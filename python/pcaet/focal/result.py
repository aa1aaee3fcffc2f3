"""What `exit_wave` returns, and whether its waves can be trusted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..physics.alignment import Alignment, listed
from ..runtime import checks
from ..runtime.arrays import Flags, Floats

# A wave that misses more than this part of the contrast does not explain the images. A measured
# series leaves about a sixth, as its specimen changes, and a misaligned one more than half.
_MOST_UNEXPLAINED = 0.25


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
    seen: Flags, unmatched: Flags, unexplained: Floats, settled: Flags, sign: str | None
) -> dict[str | None, Flags]:
    """The tilts that fail in each way, by its cause and cure. The likeliest causes come first.

    The arrays hold each tilt's `Fit`, and `sign` says why the sign of the defoci is wrong.
    """
    check = "check the alignment, the defoci and their order, the pixel size and the energy"
    # The few images that are left may fit well just because they are few.
    lost = 2 * unmatched.sum(axis=1) >= seen.sum(axis=1)
    if (left_out := unmatched & ~lost[:, None]).any():
        checks.warn(
            "some images match no other and were left out, by (tilt, defocus) from 0: "
            f"{listed(left_out)}; look at them, and check their defoci"
        )
    wrong = unexplained > _MOST_UNEXPLAINED
    return {
        f"half or more of the images of tilt {listed(lost)} match no other; {check}": lost,
        f"the wave of tilt {listed(wrong)} does not explain the images, as it misses up to "
        f"{unexplained.max():.0%} of their contrast; {check}": wrong,
        sign: np.full_like(settled, bool(sign)),
        f"the fit of tilt {listed(~settled)} was still improving at its end; {check}": ~settled,
    }
