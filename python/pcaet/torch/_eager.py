"""A short way to the kernels for the commonest calls, on plain CPU tensors outside any compiler.

At 64³ the custom ops' dispatch, and the checks of settings that never change, take three times as
long as the kernels. The results are the custom ops', to the bit.
"""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from ..ops._specimen import Specimen
from ..ops.imaging import Camera
from ..ops.orientation import Chain, Turn
from ..ops.rotation import TAPS
from ..physics.optics import Microscope
from ..runtime import checks
from ..runtime.cpu import CpuBackend
from . import _arguments, _buffers
from ._call import calling
from ._openmp import torch_threads
from ._plans import cache

_MOST_SETTINGS = 256


def takes(tensor: Any) -> bool:
    """Whether the kernels can read a tensor as it is, and nothing is recording torch's ops."""
    return (
        not torch.compiler.is_compiling()
        and not torch._C._are_functorch_transforms_active()
        and type(tensor) in (Tensor, torch.nn.Parameter)
        and tensor.is_cpu
        and tensor.dtype is torch.float32
        and tensor.layout is torch.strided
        and tensor.ndim == 3
        and tensor.numel() > 0
        and tensor.is_contiguous()
        and not tensor.is_neg()
        and not torch._C._len_torch_dispatch_stack()
        and not torch._C._is_tracing()
        and torch._C._has_storage(tensor)
        and tensor.data_ptr() % 4 == 0
    )


def is_number(value: Any) -> bool:
    """Whether a value is a plain, finite number."""
    return math.isfinite(value) if isinstance(value, float) else type(value) is int


@functools.lru_cache(16)
def _backend_for(threads: int, instruction_set: str | None) -> CpuBackend:
    return CpuBackend(threads)


def _backend(threads: int | None) -> CpuBackend:
    return _backend_for(threads or torch.get_num_threads(), os.environ.get("PCAET_ISA"))


def _array(tensor: Tensor) -> NDArray[np.float32]:
    return tensor.numpy(force=True)


class _Projection(NamedTuple):
    backend: CpuBackend
    turn: Turn
    interpolation: str


class _Project(torch.autograd.Function):
    """`project` or its transpose, which are each other's backward pass."""

    @staticmethod
    def forward(ctx: Any, stack: Tensor, projection: _Projection, transposed: bool) -> Tensor:
        ctx.settings = projection, not transposed
        backend, turn, interpolation = projection
        chain = Chain(backend, TAPS[interpolation])
        planes = turn.depth if transposed and turn.depth else turn.shape[0]
        source: Any = _array(stack)
        out: Any = _buffers.empty(backend, (planes, *turn.shape[1:]), np.float32)
        with torch_threads(backend.threads):
            (chain.adjoint if transposed else chain.forward)([turn], source, out)
        return torch.from_numpy(out)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        cotangent = cotangent.contiguous()
        if takes(cotangent):
            return _Project.apply(cotangent, *ctx.settings), None, None  # type: ignore[no-untyped-call]
        (backend, (_, degrees, factor, _, depth), interpolation), transposed = ctx.settings
        angle = torch.tensor(degrees, dtype=torch.float64)
        rest = "y", interpolation, backend.threads
        if transposed:
            return (
                torch.ops.pcaet.project_adjoint(cotangent, angle, factor, depth, *rest),
                None,
                None,
            )
        return torch.ops.pcaet.project(cotangent, angle, factor, *rest), None, None


