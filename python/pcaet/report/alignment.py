"""The chart and the tables of what an alignment found."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..physics import geometry
from ..physics.alignment import Alignment
from ..physics.geometry import NOD, ROLL, TILT, Floats
from ..physics.series import TiltSeries
from ..runtime import checks
from . import _inputs, _style, _summary
from ._style import INK, PALETTE, chart, legend

# Degrees of nod or roll. Views that differ by more do not turn about one axis.
_WOBBLE = 15.0


def _wrapped(degrees: Floats) -> Floats:
    return (degrees + 180) % 360 - 180


def _declared_angles(alignment: Alignment, series: TiltSeries | None) -> Floats:
    """Without the series, the found tilts and no nod or roll."""
    if series is None:
        return geometry.stage_angles(alignment.angles[:, TILT])
    return geometry.stage_angles(series.tilt_angles)


def _has_one_axis(alignment: Alignment) -> bool:
    others = alignment.angles[:, NOD:]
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
    _inputs.check_alignment(alignment, series)
    declared = _declared_angles(alignment, series)
    x = declared[:, TILT]
    across = "tilt (°)"
    if not _has_one_axis(alignment):
        x = np.arange(len(x), dtype=float)
        across = "view"
    nominal = alignment.defocus.mean(axis=0, keepdims=True) if series is None else series.defocus
    change = "found − mean" if series is None else "found − declared"

    figure = _style.blank(6.2)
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
        for index, (column, name) in enumerate(zip(values.T, names, strict=True)):
            colour = PALETTE[index % len(PALETTE)]
            axes.plot(x, column, "o", color=colour, ms=3.5, mew=0, label=name)
    handles = list(misfit.lines) if len(misfit.lines) <= len(PALETTE) else []
    views, _ = flagged = np.nonzero(alignment.flagged)
    if len(views):
        handles += misfit.plot(
            x[views], seen[flagged], "o", mfc="none", mec=INK, ms=9, label="flagged"
        )
    if handles:
        figure.legend(handles=handles, loc="outside lower center", ncols=5, frameon=False)

    chart(angles, "Angles", across, "found (°)" if series is None else f"{change} (°)")
    turns = _wrapped(alignment.angles - declared)
    marks = [
        (TILT, "tilt", "s", INK),
        (NOD, "nod", "^", _style.GREY),
        (ROLL, "roll", "x", "#7a4fa3"),
    ]
    for angle, name, marker, colour in marks[series is None :]:
        angles.plot(x, turns[:, angle], marker, color=colour, ms=3.5, label=name)
    legend(angles, 3)
    return figure


def _rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _found(alignment: Alignment, series: TiltSeries | None) -> dict[str, Any]:
    rows = {}
    if _has_one_axis(alignment):
        rows["tilt axis, from +y towards −x"] = f"{alignment.tilt_axis:.2f}°"
    rows["RMS shift on each axis"] = f"{_rms(alignment.shifts):.2f} Å"
    if series is not None:
        turns = _wrapped(alignment.angles - _declared_angles(alignment, series))
        if _has_lens(alignment):
            rows["RMS defocus correction"] = f"{_rms(alignment.defocus - series.defocus):.1f} Å"
        rows["RMS tilt correction"] = f"{_rms(turns[:, TILT]):.2f}°"
        rows["RMS nod correction"] = f"{_rms(turns[:, NOD]):.2f}°"
        rows["mean roll correction"] = f"{turns[:, ROLL].mean():.2f}°"
    if _has_lens(alignment) and (seen := alignment.misfit[alignment.misfit > 0]).size:
        rows["median χ² per pixel"] = f"{np.median(seen):.3f}"
    return rows


def _aberrations(alignment: Alignment, series: TiltSeries | None) -> dict[str, Any]:
    rows = {}
    for name, value in alignment.aberrations.items():
        text = f"{value:.4g} {'rad' if name.startswith('phi') else 'Å'}"
        if series is not None:
            text += f" (declared {series.microscope.aberrations.get(name, 0):.4g})"
        rows[name] = text
    return rows or {"none": ""}


def _flagged(alignment: Alignment, series: TiltSeries | None) -> dict[str, Any]:
    angles = _declared_angles(alignment, series) if series is not None else alignment.angles
    image, measure = ("defocus", "χ²") if _has_lens(alignment) else ("frame", "misfit")
    return {
        f"tilt {tilt} ({_style.view(angles[tilt])}), {image} {index}": (
            f"{measure} {alignment.misfit[tilt, index]:.2f}"
        )
        for tilt, index in np.argwhere(alignment.flagged)
    } or {"none": ""}


def tables(alignment: Alignment, series: TiltSeries | None) -> str:
    """The alignment's numbers, as HTML."""
    return "".join(
        f"<div>{_summary.table(title, rows(alignment, series))}</div>"
        for title, rows in (
            ("Geometry", _found),
            ("Aberrations", _aberrations),
            ("Flagged images, counted from 0", _flagged),
        )
        if _has_lens(alignment) or rows is not _aberrations
    )
