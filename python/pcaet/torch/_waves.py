"""Multislice and the image model. `_plans` explains the ticket that the forward ops return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..ops._specimen import Readout, Specimen
from ..ops.imaging import Camera
from ..ops.propagation import ExitWave
from ..physics.optics import Microscope
from ..runtime import checks
from . import _arguments, _eager
from ._arguments import checked
from ._call import TAGS, TensorCall, calling, on_host
from ._plans import cache


def _ticket(phases: Tensor) -> Tensor:
    return phases.new_zeros(1, dtype=torch.uint8)


def _forward(
    call: TensorCall, specimen: Specimen, readout: Readout, ticket: Tensor | None
) -> Tensor:
    """The result, with the waves kept for `ticket` if there is one."""
    # A batch is sent again in the backward pass, so that memory does not grow with it.
    ticket = None if specimen.batch > (1,) else ticket
    out = readout.out(call, specimen)
    keep = ticket is not None
    with cache.borrowed(call.backend, readout, (specimen.count, *specimen.shape), keep) as entry:
        specimen.forward(entry.plan, readout, out, keep=keep)
        entry.keep_for(ticket)
    return call.tensor(out)


def _backward(
    call: TensorCall, specimen: Specimen, readout: Readout, ticket: Tensor
) -> tuple[Tensor, Tensor]:
    cotangent = readout.cotangent(call, specimen)
    by_phases = specimen.gradient_out()
    by_wave = specimen.wave_gradient_out()
    shape = specimen.count, *specimen.shape
    with cache.borrowed(call.backend, readout, shape, True, ticket) as entry:
        kept = entry.holds(ticket)
        specimen.backward(entry.plan, readout, cotangent, by_phases, by_wave, kept=kept)
        entry.keep_for(None)
    return call.tensor(by_phases), call.tensor(by_wave)


@torch.library.custom_op("pcaet::multislice", mutates_args=(), tags=TAGS)
def _multislice(
    phases: Tensor,
    wave: Tensor | None,
    spacing: Tensor,
    energy: float,
    pixel_size: float,
    band_limit: float | None,
    absorption: float,
    threads: int | None,
    keep: bool,
) -> tuple[Tensor, Tensor]:
    readout = ExitWave(energy, pixel_size, band_limit)
    ticket = _ticket(phases)
    with calling(threads, phases=phases, wave=wave) as call:
        specimen = Specimen(call, on_host(spacing), absorption)
        return _forward(call, specimen, readout, ticket if keep else None), ticket


@torch.library.custom_op("pcaet::multislice_gradient", mutates_args=(), tags=TAGS)
def _multislice_gradient(
    cotangent: Tensor,
    ticket: Tensor,
    phases: Tensor,
    wave: Tensor | None,
    spacing: Tensor,
    energy: float,
    pixel_size: float,
    band_limit: float | None,
    absorption: float,
    threads: int | None,
) -> tuple[Tensor, Tensor]:
    tensors = {"phases": phases, "wave": wave, "cotangent": cotangent}
    with calling(threads, **tensors) as call:
        specimen = Specimen(call, on_host(spacing), absorption)
        return _backward(call, specimen, ExitWave(energy, pixel_size, band_limit), ticket)


@torch.library.custom_op("pcaet::image_intensities", mutates_args=(), tags=TAGS)
def _images(
    phases: Tensor,
    wave: Tensor | None,
    spacing: Tensor,
    defocus: Tensor,
    microscope: Sequence[float],
    pixel_size: float,
    image_shape: Sequence[int],
    absorption: float,
    threads: int | None,
    keep: bool,
) -> tuple[Tensor, Tensor]:
    lens = _arguments.microscope_from(tuple(microscope))
    ticket = _ticket(phases)
    with calling(threads, phases=phases, wave=wave) as call:
        specimen = Specimen(call, on_host(spacing), absorption)
        camera = Camera(call, specimen, lens, pixel_size, on_host(defocus), tuple(image_shape))
        return _forward(call, specimen, camera, ticket if keep else None), ticket


@torch.library.custom_op("pcaet::image_intensities_gradient", mutates_args=(), tags=TAGS)
def _images_gradient(
    cotangent: Tensor,
    ticket: Tensor,
    phases: Tensor,
    wave: Tensor | None,
    spacing: Tensor,
    defocus: Tensor,
    microscope: Sequence[float],
    pixel_size: float,
    image_shape: Sequence[int],
    absorption: float,
    threads: int | None,
) -> tuple[Tensor, Tensor]:
    lens = _arguments.microscope_from(tuple(microscope))
    tensors = {"phases": phases, "wave": wave, "cotangent": cotangent}
    with calling(threads, **tensors) as call:
        specimen = Specimen(call, on_host(spacing), absorption)
        camera = Camera(call, specimen, lens, pixel_size, on_host(defocus), tuple(image_shape))
        return _backward(call, specimen, camera, ticket)


def _fake_wave(phases: Tensor, wave: Tensor | None) -> Tensor:
    return phases.new_empty(phases.shape[1:] if wave is None else wave.shape, dtype=torch.complex64)


def _fake_images(phases: Tensor, wave: Tensor | None, *rest: Any) -> tuple[Tensor, Tensor]:
    _, defocus, _, _, image_shape, *_ = rest
    shape = (*(() if wave is None else wave.shape[:-2]), defocus.numel(), *image_shape)
    return phases.new_empty(shape, dtype=torch.float32), _ticket(phases)


def _fake_gradients(
    cotangent: Tensor, ticket: Tensor, phases: Tensor, wave: Tensor | None, *_: Any
) -> tuple[Tensor, Tensor]:
    dtype = torch.complex64 if phases.is_complex() else torch.float32
    return phases.new_empty(phases.shape, dtype=dtype), _fake_wave(phases, wave)


def _register(forward: Any, fake: Callable[..., Any], gradient: Any, tensors: int) -> None:
    """Tie an op, whose first `tensors` arguments are tensors, to the op for its gradients."""

    def save(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, Tensor]) -> None:
        ctx.save_for_backward(output[1], *inputs[:tensors])
        ctx.settings = inputs[tensors:-1]
        ctx.count = len(inputs)

    def backward(ctx: Any, cotangent: Tensor, _: Any) -> tuple[Tensor | None, ...]:
        by_phases, by_wave = gradient(cotangent, *ctx.saved_tensors, *ctx.settings)
        return by_phases, by_wave if ctx.needs_input_grad[1] else None, *[None] * (ctx.count - 2)

    forward.register_fake(fake)
    forward.register_autograd(backward, setup_context=save)
    gradient.register_fake(_fake_gradients)


_register(
    _multislice,
    lambda phases, wave, *_: (_fake_wave(phases, wave), _ticket(phases)),
    _multislice_gradient,
    tensors=3,
)
_register(_images, _fake_images, _images_gradient, tensors=4)


def _inputs(
    phases: Tensor, wave: Tensor | None, spacing: ArrayLike | Tensor
) -> tuple[Tensor, Tensor | None, Tensor]:
    return (
        _arguments.values("phases", phases),
        None if wave is None else _arguments.values("wave", wave, as_complex=True),
        _arguments.settings("spacing", spacing),
    )


def _tracked(phases: Tensor, wave: Tensor | None) -> bool:
    wanted = phases.requires_grad or (wave is not None and wave.requires_grad)
    return wanted and torch.is_grad_enabled()


@checks.public
def multislice(
    phases: Tensor,
    *,
    energy: float,
    pixel_size: float,
    spacing: ArrayLike | Tensor,
    wave: Tensor | None = None,
    band_limit: float | None = None,
    absorption: float = 0.0,
    out: Tensor | None = None,
    threads: int | None = None,
) -> Tensor:
    """`pcaet.ops.multislice`: the exit wave ``[y, x]`` or ``[wave, y, x]``.

    It is differentiable by `phases` ``[slice, y, x]`` in radians, real or complex, and by `wave`.
    """
    phases, wave, steps = _inputs(phases, wave, spacing)
    beam = (
        checked(checks.number, "energy", energy),
        checked(checks.number, "pixel_size", pixel_size),
        None if band_limit is None else checked(checks.number, "band_limit", band_limit),
    )
    absorption = checked(checks.number, "absorption", absorption)
    threads = _arguments.thread_count(threads)
    if out is not None and _arguments.writes_directly(out, phases, wave):
        with calling(threads, phases=phases, wave=wave, out=out) as call:
            return _forward(call, Specimen(call, on_host(steps), absorption), ExitWave(*beam), None)
    keep = _tracked(phases, wave)
    result: Tensor = _multislice(phases, wave, steps, *beam, absorption, threads, keep)[0]
    return result if out is None else out.copy_(result)


@checks.public
def image_intensities(
    phases: Tensor,
    *,
    microscope: Microscope,
    pixel_size: float,
    spacing: ArrayLike | Tensor,
    defocus: ArrayLike | Tensor,
    image_shape: tuple[int, int] | None = None,
    wave: Tensor | None = None,
    absorption: float = 0.0,
    threads: int | None = None,
) -> Tensor:
    """`pcaet.ops.image_intensities`: images ``[defocus, y, x]`` or ``[wave, defocus, y, x]``.

    It is differentiable by `phases` ``[slice, y, x]`` in radians, real or complex, and by `wave`.
    """
    if wave is None and _eager.takes(phases):
        settings = microscope, pixel_size, spacing, defocus, image_shape, absorption, threads
        if (direct := _eager.image_intensities(phases, *settings)) is not None:
            return direct
    phases, wave, steps = _inputs(phases, wave, spacing)
    shape: tuple[int, ...] = phases.shape[1:]
    if image_shape is not None:
        shape = checked(checks.sizes, "image_shape", image_shape, "yx")
    images: Tensor = _images(
        phases,
        wave,
        steps,
        _arguments.settings("defocus", defocus),
        _arguments.microscope_numbers(microscope),
        checked(checks.number, "pixel_size", pixel_size),
        list(shape),
        checked(checks.number, "absorption", absorption),
        _arguments.thread_count(threads),
        _tracked(phases, wave),
    )[0]
    return images
