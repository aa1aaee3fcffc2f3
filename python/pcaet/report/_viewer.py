"""The volume and the atoms, packed for the page's slice viewer and 3D view."""

import io
import json
from base64 import b64encode
from typing import Any

import numpy as np
from ase import Atoms
from PIL import Image

from ..physics.reconstruction import Reconstruction
from ..scoring.score import PM_PER_ANGSTROM
from ._structure import Agreement, column, error_bars, probabilities, species, tetrahedra
from ._style import MISTAKES, PALETTE
from .pictures import SLICE_REACH, brightest, fullest_planes, volume_unit

# Beyond these the volume is binned: they trade detail for the page's size and a browser's memory.
_MOST_BYTES = 7_000_000
_MOST_VOXELS = 120_000_000


def encoded(pixels: Any, kind: str, **options: int) -> bytes:
    """An image's file."""
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, kind, **options)
    return stream.getvalue()


def _volume(result: Reconstruction) -> dict[str, Any]:
    """With a JPEG of each plane."""
    volume, binning = result.potential, 1
    while True:
        white, quality = brightest(volume), 92 if volume.size < _MOST_BYTES else 65
        greys = (np.uint8((plane * (255 / white) + 0.5).clip(0, 255)) for plane in volume)
        if volume.size <= _MOST_VOXELS:
            sheets = [encoded(grey, "jpeg", quality=quality) for grey in greys]
            if sum(map(len, sheets)) <= _MOST_BYTES:
                break
        # The means of 2 × 2 × 2 voxels. An odd axis gains a plane of vacuum at its end.
        for axis, size in enumerate(volume.shape):
            volume = np.add.reduceat(volume, range(0, size, 2), axis)
        volume /= 8
        binning *= 2
    voxel = float(result.voxel_size)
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


def _atoms(atoms: Atoms, found: Agreement | None) -> dict[str, Any]:
    """The sites, the indices of each class of them, and the numbers by which they are coloured."""
    sigmas, widths = error_bars(atoms), column(atoms, "thermal_sigma")
    return {
        "positions": atoms.positions,
        "species": species(atoms),
        "columns": {
            "species probability": probabilities(atoms),
            "error bar (pm)": None if sigmas is None else np.linalg.norm(sigmas, axis=1),
            "thermal width (pm)": None if widths is None else PM_PER_ANGSTROM * widths,
            "occupancy": column(atoms, "occupancy"),
        },
        "tetrahedra": tetrahedra(atoms),
        "truth": found
        and {"missing": found.sites["missing"], "false": found.false, "wrong": found.wrong},
        "palette": PALETTE,
        "mistakes": MISTAKES,
        "reach": SLICE_REACH,
    }


def base64(data: Any) -> str:
    """Of bytes, or of an array as float32."""
    return b64encode(data if isinstance(data, bytes) else data.astype("<f4").tobytes()).decode()


def viewer_data(result: Reconstruction, atoms: Atoms, found: Agreement | None) -> str:
    """JSON for the scripts, with triples in the order x, y, z. It holds no text of the user's."""
    return json.dumps({"volume": _volume(result), "atoms": _atoms(atoms, found)}, default=base64)
