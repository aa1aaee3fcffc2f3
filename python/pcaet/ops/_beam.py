"""Waves through slices and back, whatever reads them at the far side."""

from collections.abc import Hashable
from contextlib import nullcontext
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from .._cpu import LINEAR
from ..runtime import checks
from ..runtime.arrays import Floats
from ..runtime.backend import Array, Backend, Plan
from ..runtime.checks import InputError
from ._call import Call, one_each


class Readout(Protocol):
    """What becomes of one exit wave."""

    #: The axes, the shape and the type of its result.
    axes: str
    shape: tuple[int, ...]
    dtype: type
    #: The images that a plan needs room for.
    exposures: int
    #: Their exposures, as the kernels take them. None reads the wave itself.
    shots: Floats | None

    @property
    def key(self) -> Hashable:
        """Equal for two readouts that can share a plan, on waves of one shape."""

    def plan(self, backend: Backend, kept_slices: int) -> Plan:
        """The kernels' plan."""


class Beam:
    """A call's ``wave`` on its way through the call's ``phases``.

    `batch` is the leading shape of the waves: ``(count,)``, or ``()`` for a single one.
    """

    def __init__(self, call: Call, spacing: ArrayLike, absorption: float) -> None:
        self.call = call
        phases, attenuation = call.parts("phases", "slice, y, x")
        self.count: int = len(phases)
        self.shape: tuple[int, ...] = phases.shape[1:]
        absorption = checks.fraction("absorption", absorption)
        steps = one_each("spacing", spacing, self.count, "slice")
        given = call.shape("wave")
        if given is not None and (len(given) > 3 or given[-2:] != self.shape):
            raise InputError(
                f"wave has shape {given}, but the slices have {self.shape}",
                "give [y, x] or [wave, y, x]",
            )
        self.batch = (given or ())[:-2]
        waves = given and self._batched(call.array("wave", self._axes("y, x"), np.complex64))
        self._inputs = phases, steps, absorption, attenuation, waves

    def forward(self, plan: Plan, readout: Readout, *, keep: bool = False) -> Array:
        """Each wave's result. With `keep`, the plan is left ready for one wave's `backward`."""
        out = self.call.out(self.batch + readout.shape, readout.dtype)
        plan.send(*self._inputs, readout.shots, self._batched(out), keep)
        return out

    def backward(
        self,
        plan: Plan,
        readout: Readout,
        wave_gradient: bool = False,
        *,
        name: str = "cotangent",
        loss: int = LINEAR,
        kept: bool = False,
        moments: Array | None = None,
    ) -> Any:
        """The gradient by the phases, complex if they are; or a pair, with that by the waves.

        The call's array `name` seeds the readout, which for images is as `loss` takes it. `losses`
        and any `moments` then get those of each image. `kept` says that the plan still holds a
        single forward pass.
        """
        call = self.call
        seeds = call.array(name, self._axes(readout.axes), readout.dtype)
        if seeds.shape != (shape := self.batch + readout.shape):
            raise InputError(f"{name} has shape {seeds.shape}, but the result has {shape}")
        phases, _, _, attenuation, _ = self._inputs
        real = by_phases = call.out(
            phases.shape, np.float32 if attenuation is None else np.complex64
        )
        imaginary = None
        if attenuation is not None:
            real, imaginary = (call.backend.empty(phases.shape) for _ in range(2))
        by_waves = call.result(self.batch + self.shape, np.complex64) if wave_gradient else None
        seeds = self._batched(seeds)
        self.losses = call.backend.empty(seeds.shape[:2], np.float64)
        outputs = self.losses, moments, real, imaginary, self._batched(by_waves)
        plan.send_back(*self._inputs, readout.shots, seeds, loss, *outputs, kept)
        if imaginary is not None:
            with nullcontext() if isinstance(by_phases, np.ndarray) else by_phases.device:
                by_phases.real = real
                by_phases.imag = imaginary
        return (by_phases, by_waves) if wave_gradient else by_phases

    def _axes(self, single: str) -> str:
        return f"wave, {single}" if self.batch else single

    def _batched(self, array: Array | None) -> Array:
        """With the axis of the waves, even for a single one."""
        return array if self.batch or array is None else array.reshape(1, *array.shape)
