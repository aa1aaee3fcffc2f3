"""``--preview``: one picture of every image, with its angle, its defocus and the tilt axis."""

import math
import textwrap
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..io.atomic import save_figure
from ..physics.spectra import centred
from ..runtime import bars
from ..runtime.arrays import Flags, Floats, Values
from .layout import Layout
from .preparation import binned

PICTURES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
# In pixels of the picture: an image, and a line of text.
_TILE = 160
_LINE = 16
_KEY = "yellow: the tilt axis, thick towards +y; red: masked or flagged; row 0 is at the bottom"


def write_preview(
    path: Path,
    layout: Layout,
    fetch: Callable[[int], tuple[Values, Flags]],
    shifts: Floats,
    names: list[str],
    flags: dict[int, str],
    texts: list[str],
    progress: bool,
) -> None:
    """Draw the images by rising tilt and defocus, where a misfit stands out, above the `texts`.

    `fetch` gives an image and its mask. Its tilt axis lies `shifts` pixels from its middle, and
    `flags` say what is the matter with it.
    """
    from matplotlib.figure import Figure

    numbers = np.lexsort((layout.defocus, layout.angles[:, 1].round(1)))
    columns = max(math.ceil(math.sqrt(1.6 * len(numbers))), 6)
    columns -= columns % min(layout.numbers.shape[1], columns)
    lines = [line for text in (_KEY, *texts) for line in textwrap.wrap(text, 20 * columns)]
    across, down = _TILE + _LINE // 2, _TILE + 2 * _LINE
    width = columns * across
    height = math.ceil(len(numbers) / columns) * down + _LINE * (len(lines) + 1)
    figure = Figure((width / 100, height / 100), 100, facecolor="white")
    figure.suppressComposite = True  # PDF and SVG would merge the tiles, each over the whole page.

    def label(x: float, y: float, text: str, **font: Any) -> None:
        text = "".join(letter if letter.isprintable() else "?" for letter in text)
        figure.text(x / width, y / height, text, parse_math=False, usetex=False, size=8, **font)

    for place in bars.bar(len(numbers), "preview", progress):
        n = numbers.item(place)
        x, y = place % columns * across, height - _TILE - place // columns * down
        roll, tilt, _ = layout.angles[n]
        # Each is an image of its own, as matplotlib takes about 100 bytes a pixel to draw one.
        figure.figimage(_tile(*fetch(n), roll, shifts[n]), x, y, origin="lower")
        defocus = f"   {layout.defocus[n]:.0f} Å" if layout.defocus.any() else ""
        label(x, y - 0.8 * _LINE, f"{tilt + 0:.4g}°{defocus}", weight="bold")
        label(
            x,
            y - 1.6 * _LINE,
            f"{n}: {flags.get(n, names[n][-20:])}",
            color="red" if n in flags else None,
        )
    for row, line in enumerate(lines[::-1], 1):
        label(0, _LINE * row, line, family="monospace")
    # A name may be in a script that the font lacks.
    with warnings.catch_warnings(action="ignore"):
        save_figure(path, figure)


def _tile(image: Values, mask: Flags, roll: float, shift: Floats) -> NDArray[np.uint8]:
    """A small grey copy. Masked pixels are red, unless all are."""
    step = max(image.shape) / _TILE
    factor = min(math.ceil(step), *image.shape)
    grey, red = binned(image, factor, float), binned(mask, factor, bool) & ~mask.all()
    grey = np.interp(grey, np.quantile(grey if red.all() else grey[~red], [0.003, 0.997]), [0, 255])
    zoom = np.ix_(*(np.arange(0, size - 0.01, step / factor).astype(int) for size in grey.shape))
    tile = np.dstack([grey[zoom]] * 3).astype(np.uint8)
    tile[red[zoom]] = 255, 0, 0
    # Each pixel's place as x + iy, turned so that the axis is y.
    y, x = map(centred, tile.shape[:2])
    place = (x + 1j * y[:, None] - complex(*shift) / step) * np.exp(-1j * np.radians(roll))
    tile[np.abs(place.real) < np.where(place.imag > _TILE / 3, 2, 0.7)] = 255, 210, 0
    return tile
