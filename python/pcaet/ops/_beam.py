"""Waves through slices and back, whatever reads them at the far side."""

from collections.abc import Hashable
from contextlib import nullcontext
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..runtime import checks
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

    @property
    def key(self) -> Hashable:
        """Equal for two readouts that can share a plan, on waves of one shape."""

    def plan(self, backend: Backend, kept_slices: int) -> Plan:
        """The kernels' plan."""

    def read(self, plan: Plan, out: Array) -> None:
        """Write the result of the plan's exit wave."""

    def seed(self, plan: Plan, cotangent: Array) -> None:
        """Set the cotangent of the plan's exit wave from that of its result."""


class Beam:
    """A call's ``wave`` on its way through the call's ``phases``.

    `batch` is the leading shape of the waves: ``(count,)``, or ``()`` for a single one.
    """

    def __init__(self, call: Call, spacing: ArrayLike, absorption: float) -> None:
        self.call = call
        self._phases, self._attenuation = call.parts("phases", "slice, y, x")
        self.count: int = len(self._phases)
        self.shape: tuple[int, ...] = self._phases.shape[1:]
        self._absorption = checks.fraction("absorption", absorption)
        self._spacing = one_each("spacing", spacing, self.count, "slice")
        given = call.shape("wave")
        if given is not None and (len(given) > 3 or given[-2:] != self.shape):
            raise InputError(
                f"wave has shape {given}, but the slices have {self.shape}",
                "give [y, x] or [wave, y, x]",
            )
        self.batch = (given or ())[:-2]
        self._waves = self._each(given and call.array("wave", self._axes("y, x"), np.complex64))

    def forward(self, plan: Plan, readout: Readout, *, keep: bool = False) -> Array:
        """Each wave's result. With `keep`, the plan is left ready for `backward`."""
        out = self.call.out(self.batch + readout.shape, readout.dtype)
        for wave, result in zip(self._waves, self._each(out), strict=True):
            self._send(plan, wave, keep)
            readout.read(plan, result)
        return out

    def backward(
        self,
        plan: Plan,
        readout: Readout,
        wave_gradient: bool = False,
        *,
        name: str = "cotangent",
        kept: bool = False,
    ) -> Any:
        """The gradient by the phases, complex if they are; or a pair, with that by the waves.

        The call's array `name` seeds the readout. `kept` says that the plan still holds a single
        forward pass.
        """
        call = self.call
        seeds = call.array(name, self._axes(readout.axes), readout.dtype)
        if seeds.shape != (shape := self.batch + readout.shape):
            raise InputError(f"{name} has shape {seeds.shape}, but the result has {shape}")
        real = by_phases = call.out(
            self._phases.shape, np.float32 if self._attenuation is None else np.complex64
        )
        imaginary = by_waves = None
        if self._attenuation is not None:
            real, imaginary = (call.backend.empty(by_phases.shape) for _ in range(2))
        if wave_gradient:
            by_waves = call.result(self.batch + self.shape, np.complex64)
        slices = self._phases, 1.0, self._spacing, real, self._absorption, self._attenuation
        for index, by_wave in enumerate(self._each(by_waves)):
            if not kept:
                self._send(plan, self._waves[index], True)
            readout.seed(plan, seeds[index] if self.batch else seeds)
            plan.backward(*slices, imaginary, by_wave, index > 0)
        if imaginary is not None:
            with nullcontext() if isinstance(by_phases, np.ndarray) else by_phases.device:
                by_phases.real = real
                by_phases.imag = imaginary
        return (by_phases, by_waves) if wave_gradient else by_phases

    def _send(self, plan: Plan, wave: Array | None, keep: bool) -> None:
        plan.forward(
            self._phases, 1.0, self._spacing, wave, keep, self._absorption, self._attenuation
        )

    def _axes(self, single: str) -> str:
        return f"wave, {single}" if self.batch else single

    def _each(self, array: Array | None) -> list[Array]:
        """The part of each wave."""
        if not self.batch:
            return [array]
        return [None if array is None else array[index] for index in range(*self.batch)]
