"""The volume that is solved for: its shape, its support and its slices."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..ops.orientation import even_with
from ..physics import geometry
from ..runtime import checks
from ..runtime.arrays import Values
from ..runtime.backend import LANES, Backend, Packed
from ..runtime.checks import InputError
from ..runtime.communicator import Communicator, rows_of
from ..runtime.identity import digest
from .modes import mode_of
from .views import Views
from .voxel_grid import VoxelGrid

SUPPORTS = ("cylinder", "box")
# The cosine of the steepest tilt that a film's volume grows for, as edge-on it would have no end.
_GRAZING = 0.25


def put_rows(backend: Backend, rows: Values, out: Packed, start: int) -> None:
    """Copy rows from the host into a volume, from its row `start` on."""
    backend.kernels.copy(backend.asarray(rows), rows_of(out, range(start, start + rows.shape[1])))


class GivenVolume:
    """A user's array ``[z, y, x]``, which may lie in a file. A rank reads only its own rows."""

    def __init__(self, name: str, value: Any, ranks: Communicator) -> None:
        stored = hasattr(value, "shape") and isinstance(getattr(value, "dtype", None), np.dtype)
        self._array: Any = value if stored else checks.host_array(name, value)
        checks.array_form(name, self._array, "z, y, x")
        self._name = name
        self._ranks = ranks
        self.shape: tuple[int, ...] = tuple(self._array.shape)
        self.rows = ranks.slab(self.shape[1]).own

    def blocks(self) -> Iterator[tuple[int, Values]]:
        """This rank's blocks of rows, each with its first row."""
        for y in self.rows[::LANES]:
            yield y, checks.real_array(self._name, self._array[:, y : y + LANES])

    def load(self, backend: Backend, out: Packed, *, flags: bool = False) -> None:
        """Fill this rank's rows; with `flags`, by whether each voxel is not zero."""
        for y, block in self.blocks():
            # The kernels' sine of an overflowed phase is finite, so no loss would show this.
            if not flags and max(float(block.max()), -float(block.min())) > 1e19:
                cause = f"{checks.option(self._name)} is so large that its images overflow"
                raise InputError(cause, "check its unit, or leave it out")
            put_rows(backend, block != 0 if flags else block, out, y - self.rows.start)

    def digest(self) -> str:
        """The same for any number of ranks."""
        own = [digest(np.asarray(block, np.float32)) for _, block in self.blocks()]
        return digest(
            np.array([mark for marks in self._ranks.allgather(own) for mark in marks], "S")
        )


@dataclass(frozen=True, eq=False)
class Region:
    """The volume's shape, and where the specimen may be: within `radius` and `mask`."""

    shape: tuple[int, ...]
    kind: str
    radius: float
    mask: GivenVolume | None = None

    def grid(self, views: Views, binning: int | None, aligning: bool = False) -> VoxelGrid:
        """The grid of these views, with the default binning if none is given."""
        return VoxelGrid(views, self.shape, binning, self.radius, aligning)

    def flags(self, backend: Backend) -> Packed | None:
        """This rank's rows of any mask, on the device."""
        if self.mask is None:
            return None
        nz, _, nx = self.shape
        flags = backend.stack((nz, len(self.mask.rows), nx))
        self.mask.load(backend, flags, flags=True)
        return flags


def slab_shape(views: Views, thickness: float) -> tuple[int, int, int]:
    """The volume that holds all that the images see of a film about the plane z = 0."""
    pixel_size = views.pixel_size
    depth = checks.number("thickness", thickness, above=0) / pixel_size
    # The outer half of the guard band carries only the weak, highest frequencies.
    reach = mode_of(views).spread(views, thickness) / 2
    y, x = np.array(views.image_shape) / 2 + (reach + np.abs(views.shifts).max()) / pixel_size
    rotations = geometry.rotations(views.angles)
    corners = np.array([(x, y, 0), (x, -y, 0)]) @ rotations  # [view, corner, (x, y, z)]
    beams = rotations[:, None, geometry.Z]
    slopes = beams[..., :2] / np.copysign(
        np.maximum(np.abs(beams[..., 2:]), _GRAZING), beams[..., 2:]
    )
    halves = np.abs(corners[..., :2] - corners[..., 2:] * slopes) + depth / 2 * np.abs(slopes)
    width, height = 2 * halves.max(axis=(0, 1))
    ny, nx = views.image_shape
    return even_with(depth, nx), even_with(height, ny), even_with(width, nx)


def checked_region(
    views: Views,
    shape: tuple[int, ...] | None,
    support: ArrayLike | str | None,
    ranks: Communicator,
    initial: GivenVolume | None = None,
) -> Region:
    """The region that the arguments of `reconstruct` ask for."""
    mask = None
    if support is not None and not isinstance(support, str):
        mask = GivenVolume("support", support, ranks)
    given = {name: array for name, array in (("initial", initial), ("support", mask)) if array}
    ny, nx = views.image_shape
    default = next((array.shape for array in given.values()), (nx, ny, nx))
    nz, _, nx = sizes = checks.sizes("shape", default if shape is None else shape, "zyx")
    for name, array in given.items():
        if array.shape != sizes:
            raise InputError(f"{name} has shape {array.shape}, but the volume {sizes}")
    if max(sizes) >= 1 << 20:
        raise InputError(f"no memory holds the shape {sizes}; it counts voxels")

    if mask is None:
        usual = "cylinder" if nz == nx else "box"
        kind = checks.choice("support", usual if support is None else support, SUPPORTS)
        return Region(sizes, kind, min(nz, nx) / 2 if kind == "cylinder" else math.inf)
    used = np.zeros((nz, nx), np.int32)
    for _, block in mask.blocks():
        used |= block.any(axis=1)
    z, x = np.nonzero(ranks.allreduce(used))
    if not len(z):
        raise InputError("support is zero everywhere; mark where the specimen may be")
    radius = float(np.hypot(z - (nz - 1) / 2, x - (nx - 1) / 2).max()) + 0.5
    return Region(sizes, "mask", radius, mask)
