"""The linear kernels as SciPy ``LinearOperator`` objects, for ``lsqr``, pylops and the like.

Each maps a flattened volume ``[z, y, x]`` to its flattened result, computes in float32, and has the
exact transpose. Its ``dims`` and ``dimsd`` are the shapes of the two, as pylops names them.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from . import ops
from .ops._call import settings
from .ops.orientation import Chain, rotation_steps
from .ops.rotation import checked_angles, checked_taps
from .physics import geometry
from .runtime import checks, devices

__all__ = ["binning", "projection", "rotation"]

_Map = Callable[[NDArray[Any]], NDArray[Any]]


def _operator(
    dims: tuple[int, ...], dimsd: tuple[int, ...], forward: _Map, adjoint: _Map
) -> LinearOperator:
    def flat(function: _Map, shape: tuple[int, ...]) -> _Map:
        def apply(vector: NDArray[Any]) -> NDArray[Any]:
            if np.iscomplexobj(vector):
                return np.asarray(apply(vector.real) + 1j * apply(vector.imag))
            return function(checks.real_array("the vector", vector).reshape(shape)).ravel()

        return apply

    operator = LinearOperator(
        (math.prod(dimsd), math.prod(dims)),
        matvec=flat(forward, dims),
        rmatvec=flat(adjoint, dimsd),
        dtype=np.float32,
    )
    operator.dims = dims
    operator.dimsd = dimsd
    return operator


@checks.public
def rotation(
    shape: tuple[int, int, int],
    angle: ArrayLike,
    *,
    axis: str = "y",
    interpolation: str = "sinc",
    threads: int | None = None,
) -> LinearOperator:
    """`pcaet.ops.rotate` of volumes of `shape` ``(z, y, x)``, by `angle` in degrees."""
    dims = checks.sizes("shape", shape, "zyx")
    checked_angles(angle, axis)
    checked_taps(interpolation)
    options: dict[str, Any] = {"axis": axis, "interpolation": interpolation, "threads": threads}
    return _operator(
        dims,
        dims,
        lambda volume: ops.rotate(volume, angle, **options),
        lambda volume: ops.rotate_adjoint(volume, angle, **options),
    )


@checks.public
def binning(
    shape: tuple[int, int, int], factor: int, *, threads: int | None = None
) -> LinearOperator:
    """`pcaet.ops.bin_slices`: volumes of `shape` ``(z, y, x)`` to slices ``[slice, y, x]``."""
    dims = checks.sizes("shape", shape, "zyx")
    factor = checks.integer("factor", factor)
    return _operator(
        dims,
        (-(-dims[0] // factor), *dims[1:]),
        lambda volume: ops.bin_slices(volume, factor, threads=threads),
        lambda slices: ops.bin_slices_adjoint(slices, factor, dims[0], threads=threads),
    )


@checks.public
def projection(
    shape: tuple[int, int, int],
    tilt_angles: ArrayLike,
    factor: int | None = None,
    *,
    axis: str = "y",
    interpolation: str = "sinc",
    device: str = "cpu",
    threads: int | None = None,
) -> LinearOperator:
    """`pcaet.ops.project` at many angles, with the volume kept in the kernels' layout between them.

    Parameters
    ----------
    shape
        ``(z, y, x)`` of the volume.
    tilt_angles
        One angle or ``[tilt]``, in degrees about `axis`. Or ``[tilt, 3]`` or ``[tilt, 3, 3]``, as
        in `pcaet.TiltSeries`.
    factor
        The planes in each slice, for a result ``[tilt, slice, y, x]``. By default all are summed,
        which gives the images ``[tilt, y, x]`` of ordinary tomography.
    device
        Where the work is done. The vectors are numpy's in any case.
    """
    nz, ny, nx = dims = checks.sizes("shape", shape, "zyx")
    planes = nz if factor is None else checks.integer("factor", factor)
    tilts = np.atleast_1d(settings("tilt_angles", tilt_angles))
    views = [checked_angles(t, axis) for t in geometry.checked_tilt_angles(tilts)]
    taps = checked_taps(interpolation)
    backend = devices.for_device(device, threads)
    if axis == "x":
        # Exchanging x and y once, for all the tilts, leaves the fast turns about y.
        views = [(-pitch, 0.0, 0.0) for _, pitch, _ in views]
        ny, nx = (nx, ny)
    chains = [rotation_steps((nz, ny, nx), view, factor) for view in views]
    stacks = (len(views), -(-nz // planes), ny, nx)

    def exchanged(array: NDArray[Any]) -> NDArray[Any]:
        return array.swapaxes(-1, -2) if axis == "x" else array

    def forward(volume: NDArray[Any]) -> NDArray[Any]:
        chain = Chain(backend, taps)
        packed = backend.pack(exchanged(volume))
        slices = backend.empty(stacks)
        for tilt, steps in enumerate(chains):
            chain.forward(steps, packed, slices[tilt])
        return exchanged(backend.to_host(slices))

    def adjoint(images: NDArray[Any]) -> NDArray[Any]:
        chain = Chain(backend, taps)
        packed = backend.zeros((nz, ny, nx))
        slices = backend.asarray(exchanged(images)).reshape(stacks)
        for tilt, steps in enumerate(chains):
            chain.adjoint(steps, slices[tilt], packed, add=1.0)
        return exchanged(backend.to_host(backend.unpack(packed)))

    dimsd = (len(views), *(() if factor is None else stacks[1:2]), *dims[1:])
    return _operator(dims, dimsd, forward, adjoint)
