"""``--preview``: one picture of every image, with its angle, its defocus and the tilt axis."""

from __future__ import annotations

import math
import textwrap
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..io.atomic import atomic_path
from .binning import binned
from .layout import Layout
from .messages import Log

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
# In pixels of the picture: an image, the gap beside it, its caption, and a line of the log.
_TILE = 160
_GAP = 6
_CAPTION = 34
_LINE = 17
_DPI = 100
# A picture with more tiles would be too large to open, and shows every so many tilts.
_MOST_TILES = 1200
_AXIS = "#ffd23f"
_FLAG = "#d62728"


@dataclass(frozen=True)
class Sheet:
    """What is drawn of each image, by its number.

    Attributes
    ----------
    thumbnails
        From `thumbnail`.
    names
        For the captions.
    axis_points
        ``[image, (x, y)]``: a point on the tilt axis, from the middle, in the images' longer side.
    flags
        What is the matter with an image.
    """

    layout: Layout
    thumbnails: Mapping[int, NDArray[np.float32]]
    names: list[str]
    axis_points: NDArray[np.float64]
    flags: Mapping[int, str]
    with_defocus: bool


def thumbnail(image: NDArray[Any], mask: NDArray[np.bool_]) -> NDArray[np.float32]:
    """A small copy from 0 to 1, with NaN where pixels are masked, unless all are."""
    factor = min(math.ceil(max(image.shape) / _TILE), *image.shape)
    small = binned(image, factor, np.float64)
    bad = (binned(mask, factor) & ~mask.all()) | ~np.isfinite(small)
    low, high = np.quantile(small[~bad], [0.003, 0.997]) if not bad.all() else (0, 0)
    scaled = np.clip((small - low) / (high - low), 0, 1) if high > low else np.zeros(small.shape)
    return np.where(bad, np.nan, scaled).astype(np.float32)


def shown(layout: Layout) -> NDArray[np.intp]:
    """``[tilt, defocus]``: the images by rising tilt and defocus, where a misfit stands out."""
    numbers = layout.numbers[np.argsort(layout.angles[layout.numbers[:, 0], 1], kind="stable")]
    ranks = np.argsort(layout.defocus[numbers], axis=1, kind="stable")
    numbers = np.take_along_axis(numbers, ranks, axis=1)[:, :_MOST_TILES]
    return numbers[:: math.ceil(numbers.size / _MOST_TILES)]


def write(path: Path, sheet: Sheet, log: Log) -> None:
    """Draw the images above what the import has said."""
    from matplotlib.figure import Figure

    numbers = shown(sheet.layout)
    depth = numbers.shape[1]
    columns = max(math.ceil(math.sqrt(1.6 * numbers.size)), 6)
    columns = depth * round(columns / depth) if depth <= columns else columns
    rows = math.ceil(numbers.size / columns)
    width = columns * (_TILE + _GAP) + _GAP
    key = "yellow: the tilt axis, pointing to +y; red: masked or flagged; row 0 is at the bottom"
    if numbers.size < sheet.layout.numbers.size:
        key += f"; only {numbers.size} of the {sheet.layout.numbers.size} images are shown"
    said = [(f"warning: {text}", _FLAG) for text in dict.fromkeys(log.warnings)]
    lines = [
        (part, colour)
        for text, colour in [(key, "black"), *said[:20], *((t, "black") for t in log.lines)]
        for part in textwrap.wrap(_printable(text), int(width / 8.2), max_lines=3)
    ]
    below = _LINE * (len(lines) + 1)
    height = rows * (_TILE + _CAPTION) + below + _GAP
    figure = Figure((width / _DPI, height / _DPI), _DPI, facecolor="white")
    figure.suppressComposite = True  # PDF and SVG would merge the tiles, each over the whole page.
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, width), ylim=(0, height), autoscale_on=False)
    axes.set_axis_off()
    for place, number in enumerate(numbers.ravel().tolist()):
        left = _GAP + place % columns * (_TILE + _GAP)
        bottom = height - _GAP - _TILE - place // columns * (_TILE + _CAPTION)
        _tile(figure, axes, left, bottom, sheet, number)
    for row, (text, colour) in enumerate(lines, 1):
        _text(axes, _GAP, below - _LINE * row, text, colour, family="monospace", size=9)
    with atomic_path(path) as temporary, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # A name in a script that the font lacks.
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi=_DPI)


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _text(axes: Axes, x: float, y: float, text: str, colour: str, **font: Any) -> None:
    axes.text(x, y, _printable(text), color=colour, parse_math=False, usetex=False, **font)


def _tile(figure: Figure, axes: Axes, left: int, bottom: int, sheet: Sheet, number: int) -> None:
    small = sheet.thumbnails[number]
    shape = [max(round(_TILE * size / max(small.shape)), 1) for size in small.shape]
    rows, columns = (np.arange(n) * size // n for n, size in zip(shape, small.shape, strict=True))
    grey = small[np.ix_(rows, columns)][..., None]
    tile = np.where(np.isnan(grey), np.array([214, 39, 40]), 255 * grey)
    flag = sheet.flags.get(number)
    if flag:
        tile[:3] = tile[-3:] = tile[:, :3] = tile[:, -3:] = 214, 39, 40
    # Each is an image of its own, as matplotlib takes about 100 bytes a pixel to draw one.
    figure.figimage(tile.astype(np.uint8), left, bottom, origin="lower", zorder=-1)

    roll, tilt, _ = sheet.layout.angles[number]
    half = np.array(shape[::-1]) / 2
    along = np.array([-math.sin(math.radians(roll)), math.cos(math.radians(roll))])
    through = sheet.axis_points[number] * _TILE
    steps = np.linspace(-2, 2, 257)[:, None] * _TILE * along + through
    steps = steps[(np.abs(steps) <= half - 3).all(axis=1)] + half + [left, bottom]
    if len(steps):
        head = (3, 0, roll)
        axes.plot(*steps[[0, -1]].T, color=_AXIS, linewidth=1.4, dashes=(3, 3))
        axes.plot(*steps[-1], color=_AXIS, marker=head, markersize=7)
    caption = f"{tilt + 0:.4g}°" + f"   {sheet.layout.defocus[number]:.0f} Å" * sheet.with_defocus
    _text(axes, left, bottom - 14, caption, "black", size=9, weight="bold")
    name = f"{flag}: {number}" if flag else sheet.names[number]
    _text(axes, left, bottom - 27, name, _FLAG if flag else "dimgrey", size=7.5)
