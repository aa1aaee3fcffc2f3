"""Atoms into slices, differentiable by the atoms."""

from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.utils.dlpack import from_dlpack

from .. import ops
from ..physics.scattering import THERMAL_SIGMA
from ..runtime import checks
from . import _arguments
from ._arguments import checked
from ._call import define, stream


def _run(op: Any, place: torch.device, stack: Any, *arguments: Any, **more: Any) -> Any:
    """One of the two ops, of the slices' shape or their cotangent, and the shared arguments."""
    positions, numbers, strengths, widths = (tensor.detach() for tensor in arguments[:4])
    more |= zip(("pixel_size", "spacing", "threads"), arguments[4:], strict=True)
    with stream(place):
        return op(positions, numbers, stack, strengths=strengths, thermal_sigma=widths, **more)


def _slices(*arguments: Any) -> Tensor:
    *shared, shape, device = arguments
    return from_dlpack(_run(ops.atom_slices, device, shape, *shared, device=device.type))


def _gradients(cotangent: Tensor, *shared: Any) -> Tensor:
    found = _run(ops.atom_slices_gradient, cotangent.device, cotangent.detach(), *shared)
    return torch.from_numpy(np.column_stack(found))


def _backward(_: Any, cotangent: Tensor, *arguments: Any) -> tuple[Any, ...]:
    """Autograd sums the gradient by a number that all the atoms share."""
    found = _gradient_op(cotangent, *arguments[:-2])
    return found[:, :3], None, found[:, 3], found[:, 4]


_SHARED = (
    "Tensor positions, Tensor numbers, Tensor strengths, Tensor thermal_sigma, "
    "float pixel_size, float spacing, SymInt? threads"
)
_gradient_op = define(
    "atom_slices_gradient",
    f"(Tensor cotangent, {_SHARED}) -> Tensor",
    _gradients,
    lambda _, positions, *__: positions.new_empty(len(positions), 5),
)
_op = define(
    "atom_slices",
    f"({_SHARED}, SymInt[] shape, Device device) -> Tensor",
    _slices,
    lambda *given: torch.empty(given[-2], dtype=torch.float32, device=given[-1]),
    _backward,
)


@checks.public
def atom_slices(
    positions: ArrayLike | Tensor,
    numbers: ArrayLike | Tensor,
    shape: tuple[int, int, int],
    *,
    pixel_size: float,
    spacing: float,
    strengths: ArrayLike | Tensor = 1.0,
    thermal_sigma: ArrayLike | Tensor = THERMAL_SIGMA,
    device: str = "cpu",
    threads: int | None = None,
) -> Tensor:
    """`pcaet.ops.atom_slices`: ``[slice, y, x]`` in V Å, on `device`, ``"cpu"`` or ``"cuda"``.

    It is differentiable by `positions`, `strengths` and `thermal_sigma`.
    """
    sizes: tuple[int, ...] = checked(checks.sizes, "shape", shape, "zyx")
    slices: Tensor = _op(
        _arguments.geometry("positions", positions),
        _arguments.settings("numbers", numbers),
        _arguments.geometry("strengths", strengths),
        _arguments.geometry("thermal_sigma", thermal_sigma),
        *(pixel_size, spacing, threads),
        list(sizes),
        torch.device(checked(checks.choice, "device", device, ("cpu", "cuda"))),
    )
    return slices
