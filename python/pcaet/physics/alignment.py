"""What an alignment found."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..runtime import checks, notebook
from ..runtime.arrays import Flags, Floats
from ..runtime.checks import InputError
from . import geometry
from .series import TiltSeries, check_series

# An image is flagged if its misfit is above the median by this many robust standard deviations
# of its logarithm, and by this part of the median.
_OUTLIER = 6.0
_EXCESS = 0.1


def outliers(misfit: Floats) -> Flags:
    """The images whose χ² per pixel is far above the others'. A masked one has 0."""
    seen = misfit[misfit > 0]
    if not seen.size:
        return np.zeros(misfit.shape, bool)
    usual = np.median(seen)
    scatter = 1.48 * np.median(np.abs(np.log(seen / usual)))
    least = max(usual * np.exp(_OUTLIER * scatter), usual + _EXCESS * max(usual, 1))
    return np.asarray(misfit > least)


@dataclass(frozen=True, eq=False)
class Alignment:
    """How a series was really taken. The values replace the series' own, and are not added to them.

    Attributes
    ----------
    shifts
        ``[tilt, defocus, (x, y)]``: how far each image's content has moved, in Å.
    defocus
        ``[tilt, defocus]`` in Å.
    vacuum
        ``[tilt, defocus]``: each image's intensity scale, as the value of a pixel in vacuum. For
        projections that is its background.
    angles
        ``[tilt, (tilt, pitch, roll)]`` in degrees. The specimen is turned by the tilt about y, then
        by the pitch about x, then by the roll about the beam.
    aberrations
        As for `Microscope`.
    misfit
        ``[tilt, defocus]``: each image's χ² per pixel, or 0 if it is wholly masked. For
        projections it is the mean squared residual over the median image's. With a substrate it
        is divided by the neighbouring tilts' χ², if that is above 1.
    """

    shifts: Floats
    defocus: Floats
    vacuum: Floats
    angles: Floats
    aberrations: Mapping[str, float]
    misfit: Floats

    def __str__(self) -> str:
        return (
            f"shifts of {np.sqrt(np.mean(self.shifts**2)):.2f} Å rms, tilt axis at "
            f"{self.tilt_axis:.2f}°, {self.flagged.sum()} images flagged"
        )

    def __repr__(self) -> str:
        return f"<Alignment: {self}>"

    def _repr_png_(self) -> Any:
        return notebook.picture(self, "plot_alignment", self)

    @property
    def tilt_axis(self) -> float:
        """The mean direction of the tilt axis in the images, in degrees from +y towards -x."""
        turns = np.exp(1j * np.radians(self.angles[:, geometry.ROLL]))
        return float(np.degrees(np.angle(turns.sum())))

    @property
    def flagged(self) -> Flags:
        """``[tilt, defocus]``: the images that fit far worse than the others."""
        return outliers(self.misfit)

    @checks.public
    def apply(self, series: TiltSeries) -> TiltSeries:
        """The series with these values in place of its own. Its images stay as they are."""
        check_series(series)
        if series.defocus.shape != self.defocus.shape:
            found, given = (" × ".join(map(str, s.defocus.shape)) for s in (self, series))
            raise InputError(
                f"the alignment is for {found} images, but the series has {given}",
                "give the series that it was found for",
            )
        return replace(
            series,
            tilt_angles=geometry.as_tilt_angles(self.angles),
            defocus=self.defocus,
            microscope=replace(series.microscope, aberrations=self.aberrations),
            vacuum=self.vacuum,
            shifts=self.shifts,
        )


def listed(flags: Flags) -> str:
    """The indices of the first few flags that are set, for a message."""
    where = [str(tuple(i) if i[1:] else i[0]) for i in np.argwhere(flags).tolist()]
    return ", ".join(where if len(where) < 9 else [*where[:8], "…"])


class FlaggedWarning(UserWarning):
    """Some images fit far worse than the others."""


def warn_of_flagged(alignment: Alignment) -> None:
    """Name the images that do not fit, if there are any."""
    if (flagged := alignment.flagged).any():
        checks.warn(
            f"{flagged.sum()} of the images fit far worse than the others, by (tilt, defocus) from "
            f"0: {listed(flagged)}; look at them, and exclude or mask any that are spoilt",
            FlaggedWarning,
        )
