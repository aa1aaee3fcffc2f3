"""The linear kernels as SciPy ``LinearOperator`` objects, for ``lsqr``, pylops and the like.

Each maps a flattened volume ``[z, y, x]`` to its flattened result, computes in float32, and has the
exact transpose. Its ``dims`` and ``dimsd`` are the shapes of the two, as pylops names them.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from . import ops
from .ops._call import settings
from .ops.rotation import checked_angles, checked_taps
from .ops.tomography import checked_views, project_views
from .runtime import checks, devices
from .runtime.arrays import Values

__all__ = ["binning", "projection", "rotation"]

_Map = Callable[[Values], Values]


class _Operator(LinearOperator):  # type: ignore[misc]
    """Two maps that are each other's transposes. It can be pickled if they can."""

    def __init__(
        self, dims: tuple[int, ...], dimsd: tuple[int, ...], forward: _Map, adjoint: _Map
    ) -> None:
        super().__init__(np.float32, (math.prod(dimsd), math.prod(dims)))
        self.dims, self.dimsd, self._maps = dims, dimsd, (forward, adjoint)

    def _matvec(self, vector: Values) -> Any:
        if np.iscomplexobj(vector):
            return self._matvec(vector.real) + 1j * self._matvec(vector.imag)
        return self._maps[0](checks.real_array("the vector", vector).reshape(self.dims)).ravel()

    def _adjoint(self) -> LinearOperator:
        return _Operator(self.dimsd, self.dims, *self._maps[::-1])


def _project(
    views: Values,
    shape: tuple[int, ...],
    adjoint: bool,
    axis: str,
    taps: int,
    factor: int | None,
    device: str,
    threads: int | None,
    source: Values,
) -> Values:
    """`project_views` from the host to an array of `shape` there."""
    if axis == "x":
        # Exchanging x and y once, for all the tilts, leaves the fast turns about y.
        views, shape = -views[:, [1, 0, 2]], (*shape[:-2], shape[-1], shape[-2])
        options = adjoint, "y", taps, factor, device, threads
        return _project(views, shape, *options, source.mT).mT
    backend = devices.for_device(device, threads)
    out = backend.empty(shape)
    project_views(backend, views, backend.asarray(source), out, adjoint, taps, factor)
    return backend.to_host(out)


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
    maps = (
        partial(op, angle=angle, axis=axis, interpolation=interpolation, threads=threads)
        for op in (ops.rotate, ops.rotate_adjoint)
    )
    return _Operator(dims, dims, *maps)


@checks.public
def binning(
    shape: tuple[int, int, int], factor: int, *, threads: int | None = None
) -> LinearOperator:
    """`pcaet.ops.bin_slices`: volumes of `shape` ``(z, y, x)`` to slices ``[slice, y, x]``."""
    dims = checks.sizes("shape", shape, "zyx")
    factor = checks.integer("factor", factor)
    return _Operator(
        dims,
        (-(-dims[0] // factor), *dims[1:]),
        partial(ops.bin_slices, factor=factor, threads=threads),
        partial(ops.bin_slices_adjoint, factor=factor, depth=dims[0], threads=threads),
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
    """`pcaet.ops.projections`, or with a `factor` `pcaet.ops.project` at each angle.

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
    dims = checks.sizes("shape", shape, "zyx")
    slices = () if factor is None else (-(-dims[0] // checks.integer("factor", factor)),)
    views = checked_views(np.atleast_1d(settings("tilt_angles", tilt_angles)), axis)
    dimsd = (len(views), *slices, *dims[1:])
    devices.for_device(device, threads)
    options = axis, checked_taps(interpolation), factor, device, threads
    return _Operator(
        dims,
        dimsd,
        partial(_project, views, dimsd, False, *options),
        partial(_project, views, dims, True, *options),
    )
