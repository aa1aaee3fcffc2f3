"""The chart and the tables of what an alignment found."""

import numpy as np
from matplotlib.figure import Figure

from ..physics import geometry
from ..physics.alignment import Alignment
from ..physics.geometry import PITCH, TILT
from ..physics.series import TiltSeries
from ..runtime import checks
from ..runtime.arrays import Floats
from . import _summary
from ._structure import rms
from ._style import blank, chart, view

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

    figure = blank(6.2)
    (shift_x, shift_y, defocus), (angles, scale, misfit) = figure.subplots(2, 3)
    seen = np.where(alignment.misfit > 0, alignment.misfit, np.nan)
    panels = [
        (shift_x, "Shift along x", "Å", alignment.shifts[..., 0]),
        (shift_y, "Shift along y", "Å", alignment.shifts[..., 1]),
    ]
    if _has_lens(alignment):
        names = [f"defocus {mean:.0f} Å" for mean in nominal.mean(axis=0)]
        relative = alignment.vacuum / alignment.vacuum.mean()
        panels += [
            (defocus, "Defocus", f"{change} (Å)", alignment.defocus - nominal),
            (scale, "Intensity scale", "vacuum over its mean", relative),
            (misfit, "Misfit", "χ² per pixel", seen),
        ]
    else:
        names = [f"frame {index}" for index in range(seen.shape[1])]
        defocus.remove()
        panels += [
            (scale, "Background", "image unit", alignment.vacuum),
            (misfit, "Misfit", "over the median image's", seen),
        ]
    for axes, title, unit, values in panels:
        chart(axes, title, across, unit).ticklabel_format(useOffset=False)
        lines = axes.plot(x, values, ".")
    figure.legend(lines, names, loc="outside lower center", ncols=5)
    views, _ = flagged = np.nonzero(alignment.flagged)
    misfit.plot(x[views], seen[flagged], "ko", mfc="none", ms=9)

    chart(angles, "Angles", across, f"{change} (°)" if series else "found (°)")
    for axis in range(0 if series else PITCH, 3):
        angles.plot(x, turns[:, axis], "+x1"[axis], label=("tilt", "pitch", "roll")[axis])
    angles.legend(ncols=3)
    return figure


def tables(alignment: Alignment, series: TiltSeries | None) -> str:
    """The alignment's numbers, as HTML."""
    has_lens = _has_lens(alignment)
    declared, turns = _angles(alignment, series)
    found = {}
    if _has_one_axis(alignment):
        found["tilt axis, from +y towards −x"] = f"{alignment.tilt_axis:.2f}°"
    found["RMS shift on each axis"] = f"{rms(alignment.shifts):.2f} Å"
    if series:
        if has_lens:
            found["RMS defocus correction"] = f"{rms(alignment.defocus - series.defocus):.1f} Å"
        tilt, pitch, roll = turns.T
        found["RMS tilt correction"] = f"{rms(tilt):.2f}°"
        found["RMS pitch correction"] = f"{rms(pitch):.2f}°"
        found["mean roll correction"] = f"{roll.mean():.2f}°"
    if has_lens and (seen := alignment.misfit[alignment.misfit > 0]).size:
        found["median χ² per pixel"] = f"{np.median(seen):.3f}"

    aberrations = {}
    for name, value in alignment.aberrations.items():
        stated = f" (declared {series.microscope.aberrations.get(name, 0):.4g})" if series else ""
        aberrations[name] = f"{value:.4g} {'rad' if name.startswith('phi') else 'Å'}{stated}"

    angles = declared if series else alignment.angles
    image, measure = ("defocus", "χ²") if has_lens else ("frame", "misfit")
    flagged = {
        f"tilt {tilt} ({view(angles[tilt])}), {image} {index}": (
            f"{measure} {alignment.misfit[tilt, index]:.2f}"
        )
        for tilt, index in np.argwhere(alignment.flagged)
    }
    none = {"none": ""}
    return _summary.tables(
        {"Geometry": found},
        {"Aberrations": aberrations or none} if has_lens else {},
        {"Flagged images, counted from 0": flagged or none},
    )