@checks.public
def project(
    volume: Tensor, angle: float, factor: int, interpolation: str, threads: int | None
) -> Tensor:
    """About y, with checked settings."""
    nz, ny, nx = volume.shape
    turn = Turn((-(-nz // factor), ny, nx), angle, factor, depth=nz)
    projection = _Projection(_backend(threads), turn, interpolation)
    slices: Tensor = _Project.apply(volume, projection, False)  # type: ignore[no-untyped-call]
    return slices


class _Imaging(NamedTuple):
    """The checked settings of `image_intensities`."""

    backend: CpuBackend
    spacing: NDArray[np.float64]
    absorption: float
    camera: Camera
    #: What the custom op for the gradient takes after the wave.
    arguments: tuple[Any, ...]


_checked: dict[Hashable, _Imaging] = {}


class _Images(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, phases: Tensor, imaging: _Imaging, keep: bool) -> Tensor:
        backend, spacing, absorption, camera, _ = imaging
        ctx.imaging = imaging
        ticket = torch.from_numpy(np.zeros(1, np.uint8))
        ctx.save_for_backward(phases, ticket)
        values = _array(phases)
        out = _buffers.empty(backend, camera.shape, np.float32)
        with (
            torch_threads(backend.threads),
            cache.borrowed(backend, camera, values.shape, keep) as entry,
        ):
            entry.plan.forward(values, 1.0, spacing, None, keep, absorption)
            camera.read(entry.plan, out)
            entry.keep_for(ticket if keep else None)
        return torch.from_numpy(out)

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        backend, spacing, absorption, camera, arguments = ctx.imaging
        phases, ticket = ctx.saved_tensors
        cotangent = cotangent.contiguous()
        if torch.is_grad_enabled() or not takes(cotangent) or not takes(phases):
            gradient = torch.ops.pcaet.image_intensities_gradient
            return gradient(cotangent, ticket, phases, None, *arguments)[0], None, None
        values = _array(phases)
        out = _buffers.empty(backend, values.shape, np.float32)
        with (
            torch_threads(backend.threads),
            cache.borrowed(backend, camera, values.shape, True, ticket) as entry,
        ):
            if not entry.holds(ticket):
                entry.plan.forward(values, 1.0, spacing, None, True, absorption)
            camera.seed(entry.plan, _array(cotangent))
            entry.plan.backward(values, 1.0, spacing, out, absorption)
            entry.keep_for(None)
        return torch.from_numpy(out), None, None


def _frozen(value: Any) -> tuple[Any, Any] | None:
    """A number or a sequence of them as part of a key, with its types; else None."""
    if is_number(value):
        return type(value), value
    if type(value) in (list, tuple) and all(map(is_number, value)):
        return tuple(map(type, value)), tuple(value)
    return None


@checks.public
def image_intensities(
    phases: Tensor,
    microscope: Microscope,
    pixel_size: float,
    spacing: Any,
    defocus: Any,
    image_shape: tuple[int, int] | None,
    absorption: float,
    threads: int | None,
) -> Tensor | None:
    """Of a plane wave. None if a setting is not plain numbers, or a phase is not finite."""
    numbers = tuple(map(_frozen, (pixel_size, spacing, defocus, absorption)))
    crop = () if image_shape is None else _frozen(image_shape)
    backend = _backend(_arguments.thread_count(threads))
    if None in numbers or crop is None:
        return None
    with torch_threads(backend.threads):
        if not backend.kernels.all_finite(_array(phases).reshape(-1)):
            return None
    lens = tuple(_arguments.microscope_numbers(microscope))
    key = backend.key, phases.shape, lens, numbers, crop
    if (imaging := _checked.get(key)) is None:
        with calling(backend.threads, phases=phases) as call:
            specimen = Specimen(call, spacing, absorption)
            optics = _arguments.microscope_from(lens)
            camera = Camera(call, specimen, optics, pixel_size, defocus, image_shape)
        if len(_checked) >= _MOST_SETTINGS:
            _checked.clear()
        distances = (torch.from_numpy(np.array(each, np.float64)) for each in (spacing, defocus))
        arguments = *distances, lens, pixel_size, camera.shape[1:], absorption, backend.threads
        imaging = _Imaging(backend, specimen.spacing, specimen.absorption, camera, arguments)
        _checked[key] = imaging
    keep = phases.requires_grad and torch.is_grad_enabled()
    images: Tensor = _Images.apply(phases, imaging, keep)  # type: ignore[no-untyped-call]
    return images
