"""What `exit_wave` returns, and whether its waves can be trusted."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..physics.alignment import Alignment, warn_of, warn_of_flagged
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
        ``[tilt]``: whether the fit came to rest at a wave that explains the images.
    """

    wave: NDArray[np.complex64]
    pixel_size: float
    energy: float
    gain: float
    alignment: Alignment | None
    unexplained: Floats
    converged: Flags


def judge(
    alignment: Alignment | None, unmatched: Flags, unexplained: Floats, settled: Flags
) -> Flags:
    """``[tilt]``: whether each fit converged. Warns of what did not, with the likely cause."""
    check = "check the defoci and their order, the pixel size and the energy"
    cure = f"if they drift or their focus is off, give {checks.option('align')}"
    lost = np.zeros_like(settled)
    if alignment:
        cure = check
        # The few images that are left may fit well just because they are few.
        lost = 2 * unmatched.sum(axis=1) >= np.count_nonzero(alignment.misfit, axis=1)
        warn_of(lost, f"half or more of the images of tilt {{}} match no other; {check}")
        warn_of(
            unmatched & ~lost[:, None],
            "some images match no other and were left out, by (tilt, defocus) from 0: {}; look at "
            "them, and check their defoci",
        )
        warn_of_flagged(alignment)
    wrong = ~lost & (unexplained > _MOST_UNEXPLAINED)
    warn_of(
        wrong,
        "the wave of tilt {} does not explain the images, as it misses up to "
        f"{unexplained.max(where=wrong, initial=0):.0%} of their contrast; {cure}",
    )
    trusted = ~lost & ~wrong
    warn_of(trusted & ~settled, f"the fit of tilt {{}} was still improving at its end; {check}")
    return trusted & settled
