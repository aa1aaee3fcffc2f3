"""Rotations and line integrals of volumes ``[z, y, x]``. Their tables are made beforehand."""

from __future__ import annotations

import contextlib
import importlib.util
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.fft
import torch

THREADS = torch.get_num_threads()
POOL = ThreadPoolExecutor(THREADS)

Turn = Callable[[np.ndarray], np.ndarray]


class Way(NamedTuple):
    name: str
    #: Of its interpolation along each axis.
    taps: float
    turn: Turn


def _sampling(rows: int, columns: int, angle: float) -> np.ndarray:
    """The matrix that takes a result's (column, row, 1) to the place that it samples."""
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    turn, centre = np.array([[cos, -sin], [sin, cos]]), (np.array([columns, rows]) - 1) / 2
    return np.column_stack([turn, centre - turn @ centre])


def _grid(rows: int, columns: int, angle: float, depth: int) -> torch.Tensor:
    """For ``grid_sample``, onto `depth` rows about the same centre."""
    x, y = np.meshgrid(np.arange(columns), np.arange(depth) - (depth - rows) / 2)
    places = np.stack([x, y, np.ones(x.shape)], axis=-1) @ _sampling(rows, columns, angle).T
    return torch.tensor((2 * places + 1) / (columns, rows) - 1, dtype=torch.float32)


def _with_torch(grid: torch.Tensor, planes: np.ndarray) -> np.ndarray:
    """The threads share a batch, and the channels of each share the work on the grid."""
    batch = next(n for n in range(min(THREADS, len(planes)), 0, -1) if len(planes) % n == 0)
    images = torch.from_numpy(planes).unflatten(0, (batch if batch > 1 else len(planes), -1))
    grids = grid.expand(len(images), *grid.shape)
    return torch.grid_sampler(images, grids, 0, 0, False).flatten(0, 1).numpy()


def _with_opencv(matrix: np.ndarray, interpolation: int, planes: np.ndarray) -> np.ndarray:
    import cv2

    if planes.strides[2] != planes.itemsize:
        planes = np.ascontiguousarray(planes)
    out, flags = np.empty(planes.shape, np.float32), interpolation | cv2.WARP_INVERSE_MAP

    def turn(indices: range) -> None:
        for k in indices:
            cv2.warpAffine(planes[k], matrix, planes.shape[:0:-1], out[k], flags)

    if len(planes) < 2 * THREADS or planes.size < 2**17:  # OpenCV shares a plane by itself
        turn(range(len(planes)))
    else:
        list(POOL.map(turn, (range(first, len(planes), THREADS) for first in range(THREADS))))
    return out


def _with_shears(ramps: list[np.ndarray], planes: np.ndarray) -> np.ndarray:
    """Three periodic shears, which wrap what should leave the grid."""
    for axis, ramp in zip((1, 2, 1), ramps, strict=True):
        spectrum = scipy.fft.rfft(planes, axis=axis, workers=THREADS)
        spectrum *= ramp
        planes = scipy.fft.irfft(spectrum, planes.shape[axis], axis, None, True, THREADS)
    return planes


def _ramps(rows: int, columns: int, angle: float) -> list[np.ndarray]:
    def ramp(size: int, lines: int, slope: float) -> np.ndarray:
        shifts = slope * (np.arange(lines) - (lines - 1) / 2)
        return np.exp(2j * np.pi * np.outer(np.fft.rfftfreq(size), shifts)).astype(np.complex64)

    outer = ramp(rows, columns, math.tan(math.radians(angle) / 2))
    return [outer, ramp(columns, rows, -math.sin(math.radians(angle))).T, outer]


def ways(shape: tuple[int, ...], angle: float, axis: str) -> Iterator[Way]:
    """Of turning a volume about an axis. The result may have any strides."""
    across = "zyx".index(axis)
    plane = *(size for k, size in enumerate(shape) if k != across), angle if axis == "y" else -angle

    def by_planes(turn: Callable[..., np.ndarray], *tables: object) -> Turn:
        return lambda volume: np.moveaxis(turn(*tables, np.moveaxis(volume, across, 0)), 0, across)

    yield Way("torch, bilinear", 2, by_planes(_with_torch, _grid(*plane, plane[0])))
    yield Way("Fourier shears, scipy.fft", math.inf, by_planes(_with_shears, _ramps(*plane)))
    with contextlib.suppress(ImportError):
        import cv2

        for name, taps in ("linear", 2), ("cubic", 4), ("Lanczos4", 8):
            flag = getattr(cv2, f"INTER_{name.upper()}")
            yield Way(f"OpenCV, {name}", taps, by_planes(_with_opencv, _sampling(*plane), flag))


def _depth(nz: int, nx: int, angle: float) -> int:
    """Of a grid that holds the turned plane."""
    return (
        math.ceil(nz * math.cos(math.radians(angle)) + nx * abs(math.sin(math.radians(angle)))) + 1
    )


def _views_in_torch(
    grids: list[torch.Tensor], adjoint: bool, nz: int, values: np.ndarray
) -> np.ndarray:
    if not adjoint:
        return np.array([_with_torch(grid, values.swapaxes(0, 1)).sum(axis=1) for grid in grids])
    total = torch.zeros(values.shape[1], 1, nz, values.shape[2])
    for grid, image in zip(grids, torch.from_numpy(values), strict=True):
        rays = image[:, None, None].expand(-1, 1, len(grid), -1)
        grids = grid.expand(len(image), *grid.shape)
        total += torch.ops.aten.grid_sampler_2d_backward(
            rays, total, grids, 0, 0, False, [True, False]
        )[0]
    return total[:, 0].numpy().swapaxes(0, 1)


def projectors(shape: tuple[int, ...], angles: np.ndarray, adjoint: bool) -> Iterator[Way]:
    """Of the line integrals ``[tilt, y, x]``, or their transpose."""
    nz, _, nx = shape
    if not importlib.util.find_spec("astra"):
        grids = [_grid(nz, nx, angle, _depth(nz, nx, angle)) for angle in angles]
        yield Way("torch, bilinear", 2, partial(_views_in_torch, grids, adjoint, nz))
        return
    import astra

    views = astra.create_proj_geom("parallel", 1.0, nx, -np.radians(angles))
    tomography = astra.OpTomo(
        astra.create_projector("linear", views, astra.create_vol_geom(nz, nx))
    )

    def by_planes(values: np.ndarray) -> np.ndarray:
        planes = np.ascontiguousarray(values.swapaxes(0, 1))
        return np.stack(list(map(tomography.BP if adjoint else tomography.FP, planes)), axis=1)

    yield Way("ASTRA, linear, on one thread", 2, by_planes)
