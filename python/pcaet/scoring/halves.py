"""How well the results from two independent halves of a series agree.

See "Validation" in docs/method.md.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..physics.spectra import Plane
from ..runtime.arrays import Floats, Images
from .score import PM_PER_ANGSTROM, match, quotient

if TYPE_CHECKING:
    from ase import Atoms

#: Where the halves correlate by this, the whole correlates with the truth by 1/2 (Rosenthal and
#: Henderson, 2003).
THRESHOLD = 0.143
_MOST_SHELLS = 64
# Fewer pairs give the position error to worse than a tenth.
_LEAST_PAIRS = 20


def shell_correlation(
    first: Images, second: Images, voxel_size: float, threads: int
) -> dict[str, Any]:
    """The Fourier shell correlation up to the Nyquist frequency, and the resolution in Å.

    It is taken over the middle that both volumes have, as a slab is as wide as its tilts see.
    """
    from scipy import fft

    common = np.minimum(first.shape, second.shape)
    first, second = (
        volume[tuple(map(slice, (volume.shape - common) // 2, (volume.shape + common) // 2))]
        for volume in (first, second)
    )
    shells = int(np.clip(min(first.shape) // 2, 1, _MOST_SHELLS))
    a, b = (fft.rfftn(volume, workers=threads) for volume in (first, second))
    across = Plane(first.shape[1:]).q
    sums = np.zeros((3, 2 * shells + 1))
    for plane, q in enumerate(np.fft.fftfreq(len(first))):
        rings = np.rint(2 * shells * np.hypot(q, across)).astype(np.intp).ravel()
        products = a[plane] * b[plane].conj(), np.abs(a[plane]) ** 2, np.abs(b[plane]) ** 2
        sums += [np.bincount(rings, p.real.ravel(), sums.shape[1]) for p in products]
    cross, power, other = sums[:, 1 : shells + 1]
    correlation = cross / np.maximum(np.sqrt(power * other), 1e-300)
    frequencies = np.arange(1, shells + 1) / (2 * shells * voxel_size)
    # The last crossing counts: a solid has little power at low frequencies, or between Bragg peaks.
    above = np.flatnonzero(correlation >= THRESHOLD)
    resolution = None
    if len(above):
        ends = [min(above[-1] + 1, shells - 1), above[-1]]
        resolution = float(1 / np.interp(THRESHOLD, correlation[ends], frequencies[ends]))
    return {
        "resolution": resolution,
        "resolution_is_nyquist": bool(correlation[-1] >= THRESHOLD),
        "fsc": {
            "frequency": frequencies.round(5).tolist(),
            "correlation": correlation.round(4).tolist(),
        },
    }


def agreement(whole: Atoms, first: Atoms, second: Atoms) -> dict[str, Any]:
    """The halves' agreement in percent, and the `whole` result's mean position error in pm.

    A half has twice the variance of the whole, so the halves differ by twice its error. But they
    both find only the clearer atoms. So where there are error bars, the differences measure how far
    those are off, and the whole's error bars, so corrected, give its error.
    """
    from scipy.special import chdtri

    i, j = match(first.positions, second.positions)
    differences = first.positions[i] - second.positions[j]
    error = ratio = np.nan
    if len(i) >= _LEAST_PAIRS and len(whole):
        error = np.linalg.norm(differences, axis=1).mean() / 2
        if all("sigma_x" in atoms.arrays for atoms in (whole, first, second)):
            expected = np.hypot(_sigmas(first)[i], _sigmas(second)[j])
            # The median, as some pairs match by chance, over that of χ with 3 degrees of freedom.
            scores = np.linalg.norm(differences / expected, axis=1)
            ratio = np.median(scores) / np.sqrt(chdtri(3, 0.5))
            # At twice the dose, an excess variance stays if the bars are wrong, and halves if it is
            # of second order in the noise. The geometric mean of the two is within 19% of either.
            scale = np.sqrt(ratio * min(ratio, np.sqrt((1 + ratio**2) / 2)))
            # The mean of χ₃ is √(8 / 3π) of its rms.
            error = scale * np.sqrt(8 / (3 * np.pi)) * np.linalg.norm(_sigmas(whole), axis=1).mean()
    alike = np.sum(first.numbers[i] == second.numbers[j]) if first.numbers.any() else np.nan
    figures = {
        "position_error": PM_PER_ANGSTROM * error,
        "atoms_agree": quotient(200 * len(i), len(first) + len(second)),
        "species_agree": quotient(100 * alike, len(i)),
        "error_over_sigma": ratio,
    }
    return {
        **{name: round(float(v), 3) if np.isfinite(v) else None for name, v in figures.items()},
        "atoms_in_halves": [len(first), len(second)],
    }


def _sigmas(atoms: Atoms) -> Floats:
    return np.column_stack([atoms.arrays[f"sigma_{axis}"] for axis in "xyz"])
