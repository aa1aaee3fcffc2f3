"""The look that the figures and the page share."""

import io
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray
from PIL.Image import Image

INK = "#1d2733"
GREY = "#8793a1"
ACCENT = "#2f7fd1"
MISSING = "#2fd07a"
FALSE = "#ff4fd8"
WRONG = "#ffd23f"
_MASKED = "#e6c84f"  # in no colour map of the pictures
# The elements' customary colours repeat among the metals; these differ, on white and on black.
PALETTE = ("#f0643c", "#3d9be9", "#1fb5a3", "#b07be0", "#d9a520", "#e377a8", "#8aa83c", "#a9806a")
WIDTH = 11.0  # inches
#: A figure shows no more of a tilt's images.
MOST_DEFOCI = 4


def view(angles: NDArray[np.float64]) -> str:
    """A view's stage angles in words, without a pitch or roll that would show as zero."""
    tilt, *rest = angles.round(1) + 0.0
    others = zip(("pitch", "roll"), rest, strict=True)
    return f"{tilt:g}°" + "".join(f", {name} {angle:g}°" for name, angle in others if angle)


def spread(count: int, most: int) -> NDArray[np.intp]:
    """Up to `most` evenly spaced indices below `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.intp)


def blank(height: float = 3.3, width: float = WIDTH) -> Figure:
    """An empty figure, with its size in inches."""
    return Figure((width, height), dpi=120, facecolor="white", layout="constrained")


def heading(axes: Axes, title: str) -> None:
    """Title a panel. A given height spares matplotlib a slow search for one."""
    axes.set_title(title, loc="left", fontsize=11, fontweight="bold", y=1.0)


def chart(axes: Axes, title: str, x: str, y: str) -> Axes:
    """Label and style a chart."""
    heading(axes, title)
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_color(GREY)
    axes.tick_params(color=GREY, labelsize=9)
    axes.locator_params(nbins=6)
    return axes


def legend(axes: Axes, columns: int = 1, place: Any = "upper right") -> None:
    """Name what is drawn, in room made above it."""
    if axes.get_yscale() == "linear":
        low, high = axes.get_ylim()
        axes.set_ylim(low, high + 0.2 * (high - low))
    axes.legend(loc=place, frameon=False, fontsize=9, ncols=columns, handlelength=1.4)


def nothing(message: str, *panels: Axes) -> None:
    """Say why charts are empty."""
    for axes in panels:
        axes.set(xticks=[], yticks=[])
        axes.text(0.5, 0.5, message, ha="center", va="center", color=GREY, transform=axes.transAxes)


def picture(
    axes: Axes, image: NDArray[Any], pixel: float, low: float, high: float, colours: str = "gray"
) -> AxesImage:
    """Show an image ``[y, x]`` about the origin, with y upwards. Masked pixels are yellow."""
    top, right = (size * pixel / 2 for size in image.shape)
    extent = (-right, right, -top, top)
    shown = axes.imshow(image, colours, vmin=low, vmax=high, origin="lower", extent=extent)
    shown.set_cmap(shown.get_cmap().with_extremes(bad=_MASKED))
    axes.set(xticks=[], yticks=[], frame_on=False, autoscale_on=False)
    return shown


def scale_bar(axes: Axes) -> None:
    """Draw a bar of a round length on a `picture` whose pixel size is in Å."""
    most = axes.get_xlim()[1] / 2
    decade = 10.0 ** math.floor(math.log10(most))
    length = max((n * decade for n in (2, 5) if n * decade <= most), default=decade)
    ends = 0.05, 0.05 + length / most / 4
    place = axes.transAxes

    outline = withStroke(linewidth=4.5, foreground="black")
    axes.plot(ends, [0.05, 0.05], lw=3, color="white", path_effects=[outline], transform=place)
    label = axes.annotate(f"{length:g} Å", (0.05, 0.05), (0, 7), place, "offset points")
    label.set(color="white", fontsize=9, bbox={"fc": "#000000b0", "ec": "none", "pad": 1.5})


def compressed(image: Image, kind: str, **options: Any) -> bytes:
    """An image as the file of that kind."""
    stream = io.BytesIO()
    image.save(stream, kind, **options)
    return stream.getvalue()
