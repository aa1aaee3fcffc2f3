"""The picture of an exit wave."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..focal.result import ExitWave
from . import _style

_COLUMNS = 3


def plot_phase(result: ExitWave, tilt_angles: NDArray[np.float64]) -> Figure:
    """The phase of up to two rows of evenly spaced tilts, whose stage angles are ``[tilt, 3]``."""
    count, ny, nx = result.wave.shape
    tilts = _style.spread(count, 2 * _COLUMNS)
    columns = min(count, _COLUMNS)
    rows = 1 + (count > columns)
    phases = np.angle(result.wave[tilts])
    limits = np.percentile(phases, [0.1, 99.9])
    figure = _style.blank(rows * (9.5 / columns * np.clip(ny / nx, 0.3, 1.5) + 0.4))
    for place, (tilt, phase) in enumerate(zip(tilts, phases, strict=True), 1):
        axes = figure.add_subplot(rows, columns, place)
        shown = _style.picture(axes, phase, result.pixel_size, *limits)
        state = "" if result.converged[tilt] else ", not converged"
        _style.heading(axes, f"Phase at {_style.view(tilt_angles[tilt])}{state}")
        _style.scale_bar(axes)
    figure.colorbar(shown, ax=figure.axes, label="rad", shrink=0.6)
    return figure
