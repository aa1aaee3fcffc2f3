"""Waves through slices and back, whatever reads them at the far side."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..runtime import checks
from ..runtime.backend import Array, Backend, Plan
from ..runtime.checks import InputError
from ._call import Call, settings


class Readout(Protocol):
    """What becomes of one exit wave."""

    #: The images that a plan needs room for.
    exposures: int

    @property
    def key(self) -> Hashable:
        """Equal for two readouts that can share a plan."""

    def plan(self, backend: Backend, shape: tuple[int, ...], kept_slices: int) -> Plan:
        """The kernels' plan for waves of `shape`."""

    def out(self, call: Call, specimen: Specimen) -> Array:
        """The array for the results of all the waves."""

    def cotangent(self, call: Call, specimen: Specimen) -> Array:
        """The call's cotangent of that array, checked."""

    def read(self, plan: Plan, out: Array) -> None:
        """Write the result of the plan's exit wave."""

    def seed(self, plan: Plan, cotangent: Array) -> None:
        """Set the cotangent of the plan's exit wave from that of its result."""


class Specimen:
    """A call's ``phases`` and ``wave``, checked and in the form that the kernels take.

    `batch` is the leading shape of the waves: ``(count,)``, or ``()`` for a single one.
    """

    def __init__(self, call: Call, spacing: ArrayLike, absorption: float) -> None:
        self._call = call
        self._phases, self._attenuation = call.parts("phases", "slice, y, x")
        self.count: int = self._phases.shape[0]
        self.shape: tuple[int, ...] = self._phases.shape[1:]
        self.absorption = checks.fraction("absorption", absorption)
        distances = settings("spacing", spacing)
        if distances.shape not in ((), (self.count,)):
            raise InputError(
                f"spacing has shape {distances.shape} for {self.count} slices; "
                "give a number, or one for each slice"
            )
        self.spacing = np.full(self.count, distances)
        self.batch: tuple[int, ...] = ()
        self._waves: list[Array | None] = [None]
        if (given := call.shape("wave")) is not None:
            if len(given) > 3 or given[-2:] != self.shape:
                raise InputError(
                    f"wave has shape {given}, but the slices have {self.shape}; "
                    "give [y, x] or [wave, y, x]"
                )
            self.batch = given[:-2]
            self._waves = self._each(call.complex("wave", self.axes("y, x")))

    def axes(self, single: str) -> str:
        """The axes of an array that has the axes `single` for each wave."""
        return f"wave, {single}" if self.batch else single

    def gradient_out(self) -> Array:
        """The call's array for the gradient by the phases, which is complex if they are."""
        dtype = np.float32 if self._attenuation is None else np.complex64
        return self._call.out((self.count, *self.shape), dtype)

    def wave_gradient_out(self) -> Array:
        """A new array for the gradient by the waves."""
        return self._call.result((*self.batch, *self.shape), np.complex64)

    def forward(self, plan: Plan, readout: Readout, out: Array, *, keep: bool = False) -> None:
        """Write each wave's result. With `keep`, the plan is left ready for `backward`."""
        for wave, result in zip(self._waves, self._each(out), strict=True):
            self._send(plan, wave, keep)
            readout.read(plan, result)

    def backward(
        self,
        plan: Plan,
        readout: Readout,
        cotangent: Array,
        by_phases: Array,
        by_wave: Array | None = None,
        *,
        kept: bool = False,
    ) -> None:
        """Write the gradients. `kept` says that the plan still holds a single forward pass."""
        real = by_phases
        imaginary = None
        if self._attenuation is not None:
            real, imaginary = (self._call.backend.empty(by_phases.shape) for _ in range(2))
        specimen = self._phases, 1.0, self.spacing, real, self.absorption, self._attenuation
        by_waves = [None] * len(self._waves) if by_wave is None else self._each(by_wave)
        for index, seed in enumerate(self._each(cotangent)):
            if not kept:
                self._send(plan, self._waves[index], True)
            readout.seed(plan, seed)
            plan.backward(*specimen, imaginary, by_waves[index], index > 0)
        if imaginary is not None:
            self._call.join(real, imaginary, by_phases)

    def _send(self, plan: Plan, wave: Array | None, keep: bool) -> None:
        plan.forward(
            self._phases, 1.0, self.spacing, wave, keep, self.absorption, self._attenuation
        )

    def _each(self, array: Array) -> list[Array]:
        return [array[index] for index in range(len(array))] if self.batch else [array]
