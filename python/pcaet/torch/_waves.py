"""Multislice and the image model. `ops._plans` explains the ticket that the forward ops return."""

from collections.abc import Callable
from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._cpu import LENS_MOMENTS
from ..models.sensitivity import lens_gradients
from ..ops._beam import Beam, Readout
from ..ops.imaging import centred_images
from ..ops.propagation import exit_waves
from ..physics.optics import Microscope
from ..runtime import checks
from . import _arguments
from ._arguments import checked
from ._call import TensorCall, define, new_ticket, stream


def _fake_wave(phases: Tensor, wave: Tensor | None, *_: Any) -> Tensor:
    return phases.new_empty(phases.shape[1:] if wave is None else wave.shape, dtype=torch.complex64)


def _fake_gradients(
    cotangent: Tensor, ticket: Tensor, phases: Tensor, wave: Tensor | None, *rest: Any
) -> tuple[Tensor, ...]:
    return phases.new_empty(phases.shape), _fake_wave(phases, wave), _by_shots(rest[1])


def _by_shots(defocus: Any) -> Tensor:
    """Zeros ``[defocus, (shift x, shift y, defocus)]``; or none, for an op without defoci."""
    count = defocus.numel() if isinstance(defocus, Tensor) else 0
    return torch.zeros((count, 3), dtype=torch.float64, device="cpu")


class _WaveOp:
    """An op that sends waves through slices to a readout, tied to an op for its gradients.

    Parameters
    ----------
    schema
        The readout's own arguments, which stand between those that all these ops share.
    readout
        Makes the readout of the beam and those arguments.
    fake
        An empty result, of the op's arguments.
    """

    def __init__(
        self, name: str, schema: str, readout: Callable[..., Readout], fake: Callable[..., Tensor]
    ) -> None:
        self._readout = readout
        shared = (
            f"Tensor phases, Tensor? wave, Tensor spacing, {schema}, "
            "float absorption, SymInt? threads"
        )
        self.op = define(
            name,
            f"({shared}, bool keep) -> (Tensor, Tensor)",
            self.forward,
            lambda phases, *rest: (fake(phases, *rest), new_ticket(phases)),
            self._backward,
        )
        self._gradient_op = define(
            f"{name}_gradient",
            f"(Tensor cotangent, Tensor ticket, {shared}, bool geometry) "
            "-> (Tensor, Tensor, Tensor)",
            self._gradients,
            _fake_gradients,
        )

    def forward(
        self, phases: Tensor, wave: Tensor | None, *rest: Any, out: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The result and its ticket."""
        spacing, *settings, absorption, threads, keep = rest
        ticket = new_ticket(phases)
        with stream(phases.device):
            call = TensorCall(threads, out, phases=phases, wave=wave)
            beam = Beam(call, spacing.numpy(force=True), absorption)
            storage = ticket.untyped_storage() if keep else None
            result = beam.forward(self._readout(beam, *settings), storage)
            return call.tensor(result), ticket

    def _gradients(
        self, cotangent: Tensor, ticket: Tensor, phases: Tensor, wave: Tensor | None, *rest: Any
    ) -> tuple[Tensor, ...]:
        spacing, *settings, absorption, threads, geometry = rest
        with stream(phases.device):
            call = TensorCall(threads, phases=phases, wave=wave, cotangent=cotangent)
            beam = Beam(call, spacing.numpy(force=True), absorption)
            readout = self._readout(beam, *settings)
            shape = (*(beam.batch or (1,)), readout.recipe.images, *LENS_MOMENTS)
            moments = call.backend.empty(shape, float) if geometry else None
            storage = ticket.untyped_storage()
            gradients = beam.backward(readout, True, ticket=storage, moments=moments)
            by_shots = _by_shots(settings[0])
            if moments is not None:
                energy = settings[2][0]  # the microscope's first number
                by_lens = lens_gradients(call.backend.to_host(moments).sum(axis=0), energy)
                by_shots += torch.from_numpy(by_lens[:, :3])
            return *map(call.tensor, gradients), by_shots

    def _backward(self, wanted: Any, *saved: Any) -> tuple[Tensor | None, ...]:
        by_phases, by_wave, by_shots = self._gradient_op(*saved[:-1], any(wanted[3:]))
        # Autograd sums a gradient over the axes that its argument lacks.
        return by_phases, by_wave, None, by_shots[:, 2], by_shots[:, :2]


def _camera(
    beam: Beam,
    defocus: Tensor,
    shifts: Tensor,
    microscope: list[float],
    pixel_size: float,
    image_shape: tuple[int, ...],
) -> Readout:
    lens = _arguments.microscope_from(tuple(microscope))
    defoci, moves = (tensor.numpy(force=True) for tensor in (defocus, shifts))
    return centred_images(beam, lens, pixel_size, defoci, image_shape, moves)


def _fake_images(phases: Tensor, wave: Tensor | None, *rest: Any) -> Tensor:
    _, defocus, _, _, _, image_shape, *_ = rest
    shape = (*(() if wave is None else wave.shape[:-2]), defocus.numel(), *image_shape)
    return phases.new_empty(shape, dtype=torch.float32)


_multislice = _WaveOp(
    "multislice",
    "float energy, float pixel_size, float? band_limit",
    exit_waves,
    _fake_wave,
)
_images = _WaveOp(
    "image_intensities",
    "Tensor defocus, Tensor shifts, float[] microscope, float pixel_size, SymInt[] image_shape",
    _camera,
    _fake_images,
)


def _op_arguments(phases: Tensor, wave: Tensor | None, spacing: Any, *rest: Any) -> tuple[Any, ...]:
    """The arguments of a `_WaveOp`, whose `rest` are those of its schema up to the threads."""
    if wave is not None:
        wave = _arguments.values("wave", wave, as_complex=True)
    spacing = _arguments.settings("spacing", spacing)
    return phases, wave, spacing, *rest, _arguments.tracked(phases, wave)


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
    phases = _arguments.values("phases", phases)
    numbers = energy, pixel_size, band_limit, absorption, threads
    arguments = _op_arguments(phases, wave, spacing, *numbers)
    if out is not None and _arguments.writes_directly(out, phases, wave):
        return _multislice.forward(*arguments, out=out)[0]
    return _arguments.deliver(_multislice.op(*arguments)[0], out)


@checks.public
def image_intensities(
    phases: Tensor,
    *,
    microscope: Microscope,
    pixel_size: float,
    spacing: ArrayLike | Tensor,
    defocus: ArrayLike | Tensor,
    shifts: ArrayLike | Tensor | None = None,
    image_shape: tuple[int, int] | None = None,
    wave: Tensor | None = None,
    absorption: float = 0.0,
    threads: int | None = None,
) -> Tensor:
    """`pcaet.ops.image_intensities`: images ``[defocus, y, x]`` or ``[wave, defocus, y, x]``.

    It is differentiable by `phases` ``[slice, y, x]`` in radians, real or complex, and by `wave`,
    `defocus` and `shifts`.
    """
    phases = _arguments.values("phases", phases)
    shape: tuple[int, ...] = phases.shape[1:]
    if image_shape is not None:
        shape = checked(checks.sizes, "image_shape", image_shape, "yx")
    lens = (
        _arguments.geometry("defocus", defocus),
        _arguments.geometry("shifts", (0.0, 0.0) if shifts is None else shifts),
        _arguments.microscope_numbers(microscope),
        *(pixel_size, list(shape), absorption, threads),
    )
    images: Tensor = _images.op(*_op_arguments(phases, wave, spacing, *lens))[0]
    return images
