"""The look that the figures and the page share."""

import io
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from ..runtime.arrays import Floats, Indices, Values

#: Of the marks on mistaken sites.
MISTAKES = {"missing": "#2fd07a", "false": "#ff4fd8", "wrong species": "#ffd23f"}
#: The elements' customary colours repeat among the metals; these differ, on white and on black.
PALETTE = ("#f0643c", "#3d9be9", "#1fb5a3", "#b07be0", "#d9a520", "#e377a8", "#8aa83c", "#a9806a")
_MASKED = "#e6c84f"  # in no colour map of the pictures
_Panels = tuple["Figure", *tuple[Any, ...]]


class Figure(matplotlib.figure.Figure):
    """One that Jupyter shows, although pyplot has not been imported."""

    def _repr_png_(self) -> bytes:
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=90)
        return stream.getvalue()


def panels(*labels: tuple[str, ...], rows: int = 1, height: float = 3.4, **grid: Any) -> _Panels:
    """A figure, `height` inches high, and a panel for each title and its labels along x and y.

    The margins are fixed, as an automatic layout takes twice as long as the drawing.
    """
    figure = Figure((11, height), 120, facecolor="white")
    figure.set_layout_engine("none")
    margins = {"left": 0.085, "right": 0.97, "bottom": 0.6 / height, "top": 1 - 0.6 / height}
    grid = margins | {"wspace": 0.28, "hspace": 0.42} | grid
    places = figure.add_gridspec(rows, -(-len(labels) // rows), **grid)
    for place, (title, *names) in enumerate(labels):
        axes = figure.add_subplot(places[place])
        axes.set_title(title, y=1.0)  # A given height spares matplotlib a slow search for one.
        axes.set(**dict(zip(("xlabel", "ylabel"), names, strict=False)), ymargin=0.25)
        axes.set_prop_cycle(color=PALETTE)
        axes.locator_params(nbins=5)  # Ticks take most of the time of drawing.
    return figure, *figure.axes


def view(angles: Floats) -> str:
    """A view's stage angles in words, without a pitch or roll that would show as zero."""
    named = zip(("", "pitch ", "roll "), angles.round(1) + 0.0, strict=True)
    return ", ".join(f"{name}{angle:g}°" for name, angle in named if angle or not name)


def spread(count: int) -> Indices:
    """Evenly spaced indices below `count`: up to four, for which a figure has room."""
    return np.linspace(0, count - 1, min(count, 4)).round().astype(int)


def nothing(message: str, axes: Axes) -> None:
    """Say why a chart is empty."""
    axes.set(xticks=[], yticks=[])
    axes.text(0.5, 0.5, message, ha="center", transform=axes.transAxes)


def picture(axes: Axes, image: Values, pixel: float, greys: Any, colours: str = "gray") -> Any:
    """Show an image ``[y, x]`` about the origin, y upwards, with a scale bar. Masks are yellow."""
    top, right = np.multiply(image.shape, pixel / 2)
    extent = (-right, right, -top, top)
    axes.set(xlim=extent[:2], ylim=extent[2:], xticks=[], yticks=[])
    length = 10 ** np.floor(np.log10(right))
    axes.add_artist(AnchoredSizeBar(axes.transData, length, f"{length:g} Å", "lower left", pad=0.3))
    scale = colormaps[colours].with_extremes(bad=_MASKED)
    return axes.imshow(image, scale, clim=greys, origin="lower", extent=extent)
