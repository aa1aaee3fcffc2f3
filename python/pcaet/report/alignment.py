"""The chart and the tables of what an alignment found."""

from collections.abc import Iterator

import numpy as np

from ..physics import geometry
from ..physics.alignment import Alignment
from ..physics.geometry import PITCH, TILT
from ..physics.series import TiltSeries
from ..runtime import checks
from ..runtime.arrays import Floats
from ._structure import rms
from ._style import Figure, panels, view
from ._summary import table

# Degrees of pitch or roll. Views that differ by more do not turn about one axis.
_WOBBLE = 15.0
_ANGLES = "tilt", "pitch", "roll"


def _wrapped(degrees: Floats) -> Floats:
    return (degrees + 180) % 360 - 180


def _angles(alignment: Alignment, series: TiltSeries | None) -> tuple[Floats, Floats]:
    """The declared stage angles and their corrections. With no series, the found tilts stand in."""
    declared = geometry.stage_angles(series.tilt_angles if series else alignment.angles[:, TILT])
    return declared, _wrapped(alignment.angles - declared)


def _has_one_axis(alignment: Alignment) -> bool:
    others = alignment.angles[:, PITCH:]
    return bool(np.abs(_wrapped(others - others[0])).max() < _WOBBLE)


def _has_lens(alignment: Alignment) -> bool:
    """False for projections, whose defoci are all zero."""
    return bool(alignment.defocus.any() or alignment.aberrations)


@checks.public
def plot_alignment(alignment: Alignment, series: TiltSeries | None = None) -> Figure:
    """Each image's shift, defocus, intensity scale and misfit, and each view's angles.

    Parameters
    ----------
    alignment
        What was found. It is drawn against the tilt, or against the view's index if the views do
        not share one tilt axis.
    series
        As it was declared. With it, the defocus and the angles are shown as corrections.
    """
    checks.instance("alignment", alignment, Alignment)
    if series is not None:
        alignment.apply(series)  # refuses one that it was not found for
    declared, turns = _angles(alignment, series)
    x, across = declared[:, TILT], "tilt (°)"
    if not _has_one_axis(alignment):
        x, across = np.arange(len(x), dtype=float), "view"
    nominal = series.defocus if series else alignment.defocus.mean(axis=0)
    change = "found − declared" if series else "found − mean"

    seen = np.where(alignment.misfit > 0, alignment.misfit, np.nan)
    has_lens = _has_lens(alignment)
    shown = {
        ("Shift along x", across, "Å"): alignment.shifts[..., 0],
        ("Shift along y", across, "Å"): alignment.shifts[..., 1],
        **({("Defocus", across, f"{change} (Å)"): alignment.defocus - nominal} if has_lens else {}),
        ("Intensity scale" if has_lens else "Background", across, "in vacuum"): alignment.vacuum,
        ("Misfit", across, "χ² per pixel" if has_lens else "over the median image's"): seen,
    }
    labels = *shown, ("Angles", across, f"{change} (°)" if series else "found (°)")
    figure, *row, angles = panels(*labels, rows=2, height=6.4, wspace=0.35)
    for axes, values in zip(row, shown.values(), strict=True):
        axes.ticklabel_format(useOffset=False)
        lines = axes.plot(x, values, ".")
    if has_lens:
        row[2].legend(
            lines[:4], [f"{mean:.0f} Å" for mean in alignment.defocus.mean(0)[:4]], ncols=2
        )
    views, _ = flagged = np.nonzero(alignment.flagged)
    axes.plot(x[views], seen[flagged], "ko", mfc="none", ms=9)
    for axis in range(0 if series else PITCH, 3):
        angles.plot(x, turns[:, axis], "+x1"[axis], label=_ANGLES[axis])
    angles.legend(ncols=3, columnspacing=0.5, handletextpad=0)
    return figure


def tables(alignment: Alignment, series: TiltSeries | None) -> Iterator[str]:
    """The alignment's numbers, as HTML."""
    declared, turns = _angles(alignment, series)
    found = {"RMS shift on each axis": f"{rms(alignment.shifts):.2f} Å"}
    if _has_one_axis(alignment):
        found["tilt axis, from +y towards −x"] = f"{alignment.tilt_axis:.2f}°"
    if series:
        if _has_lens(alignment):
            found["RMS defocus correction"] = f"{rms(alignment.defocus - series.defocus):.1f} Å"
        for name, turn in zip(_ANGLES, rms(turns, 0), strict=True):
            found[f"RMS {name} correction"] = f"{turn:.2f}°"
    yield table("Geometry", found)

    aberrations = {}
    for name, value in alignment.aberrations.items():
        stated = f" (declared {series.microscope.aberrations.get(name, 0):.4g})" if series else ""
        aberrations[name] = f"{value:.4g} {'rad' if name.startswith('phi') else 'Å'}{stated}"
    yield table("Aberrations", aberrations)

    flagged = {
        f"tilt {t} ({view(declared[t])}), image {f}": f"misfit {alignment.misfit[t, f]:.2f}"
        for t, f in np.argwhere(alignment.flagged)
    }
    yield table("Flagged images, counted from 0", flagged or {"none": ""})
