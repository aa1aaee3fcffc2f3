"""The volume and the atoms, packed for the page's slice viewer and 3D view."""

import io
import json
from base64 import b64encode
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize, to_hex
from numpy.typing import ArrayLike
from PIL import Image

from ..physics.reconstruction import Reconstruction
from ..runtime.arrays import Floats, Images
from ..scoring.score import PM_PER_ANGSTROM
from . import _style
from ._structure import Agreement, Structure
from .pictures import SLICE_REACH, brightest, fullest_planes, volume_unit

# Beyond these the volume is binned: they trade detail for the page's size and a browser's memory.
_MOST_BYTES = 7_000_000
_MOST_VOXELS = 120_000_000


def _base64_array(values: ArrayLike, dtype: str) -> str:
    return b64encode(np.asarray(values, dtype).tobytes()).decode()


def jpeg(image: Image.Image, quality: int) -> str:
    """An image's file, in base 64."""
    stream = io.BytesIO()
    image.save(stream, "jpeg", quality=quality, subsampling=0)
    return b64encode(stream.getvalue()).decode()


def _sheets(volume: Images, white: float) -> list[str] | None:
    """Each plane in grey, at the best quality that fits, going by a sample of the planes."""

    def encoded(planes: Images, quality: int) -> list[str]:
        greys = ((plane * (255 / white) + 0.5).clip(0, 255).astype(np.uint8) for plane in planes)
        return [jpeg(Image.fromarray(grey), quality) for grey in greys]

    for quality in (92, 80, 65, 50) if volume.size <= _MOST_VOXELS else ():
        lengths = [*map(len, encoded(volume[:: len(volume) // 24 + 1], quality))]
        if 0.75 * np.mean(lengths) * len(volume) <= _MOST_BYTES:
            return encoded(volume, quality)
    return None


def _volume(result: Reconstruction) -> dict[str, Any]:
    volume = result.potential
    voxel = float(result.voxel_size)
    binning = 1
    while not (sheets := _sheets(volume, white := brightest(volume))):
        # The means of 2 × 2 × 2 voxels. An odd axis gains a plane of vacuum at its end.
        for axis, size in enumerate(volume.shape):
            volume = np.add.reduceat(volume, range(0, size, 2), axis)
        volume /= 8
        binning *= 2
    return {
        "size": volume.shape[::-1],
        "first": [(binning - n) / 2 * voxel for n in result.potential.shape[::-1]],
        "voxel": voxel * binning,
        "binning": binning,
        "white": white,
        "unit": volume_unit(result),
        "start": fullest_planes(volume),
        "sheets": sheets,
    }


def _colouring(name: str, colours: list[str], indices: ArrayLike, **key: Any) -> dict[str, Any]:
    """A way to colour the atoms. Its `key` has the colours' ``labels``, or their ``range``."""
    return {"name": name, "colours": colours, "index": _base64_array(indices, "u1"), **key}


def _ramp(
    name: str, values: Floats, low: float | None = None, high: float | None = None
) -> dict[str, Any]:
    """A colouring by a number, by default over its whole range."""
    scale = Normalize(low, high, clip=True)
    indices = scale(values) * 63 + 0.5
    colours = [*map(to_hex, colormaps["plasma"](np.linspace(0.15, 1, 64)))]
    return _colouring(name, colours, indices, range=[f"{scale.vmin:.3g}", f"{scale.vmax:.3g}"])


def _atoms(structure: Structure, found: Agreement | None) -> dict[str, Any]:
    """Positions, and the ways to colour them. The first way is by species."""
    colours = [s.colour for s in structure.species]
    symbols = [s.symbol for s in structure.species]
    colourings = [_colouring("species", colours, structure.kinds, labels=symbols)]
    if (probability := structure.probability) is not None:
        colourings.append(_ramp("species probability", probability, 0.5, 1))
    if (sigmas := structure.error_bars) is not None:
        colourings.append(_ramp("error bar (pm)", np.linalg.norm(sigmas, axis=1), 0))
    if (widths := structure.column("thermal_sigma")) is not None:
        colourings.append(_ramp("thermal width (pm)", PM_PER_ANGSTROM * widths))
    if (occupancy := structure.column("occupancy")) is not None:
        colourings.append(_ramp("occupancy", occupancy, 0, 1))
    if found:
        verdicts = np.zeros_like(structure.kinds)
        verdicts[found.false], verdicts[found.wrong] = 1, 2
        colours = [_style.GREY, _style.FALSE, _style.WRONG]
        labels = "right", "false", "wrong species"
        colourings.append(
            _colouring("the truth", colours, verdicts, labels=labels, withMissing=True)
        )
    units = structure.tetrahedra
    return {
        "positions": _base64_array(structure.positions, "<f4"),
        "colourings": colourings,
        "tetrahedra": None if units is None else _base64_array(units, "<u4"),
        "scored": bool(found),
        "missing": _base64_array(found.missing if found else [], "<f4"),
        "false": _base64_array(found.false if found else [], "<u4"),
        "missingColour": _style.MISSING,
        "falseColour": _style.FALSE,
        "reach": SLICE_REACH,
    }


def viewer_data(result: Reconstruction, structure: Structure, found: Agreement | None) -> str:
    """JSON for the scripts, with triples in the order x, y, z. It holds no text of the user's."""
    return json.dumps({"volume": _volume(result), "atoms": _atoms(structure, found)})
