"""``--preview``: one picture of every image, with its angle, its defocus and the tilt axis."""

from __future__ import annotations

import math
import textwrap
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..io.atomic import atomic_path
from ..physics.geometry import Floats
from ..runtime import bars
from .layout import Layout
from .preparation import binned

SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
# In pixels of the picture: an image, and a line of text.
_TILE = 160
_LINE = 16
# A picture with more tiles would be too large to open, and shows every so many tilts.
_MOST_TILES = 1200
_KEY = "yellow: the tilt axis, pointing to +y; red: masked or flagged; row 0 is at the bottom"


def write(
    path: Path,
    layout: Layout,
    fetch: Callable[[int], tuple[NDArray[Any], NDArray[np.bool_], str, bool]],
    shifts: Floats,
    texts: dict[str, list[str]],
    progress: bool,
) -> None:
    """Draw the images by rising tilt and defocus, where a misfit stands out.

    `fetch` gives an image, its mask, its name and whether it is flagged. The tilt axis lies
    `shifts` pixels from each image's middle. The `texts` stand below, by their colours.
    """
    from matplotlib.figure import Figure

    numbers = layout.numbers[np.argsort(layout.angles[layout.numbers[:, 0], 1], kind="stable")]
    numbers = np.take_along_axis(numbers, layout.defocus[numbers].argsort(kind="stable"), 1)
    numbers = numbers[:: math.ceil(numbers.size / _MOST_TILES), :_MOST_TILES]
    columns = max(math.ceil(math.sqrt(1.6 * numbers.size)), 6)
    columns -= columns % min(numbers.shape[1], columns)
    pitch = _TILE + _LINE // 2, _TILE + 2 * _LINE + 2
    key = f"{numbers.size} of {layout.numbers.size} images; {_KEY}"
    lines = [
        (line, colour)
        for colour, listed in ({"dimgrey": [key]} | texts).items()
        for text in listed[:20]
        for line in textwrap.wrap(text, 20 * columns, max_lines=3)
    ]
    height = math.ceil(numbers.size / columns) * pitch[1] + _LINE * (len(lines) + 1)
    figure = Figure((columns * pitch[0] / 100, height / 100), 100, facecolor="white")
    figure.suppressComposite = True  # PDF and SVG would merge the tiles, each over the whole page.
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, columns * pitch[0]), ylim=(0, height))
    axes.set_axis_off()

    def label(x: float, y: float, text: str, colour: str, **font: Any) -> None:
        text = "".join(letter if letter.isprintable() else "?" for letter in text)
        axes.text(x, y, text, color=colour, parse_math=False, usetex=False, **font)

    for place in bars.steps(numbers.size, "preview", progress):
        number = numbers.item(place)
        x, y = place % columns * pitch[0] + 4, height - 4 - _TILE - place // columns * pitch[1]
        image, mask, name, flagged = fetch(number)
        tile = _tile(image, mask, flagged)
        # Each is an image of its own, as matplotlib takes about 100 bytes a pixel to draw one.
        figure.figimage(tile, x, y, origin="lower", zorder=-1)
        roll, tilt, _ = layout.angles[number]
        half = np.array(tile.shape[1::-1]) / 2
        along = np.outer(
            range(-_TILE, _TILE), [-np.sin(np.radians(roll)), np.cos(np.radians(roll))]
        )
        line = along + shifts[number] * _TILE / max(image.shape)
        line = line[(np.abs(line) <= half - 3).all(axis=1)] + half + [x, y]
        axes.plot(*line.T, "--", color="gold", marker=(3, 0, roll), markevery=[-1][: len(line)])
        defocus = f"   {layout.defocus[number]:.0f} Å" if layout.defocus.any() else ""
        label(x, y - _LINE, f"{tilt + 0:.4g}°{defocus}", "black", size=9, weight="bold")
        label(x, y - 1.8 * _LINE, name, "red" if flagged else "dimgrey", size=7.5)
    for row, (text, colour) in enumerate(lines[::-1], 1):
        label(4, _LINE * row, text, colour, family="monospace", size=9)
    # A name may be in a script that the font lacks.
    with atomic_path(path) as temporary, warnings.catch_warnings(action="ignore"):
        figure.savefig(temporary, format=path.suffix[1:].lower(), dpi="figure")


def _tile(image: NDArray[Any], mask: NDArray[np.bool_], flagged: bool) -> NDArray[np.uint8]:
    """A small grey copy. Masked pixels are red, unless all are, as is a flagged one's frame."""
    factor = min(math.ceil(max(image.shape) / _TILE), *image.shape)
    grey = binned(image, factor, float)
    red = binned(mask, factor, bool) & ~mask.all()
    low, high = np.quantile(grey if red.all() else grey[~red], [0.003, 0.997])
    grey = np.interp(grey, [low, high], [0, 255])
    zoom = np.ix_(*(np.arange(0, size, max(grey.shape) / _TILE).astype(int) for size in grey.shape))
    tile = np.where(red[zoom][..., None], [255, 0, 0], grey[zoom][..., None]).astype(np.uint8)
    if flagged:
        tile[:3] = tile[-3:] = tile[:, :3] = tile[:, -3:] = 255, 0, 0
    return tile
