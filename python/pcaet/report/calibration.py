"""The picture of a series' Thon rings beside those that its lens would give."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import ndimage

from ..calibration import periodograms
from ..physics import geometry, optics, spectra
from ..physics.geometry import Floats
from ..physics.series import TiltSeries
from ._inputs import least_tilted
from ._style import ACCENT, INK, MOST_DEFOCI, WIDTH, blank, chart, heading, nothing, spread, view

# The picture ends at this frequency in 1/Å, beyond which hardly any specimen shows rings.
_HIGHEST = 1.0
# The most frequencies that can be told apart across a picture.
_DETAIL = 256


def plot_thon_rings(series: TiltSeries) -> Figure:
    """The power spectra of the least tilted images, each beside the rings of its stated lens."""
    tilt = least_tilted(series)
    powers = np.abs(periodograms.transforms(series, tilt)[0], dtype=float) ** 2
    powers[:, 0, 0] = powers.mean(axis=(1, 2))  # in place of the hole that the images' mean leaves
    columns = spread(len(powers), MOST_DEFOCI)
    figure = blank(5.8, min(1.5 + 3.2 * len(columns), WIDTH))
    angles = geometry.stage_angles(series.tilt_angles)[tilt]
    figure.suptitle(f"Thon rings at {view(angles)}", x=0.01, ha="left")
    panels = figure.subplots(2, len(columns), squeeze=False, height_ratios=(3, 2))
    for column, (above, below) in zip(columns, panels.T, strict=True):
        defocus = series.defocus[tilt, column]
        heading(above, f"defocus {defocus:,.0f} Å")
        chart(below, "", "frequency (1/Å)", "" if column else "power")
        _draw(above, below, series, powers[column], defocus)
    return figure


def _draw(above: Axes, below: Axes, series: TiltSeries, power: Floats, defocus: float) -> None:
    """One image's spectrum and its profile, out to the highest frequency that can show rings."""
    plane = periodograms.plane_of(series)
    highest = min(0.5 / series.pixel_size, optics.cutoff(series.microscope), _HIGHEST)
    rows = np.argsort(plane.qy[:, 0])
    band = np.ix_(rows[np.abs(plane.qy[rows, 0]) <= highest], plane.qx[0] <= highest)
    qy, qx, power = (each[band] for each in np.broadcast_arrays(plane.qy, plane.qx, power))
    height, width = power.shape
    rings = min(height // 2, width - 1, _DETAIL)
    q = np.linspace(0, highest, rings + 1)[2:-1]
    if not q.size or not power.any():
        nothing("no spectrum", above, below)
        return
    chi = optics.even_phase(series.microscope, qy, qx, defocus)
    model = np.sin(chi - np.arctan(series.absorption)) ** 2

    ring = np.rint(plane.q[band] / highest * rings).clip(0, rings).astype(int)
    logs = np.log(power + 1e-6 * power.mean())
    profile = spectra.ring_means(logs, ring)
    background = ndimage.gaussian_filter1d(profile, rings / 12, mode="nearest")
    flat = ndimage.gaussian_filter(logs - background[ring], max(height / _DETAIL, 0.8))
    grey = np.interp(flat, np.percentile(flat, [3, 97]), [0, 1])
    # The spectrum is even, so its half turned about the origin is the left half.
    halves = np.hstack([grey[::-1, :0:-1], model])
    above.imshow(halves, "gray", vmin=0, vmax=1, origin="lower", extent=(-2, 2, -2, 2))
    above.set(xticks=[-1, 1], xticklabels=["measured", "model"], yticks=[])
    above.tick_params(length=0)

    below.semilogy(q, np.exp(profile[2:-1] + np.euler_gamma), color=INK, lw=1)
    twin = below.twinx()
    twin.fill_between(q, spectra.ring_means(model, ring)[2:-1], color=ACCENT, alpha=0.25, lw=0)
    twin.set(ylim=(0, 1), xlim=(0, highest))
    twin.set_axis_off()
    below.set_yticks([], minor=True)
