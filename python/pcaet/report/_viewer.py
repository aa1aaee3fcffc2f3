"""The volume and the atoms, packed for the page's slice viewer and 3D view."""

import json
from base64 import b64encode
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize, to_hex
from numpy.typing import ArrayLike, NDArray
from PIL import Image

from ..physics.reconstruction import Reconstruction
from ..scoring.score import PM_PER_ANGSTROM
from . import _style
from ._structure import Agreement, Structure
from .pictures import SLICE_REACH, brightest, fullest_planes, volume_unit

# Beyond these the volume is binned: they trade detail for the page's size and a browser's memory.
_MOST_BYTES = 7_000_000
_MOST_VOXELS = 120_000_000
_QUALITIES = (92, 80, 65, 50)
_SHEET_ROWS = 8192  # every browser's canvas may be this high


def _base64_array(values: ArrayLike, dtype: str) -> str:
    return b64encode(np.asarray(values, dtype).tobytes()).decode()


def _sheet(planes: NDArray[np.float32], white: float, quality: int) -> bytes:
    """Planes one below the other, as a grey JPEG."""
    grey = planes.reshape(-1, planes.shape[2]) * (255 / white) + 0.5
    image = Image.fromarray(grey.clip(0, 255, out=grey).astype(np.uint8))
    return _style.compressed(image, "jpeg", quality=quality)


def _halved(volume: NDArray[np.float32]) -> NDArray[np.float32]:
    """The means of 2 × 2 × 2 voxels. An odd axis gains a plane of vacuum at its end."""
    half = np.zeros([(size + 1) // 2 for size in volume.shape], np.float32)
    for z, y, x in np.ndindex(2, 2, 2):
        part = volume[z::2, y::2, x::2]
        half[tuple(slice(size) for size in part.shape)] += part
    half /= 8
    return half


def _quality(volume: NDArray[np.float32], white: float) -> int | None:
    """The best quality at which the volume fits, going by a sample of its planes."""
    if volume.size > _MOST_VOXELS or max(volume.shape) > _SHEET_ROWS:
        return None
    step = -(-len(volume) // 24)
    sample = volume[step // 2 :: step]
    for quality in _QUALITIES:
        size = sum(len(_sheet(plane, white, quality)) for plane in sample[:, None])
        if size * len(volume) / len(sample) <= _MOST_BYTES:
            return quality
    return None


def _volume(result: Reconstruction) -> dict[str, Any]:
    volume = result.potential
    voxel = float(result.voxel_size)
    binning = 1
    while (quality := _quality(volume, white := brightest(volume))) is None:
        volume = _halved(volume)
        binning = 2 * binning
    planes = _SHEET_ROWS // volume.shape[1]
    return {
        "size": volume.shape[::-1],
        "first": [(binning - n) / 2 * voxel for n in result.potential.shape[::-1]],
        "voxel": voxel * binning,
        "binning": binning,
        "white": white,
        "unit": volume_unit(result),
        "start": fullest_planes(volume),
        "sheets": [
            b64encode(_sheet(volume[z : z + planes], white, quality)).decode()
            for z in range(0, len(volume), planes)
        ],
    }


def _colouring(name: str, colours: list[str], indices: ArrayLike, **key: Any) -> dict[str, Any]:
    """A way to colour the atoms. Its `key` has the colours' ``labels``, or their ``range``."""
    return {"name": name, "colours": colours, "index": _base64_array(indices, "u1"), **key}


def _ramp(
    name: str, values: NDArray[np.float64], low: float | None = None, high: float | None = None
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
