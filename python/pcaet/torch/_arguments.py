"""Users' arguments in the types that a custom op's schema allows.

These run before the op, so `torch.compile` traces them. It is spared the checks of values, which
the op makes again.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..ops import _call
from ..physics import optics
from ..physics.optics import ABERRATIONS, UNITS, Microscope
from ..runtime.checks import InputError

T = TypeVar("T")


def checked(check: Callable[..., T], name: str, value: T, *more: Any) -> T:
    """`value` after one of `runtime.checks`."""
    if torch.compiler.is_compiling():
        return value
    return check(name, value, *more)


def values(name: str, value: Tensor, *, as_complex: bool = False) -> Tensor:
    """A tensor as float32 or complex64. torch converts it, so its gradient is converted back."""
    if not isinstance(value, Tensor):
        raise InputError(
            f"{name} must be a tensor, got {type(value).__name__}; pcaet.ops takes other arrays"
        )
    return value.to(torch.complex64 if as_complex or value.is_complex() else torch.float32)


def volume(value: Tensor) -> Tensor:
    """A volume as float32 or complex64."""
    value = values("volume", value)
    if value.ndim != 3:
        raise InputError(f"volume must have the axes [z, y, x], got shape {tuple(value.shape)}")
    return value


def settings(name: str, value: Any) -> Tensor:
    """`geometry` by which there is no gradient."""
    if isinstance(value, Tensor) and tracked(value):
        raise InputError(f"there is no gradient by {name}; give {name}.detach()")
    return geometry(name, value)


def geometry(name: str, value: Any) -> Tensor:
    """Angles or distances as a float64 host tensor, so new values need no new compiled graph."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise InputError(f"{name} must hold real numbers, got dtype {value.dtype}")
        return value.to("cpu", torch.float64)
    if not torch.compiler.is_compiling():
        return torch.from_numpy(_call.settings(name, value))
    if isinstance(value, int | float):
        # The compiler makes a changing float an input of the graph only where it meets a tensor.
        return torch.ones((), dtype=torch.float64, device="cpu") * value
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


def microscope_numbers(microscope: Microscope) -> list[float]:
    """A microscope as numbers, for `microscope_from`."""
    optics.check_microscope(microscope)
    return [
        *[getattr(microscope, name) or 0.0 for name in UNITS],
        *[microscope.aberrations.get(name, 0.0) for name in ABERRATIONS],
        *(() if microscope.mtf is None else microscope.mtf),
    ]


@functools.lru_cache(16)
def microscope_from(numbers: tuple[float, ...]) -> Microscope:
    given: dict[str, Any] = {name: x for name, x in zip(UNITS, numbers, strict=False) if x}
    rest = numbers[len(UNITS) :]
    return Microscope(
        **given,
        aberrations=dict(zip(ABERRATIONS, rest, strict=False)),
        mtf=rest[len(ABERRATIONS) :] or None,
    )


def tracked(*tensors: Tensor | None) -> bool:
    """Whether autograd would record an op on these."""
    wanted = [tensor is not None and tensor.requires_grad for tensor in tensors]
    return torch.is_grad_enabled() and any(wanted)


def writes_directly(out: Tensor, *inputs: Tensor | None) -> bool:
    """Check `out`, and return whether the kernels can write to it themselves."""
    if not isinstance(out, Tensor):
        raise InputError(f"out must be a tensor, got {type(out).__name__}")
    if tracked(out, *inputs):
        raise InputError("a call with out has no gradient; drop out, or use no_grad")
    return not torch.compiler.is_compiling()


def deliver(result: Tensor, out: Tensor | None) -> Tensor:
    """The result, or `out` with a copy of it."""
    if out is None:
        return result
    writes_directly(out, result)
    if (out.shape, out.dtype) != (result.shape, result.dtype):
        raise InputError(f"out must be a {result.dtype} tensor of shape {tuple(result.shape)}")
    return out.copy_(result)
