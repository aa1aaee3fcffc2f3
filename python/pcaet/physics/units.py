"""Warnings of values that are possible, but were more likely meant in another unit."""

import math
from collections.abc import Mapping

import numpy as np

from ..runtime import checks
from ..runtime.arrays import Floats
from ..runtime.checks import InputError, option

#: Finer pixels, in Å, are more often a size in nm than true.
FINEST_PIXEL = 0.1
# In mrad. An aperture below the first passes no detail; no beam is as parallel as the second.
_SMALLEST_APERTURE = 0.2
_SMALLEST_CONVERGENCE = 0.002
# In Å. Smaller defoci give no contrast, but are plausible in µm.
_LARGEST_DEFOCUS = 10
#: In mm. No objective lens has more.
LARGEST_CS = 20
# In Å: no length that matters is as small, unless it was meant in metres.
_SMALLEST_LENGTH = 1e-5
_ANGSTROMS = {"nm": 10, "µm": 10**4, "mm": 10**7, "metres": 10**10}


def _warn(text: str) -> None:
    checks.warn(text, checks.DoubtWarning)


def _has_few_digits(value: float) -> bool:
    """Whether a value looks typed, and not fitted. Only a typed one can be in the wrong unit."""
    return math.isclose(float(f"{value:.4g}"), value, rel_tol=1e-7)  # float32 rounds as far.


def slip(name: str, value: float, usual: str) -> str:
    """The remark on a length that is too small, and was meant in the `usual` unit or in metres."""
    unit = "metres" if abs(value) < _SMALLEST_LENGTH else usual
    meant = _ANGSTROMS[unit] * value
    return f"{name} is in Å, and {value:g} looks like {unit}; if it is, give {meant:g}"


def look_like_radians(angles: Floats) -> bool:
    """Whether tilts lie within ±2π and are not round, as a short series in degrees would be."""
    if len(angles) < 3 or np.abs(angles).max() >= 6.3 or np.ptp(angles) <= 0.3:
        return False
    return bool(np.abs(2 * angles - np.round(2 * angles)).max() >= 0.1)


def look_like_microns(defocus: Floats) -> bool:
    """Whether all the defoci are too small to give any contrast."""
    return bool(0 < np.abs(defocus, dtype=np.float64).max() < _LARGEST_DEFOCUS)


def check_pixel_size(name: str, size: float) -> None:
    """Warn of a pixel or a voxel that looks like one in nm, and refuse one that cannot be."""
    if not 1e-15 < size < 1e15:  # A pixel's area scales the dose, in float32.
        raise InputError(f"the {name.replace('_', ' ')} {size:g} Å is impossible", "give it in Å")
    if size < FINEST_PIXEL:
        _warn(slip(option(name), size, "nm"))


def check_views(angles: Floats, defocus: Floats) -> None:
    """Warn of tilts that look like radians, and of defoci that look like µm."""
    angles = angles[:, 1] if angles.ndim == 2 else angles
    if angles.ndim == 1 and look_like_radians(angles):
        _warn(
            f"tilt angles are in degrees, and {angles.min():.3g} to {angles.max():.3g} looks like "
            "radians"
        )
    if look_like_microns(defocus) and all(map(_has_few_digits, defocus.flat)):
        _warn(slip(option("defocus"), max(defocus.flat, key=abs), "µm"))


def check_focus(defocus: Floats, aberrations: Mapping[str, float]) -> None:
    """Warn of a defocus that is given twice."""
    if (c10 := aberrations.get("C10")) and defocus.any():
        first = float(defocus.flat[0])
        _warn(
            f"defocus is -C10, and both are given, so they add up: {first:g} Å becomes "
            f"{first - c10:g} Å; leave out C10, and give the whole defocus once"
        )


def check_lens(
    aperture: float | None, convergence: float, spread: float, aberrations: Mapping[str, float]
) -> None:
    """Warn of semi-angles in radians, lengths in mm or metres, and azimuths in degrees."""
    for name, value, least in (
        ("aperture", aperture, _SMALLEST_APERTURE),
        ("convergence", convergence, _SMALLEST_CONVERGENCE),
    ):
        if value and value < least:
            _warn(
                f"{option(name)} is in mrad, and {value:g} looks like radians; if it is, give "
                f"{1e3 * value:g}, or else leave it out"
            )
    if 0 < spread < _SMALLEST_LENGTH and _has_few_digits(spread):
        _warn(f"{slip(option('focal_spread'), spread, 'metres')}, or else 0")
    for name, value in aberrations.items():
        smallest = LARGEST_CS if name in ("C30", "C50") else _SMALLEST_LENGTH
        if name.startswith("C") and 0 < abs(value) < smallest and _has_few_digits(value):
            _warn(f"{slip(name, value, 'mm')}, or else 0")
        if name.startswith("phi") and abs(value) > math.tau:
            _warn(
                f"{name} is in radians, and {value:g} looks like degrees; if it is, give "
                f"{np.radians(value):.4g}, or else {value % math.tau:.4g}"
            )
