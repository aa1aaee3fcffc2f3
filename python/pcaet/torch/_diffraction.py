"""Scanned probes. `ops._plans` explains the ticket that comes with the patterns."""

from typing import Any

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..ops.diffraction import Scan
from ..runtime import checks
from . import _arguments
from ._call import TensorCall, define, new_ticket, stream


def _run(
    phases: Tensor,
    probes: Tensor,
    positions: Tensor,
    spacing: Tensor,
    ticket: Tensor,
    *rest: Any,
    **seed: Tensor,
) -> tuple[Tensor, ...]:
    """The patterns and their ticket; or for a `seed`, its loss and the three gradients.

    The last argument asks for `more`: to keep the waves, or for every gradient and not the first.
    """
    *beam, absorption, threads, more = rest
    with stream(phases.device):
        call = TensorCall(threads, phases=phases, probes=probes, **seed)
        scan = Scan(call, positions.numpy(force=True), spacing.numpy(force=True), absorption, *beam)
        storage = ticket.untyped_storage()
        if not seed:
            return call.tensor(scan.intensities(storage if more else None)), ticket
        losses, *gradients = map(call.tensor, scan.misfit(next(iter(seed)), more, storage))
        return losses.sum().float(), *gradients


def _fake(phases: Tensor, probes: Tensor, positions: Tensor, *_: Any) -> tuple[Tensor, ...]:
    return (
        phases.new_empty((), dtype=torch.float32),
        phases.new_empty(phases.shape),
        probes.new_empty(probes.shape),
        phases.new_empty(positions.shape, dtype=torch.float64),
    )


def _intensities_backward(wanted: Any, cotangent: Tensor, ticket: Tensor, *given: Any) -> Any:
    _, *gradients, by_positions = _gradient(
        cotangent, *given[:4], ticket, *given[4:-1], any(wanted[1:])
    )
    return *gradients, by_positions.cpu() if wanted[2] else None


def _loss_backward(wanted: Any, cotangent: Tensor, *saved: Any) -> Any:
    gradients, given = saved[:3], saved[3:]
    if any(wanted[1:]) and not given[-1]:  # Under vmap the forward pass saw none as tracked.
        gradients = _loss(*given[:-1], True)[1:]
    *scaled, by_positions = _scale(cotangent, *gradients, *given[:3])
    return *scaled, by_positions.cpu() if wanted[2] else None


def _scaled(cotangent: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
    return tuple(cotangent * gradient for gradient in tensors[:3])


_TENSORS = "Tensor phases, Tensor probes, Tensor positions, Tensor spacing"
_NUMBERS = "float energy, float pixel_size, float? band_limit, float absorption, SymInt? threads"
_SEEDED = f"{_NUMBERS}, bool every) -> (Tensor, Tensor, Tensor, Tensor)"
_intensities = define(
    "diffraction_intensities",
    f"({_TENSORS}, {_NUMBERS}, bool keep) -> (Tensor, Tensor)",
    lambda *given: _run(*given[:4], new_ticket(given[0]), *given[4:]),
    lambda phases, probes, positions, *_: (
        phases.new_empty((positions.shape[0], *probes.shape[1:]), dtype=torch.float32),
        new_ticket(phases),
    ),
    _intensities_backward,
)
_gradient = define(
    "diffraction_intensities_gradient",
    f"(Tensor cotangent, {_TENSORS}, Tensor ticket, {_SEEDED}",
    lambda cotangent, *given: _run(*given, cotangent=cotangent),
    lambda _, *given: _fake(*given),
)
_loss = define(
    "diffraction_loss",
    f"({_TENSORS}, Tensor amplitudes, {_SEEDED}",
    lambda *given: _run(*given[:4], new_ticket(given[0]), *given[5:], amplitudes=given[4]),
    _fake,
    _loss_backward,
)
# It takes the inputs too, so that a second derivative comes here and is refused.
_scale = define(
    "diffraction_loss_gradient",
    "(Tensor cotangent, Tensor by_phases, Tensor by_probes, Tensor by_positions, "
    "Tensor phases, Tensor probes, Tensor positions) -> (Tensor, Tensor, Tensor)",
    _scaled,
    _scaled,
)


def _tensors(phases: Tensor, probes: Tensor, positions: Any, spacing: Any) -> tuple[Tensor, ...]:
    return (
        _arguments.values("phases", phases),
        _arguments.values("probes", probes, as_complex=True),
        _arguments.geometry("positions", positions),
        _arguments.settings("spacing", spacing),
    )


@checks.public
def diffraction_intensities(
    phases: Tensor,
    probes: Tensor,
    positions: ArrayLike | Tensor,
    *,
    energy: float,
    pixel_size: float,
    spacing: ArrayLike | Tensor,
    band_limit: float | None = None,
    absorption: float = 0.0,
    threads: int | None = None,
) -> Tensor:
    """`pcaet.ops.diffraction_intensities`: the patterns ``[position, qy, qx]``, in FFT order.

    It is differentiable by `phases`, real or complex, by `probes` and by `positions`.
    """
    tensors = _tensors(phases, probes, positions, spacing)
    numbers = energy, pixel_size, band_limit, absorption, threads
    patterns: Tensor = _intensities(*tensors, *numbers, _arguments.tracked(*tensors))[0]
    return patterns


@checks.public
def diffraction_loss(
    phases: Tensor,
    probes: Tensor,
    positions: ArrayLike | Tensor,
    amplitudes: Tensor,
    *,
    energy: float,
    pixel_size: float,
    spacing: ArrayLike | Tensor,
    band_limit: float | None = None,
    absorption: float = 0.0,
    threads: int | None = None,
) -> Tensor:
    """`pcaet.ops.diffraction_loss`, as a scalar with the gradients of `diffraction_intensities`.

    It finds the gradients on its way, so it keeps no waves and makes no patterns.
    """
    tensors = _tensors(phases, probes, positions, spacing)
    loss: Tensor = _loss(
        *tensors,
        _arguments.settings("amplitudes", _arguments.values("amplitudes", amplitudes)),
        *(energy, pixel_size, band_limit, absorption, threads),
        _arguments.tracked(*tensors[1:]),
    )[0]
    return loss
