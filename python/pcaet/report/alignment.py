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
    nominal = series.defocus if series else alignment.defocus.mean(axis=0, keepdims=True)
    change = "found − declared" if series else "found − mean"

    seen = np.where(alignment.misfit > 0, alignment.misfit, np.nan)
    shown = {
        ("Shift along x", "Å"): alignment.shifts[..., 0],
        ("Shift along y", "Å"): alignment.shifts[..., 1],
    }
    if has_lens := _has_lens(alignment):
        shown["Defocus", f"{change} (Å)"] = alignment.defocus - nominal
        shown["Intensity scale", "vacuum over its mean"] = (
            alignment.vacuum / alignment.vacuum.mean()
        )
        shown["Misfit", "χ² per pixel"] = seen
    else:
        shown["Background", "image unit"] = alignment.vacuum
        shown["Misfit", "over the median image's"] = seen
    labels = [*shown, ("Angles", f"{change} (°)" if series else "found (°)")]
    figure, *row, angles = panels(
        *((t, across, u) for t, u in labels), rows=2, height=6.4, wspace=0.35
    )
    for axes, values in zip(row, shown.values(), strict=True):
        axes.ticklabel_format(useOffset=False)
        lines = axes.plot(x, values, ".")
    if has_lens:
        row[2].legend(lines[:4], [f"{mean:.0f} Å" for mean in nominal.mean(axis=0)[:4]], ncols=2)
    views, _ = flagged = np.nonzero(alignment.flagged)
    axes.plot(x[views], seen[flagged], "ko", mfc="none", ms=9)
    for axis in range(0 if series else PITCH, 3):
        angles.plot(x, turns[:, axis], "+x1"[axis], label=("tilt", "pitch", "roll")[axis])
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
        found["RMS tilt, pitch and roll corrections"] = "{:.2f}°, {:.2f}°, {:.2f}°".format(
            *rms(turns, 0)
        )
    yield table("Geometry", found)

    aberrations = {}
    for name, value in alignment.aberrations.items():
        stated = f" (declared {series.microscope.aberrations.get(name, 0):.4g})" if series else ""
        aberrations[name] = f"{value:.4g} {'rad' if name.startswith('phi') else 'Å'}{stated}"
    yield table("Aberrations", aberrations)

    flagged = {
        f"tilt {tilt} ({view(declared[tilt])}), image {frame}": alignment.misfit[tilt, frame].round(
            2
        )
        for tilt, frame in np.argwhere(alignment.flagged)
    }
    yield table("Flagged images, counted from 0, and their misfit", flagged or {"none": ""})
