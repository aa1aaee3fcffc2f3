"""The look that the figures and the page share."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ..runtime.arrays import Floats, Indices, Values

GREY = "#8793a1"
MISSING = "#2fd07a"
FALSE = "#ff4fd8"
WRONG = "#ffd23f"
_MASKED = "#e6c84f"  # in no colour map of the pictures
# The elements' customary colours repeat among the metals; these differ, on white and on black.
PALETTE = ("#f0643c", "#3d9be9", "#1fb5a3", "#b07be0", "#d9a520", "#e377a8", "#8aa83c", "#a9806a")
# A figure shows no more defoci, or tilts.
_MOST_SHOWN = 4


def view(angles: Floats) -> str:
    """A view's stage angles in words, without a pitch or roll that would show as zero."""
    tilt, *rest = angles.round(1) + 0.0
    others = zip(("pitch", "roll"), rest, strict=True)
    return f"{tilt:g}°" + "".join(f", {name} {angle:g}°" for name, angle in others if angle)


def spread(count: int) -> Indices:
    """Evenly spaced indices below `count`, as many as a figure has room for."""
    return np.linspace(0, count - 1, min(count, _MOST_SHOWN)).round().astype(np.intp)


def blank(height: float = 3.3) -> Figure:
    """An empty figure, with its height in inches."""
    return Figure((11, height), dpi=120, facecolor="white", layout="constrained")


def chart(axes: Axes, title: str = "", x: str = "", y: str = "") -> Axes:
    """Label a panel, and leave room for a legend."""
    axes.set_title(title, y=1.0)  # A given height spares matplotlib a slow search for one.
    axes.set(xlabel=x, ylabel=y, ymargin=0.25)
    axes.locator_params(nbins=5)  # Ticks take most of the time of drawing.
    return axes


def nothing(message: str, axes: Axes) -> None:
    """Say why a chart is empty."""
    axes.set(xticks=[], yticks=[])
    axes.annotate(message, (0.5, 0.5), xycoords="axes fraction", ha="center")


def picture(
    axes: Axes, image: Values, pixel: float, low: float, high: float, colours: str = "gray"
) -> AxesImage:
    """Show an image ``[y, x]`` about the origin, y upwards, with a scale bar. Masks are yellow."""
    top, right = np.multiply(image.shape, pixel / 2)
    extent = (-right, right, -top, top)
    axes.set(xlim=extent[:2], ylim=extent[2:], xticks=[], yticks=[])
    length = 10 ** np.floor(np.log10(right))
    axes.add_artist(AnchoredSizeBar(axes.transData, length, f"{length:g} Å", "lower left", pad=0.3))
    scale = colormaps[colours].with_extremes(bad=_MASKED)
    return axes.imshow(image, scale, vmin=low, vmax=high, origin="lower", extent=extent)
