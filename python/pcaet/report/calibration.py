"""The picture of a series' Thon rings beside those that its lens would give."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..calibration import periodograms
from ..physics import counts, geometry, optics
from ..physics.geometry import Floats
from ..physics.series import TiltSeries
from . import _style
from ._style import ACCENT, INK

_COLUMNS = 4
# The picture ends at this frequency in 1/Å, beyond which hardly any specimen shows rings.
_HIGHEST = 1.0
# The most frequencies across a picture, and the least rings of a profile.
_DETAIL = 256
_FEWEST_RINGS = 4


def plot_thon_rings(series: TiltSeries) -> Figure:
    """The power spectra of the least tilted images, each beside the rings of its stated lens."""
    angles = geometry.stage_angles(series.tilt_angles)
    order = np.argsort(np.abs(angles[:, geometry.TILT]), kind="stable").tolist()
    tilt = next((tilt for tilt in order if not counts.masked(series, tilt).all()), order[0])
    transforms, parts = periodograms.transforms(series, tilt)
    powers = np.abs(transforms) ** 2
    columns = np.unique(np.linspace(0, len(powers) - 1, _COLUMNS).round().astype(int))

    figure = _style.blank(5.8, min(1.5 + 3.2 * len(columns), 11.0))
    figure.suptitle(f"Thon rings at {_style.view(angles[tilt])}", color=INK, x=0.01, ha="left")
    panels = figure.subplots(2, len(columns), squeeze=False, height_ratios=(3, 2))
    for column, (above, below) in zip(columns, panels.T, strict=True):
        defocus = float(series.defocus[tilt, column])
        _style.heading(above, f"defocus {defocus:,.0f} Å")
        _style.chart(below, "", "frequency (1/Å)", "power" if column == 0 else "")
        if not parts[column] or not _draw(above, below, series, powers[column], defocus):
            _style.nothing("no spectrum", above)
            _style.nothing("", below)
    return figure


def _draw(above: Axes, below: Axes, series: TiltSeries, power: Floats, defocus: float) -> bool:
    """One image's spectrum and its profile. False if it has too little to draw."""
    from scipy import ndimage

    plane = periodograms.plane_of(series)
    qy, qx = plane.qy, plane.qx
    highest = min(0.5 / series.pixel_size, optics.cutoff(series.microscope), _HIGHEST)
    rows = np.flatnonzero(np.abs(qy[:, 0]) <= highest)
    rows = rows[np.argsort(qy[rows, 0])]
    qy = qy[rows]
    qx = qx[qx <= highest][None]
    power = power[rows, : qx.size].astype(np.float64)
    rings = min(len(rows) // 2, qx.size - 1, _DETAIL)
    if rings < _FEWEST_RINGS or not power.any():
        return False
    chi = optics.even_phase(series.microscope, qy, qx, defocus)
    model = np.sin(chi - np.arctan(series.absorption)) ** 2

    ring = np.minimum(np.rint(np.hypot(qy, qx) / highest * rings), rings).astype(int)
    sizes = np.maximum(np.bincount(ring.ravel()), 1)
    logs = np.log(power + 1e-6 * power.mean())
    profile, expected = (np.bincount(ring.ravel(), v.ravel()) / sizes for v in (logs, model))
    background = ndimage.gaussian_filter1d(profile, rings / 12, mode="nearest")
    flat = ndimage.gaussian_filter(logs - background[ring], max(len(rows) / _DETAIL, 0.8))
    low, high = np.percentile(flat, [3, 97])
    # The spectrum is even, so its half turned about the origin is the left half.
    picture = np.hstack([((flat - low) / max(high - low, 1e-9))[::-1, :0:-1], model])
    extent = (-highest, highest, -highest, highest)
    above.imshow(picture, "gray", vmin=0, vmax=1, origin="lower", extent=extent)
    above.set(xticks=[-highest / 2, highest / 2], xticklabels=["measured", "model"], yticks=[])
    above.tick_params(length=0, labelcolor=INK)

    q = np.linspace(0, highest, rings + 1)[2:-1]
    below.semilogy(q, np.exp(profile[2:-1] + np.euler_gamma), color=INK, lw=1)
    twin = below.twinx()
    twin.fill_between(q, expected[2:-1], color=ACCENT, alpha=0.25, lw=0)
    twin.set(ylim=(0, 1), xlim=(0, highest))
    twin.set_axis_off()
    below.set_yticks([], minor=True)
    return True
