"""Waves through slices and back, whatever reads them at the far side."""

import math
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._cpu import LINEAR
from ..runtime import checks
from ..runtime.backend import Array
from ..runtime.checks import InputError
from ._call import Call, one_each
from ._plans import Recipe


class Readout(NamedTuple):
    """What becomes of one exit wave: by default, it is the result itself."""

    recipe: Recipe
    shape: tuple[int, ...]
    axes: str = "y, x"
    dtype: type = np.complex64
    #: The exposures of its images, as the kernels take them.
    shots: Any = None


class Beam:
    """A call's ``wave`` on its way through the call's ``phases``.

    `batch` is the leading shape of the waves: ``(count,)``, or ``()`` for a single one.
    """

    def __init__(self, call: Call, spacing: ArrayLike, absorption: float) -> None:
        self.call = call
        phases, attenuation = call.values("phases", "slice, y, x"), None
        if phases.dtype.kind == "c":
            phases, attenuation = map(call.backend.asarray, (phases.real, phases.imag))
        self.slices, self.shape = phases.shape, phases.shape[1:]
        absorption = checks.fraction("absorption", absorption)
        steps = one_each("spacing", spacing, len(phases), "slice")
        given = call.shape("wave")
        if given is not None and (len(given) > 3 or given[-2:] != self.shape):
            raise InputError(
                f"wave has shape {given}, but the slices have {self.shape}",
                "give [y, x] or [wave, y, x]",
            )
        self.batch = (given or ())[:-2]
        waves = given and self._batched(self._array("wave", "y, x", np.complex64))
        self._inputs = phases, steps, absorption, attenuation, waves

    def forward(self, readout: Readout, ticket: object = None) -> Array:
        """Each wave's result. With a `ticket`, a single wave is kept for `backward`."""
        out = self.call.out(self.batch + readout.shape, readout.dtype)
        # A batch is sent again in the backward pass, so that memory does not grow with it.
        ticket = ticket if self.batch <= (1,) else None
        with self._borrowed(readout, ticket, False) as (plan, _):
            plan.send(*self._inputs, readout.shots, self._batched(out), ticket is not None)
        return out

    def backward(
        self,
        readout: Readout,
        wave_gradient: bool = False,
        *,
        name: str = "cotangent",
        loss: int = LINEAR,
        ticket: object = None,
        moments: Array = None,
    ) -> Any:
        """The gradient by the phases, complex if they are; or a pair, with that by the waves.

        The call's array `name` seeds the readout, which for images is as `loss` takes it. `losses`
        and any `moments` then get those of each image.
        """
        call = self.call
        seeds = self._array(name, readout.axes, readout.dtype)
        if seeds.shape != (shape := self.batch + readout.shape):
            raise InputError(f"{name} has shape {seeds.shape}, but the result has {shape}")
        shape, absorbs = self.slices, self._inputs[3] is not None
        by_phases = call.out(shape, np.complex64 if absorbs else np.float32)
        parts = call.backend.empty((2, *shape)) if absorbs else (by_phases, None)
        by_waves = call.result(self.batch + self.shape, np.complex64) if wave_gradient else None
        seeds = self._batched(seeds)
        self.losses = call.backend.empty(seeds.shape[:2], float)
        outputs = self.losses, moments, parts[0], parts[1], self._batched(by_waves)
        with self._borrowed(readout, ticket, True) as (plan, kept):
            plan.send_back(*self._inputs, readout.shots, seeds, loss, *outputs, kept)
        if absorbs:
            with nullcontext() if isinstance(by_phases, np.ndarray) else by_phases.device:
                by_phases.real, by_phases.imag = parts[0], parts[1]
        return (by_phases, by_waves) if wave_gradient else by_phases

    def _borrowed(self, readout: Readout, ticket: object, back: bool) -> Any:
        waves = math.prod(self.batch)
        return self.call.plans.borrowed(self.call.backend, readout.recipe, waves, ticket, back)

    def _array(self, name: str, axes: str, dtype: type) -> Array:
        return self.call.array(name, "wave, " * len(self.batch) + axes, dtype)

    def _batched(self, array: Array) -> Array:
        """With the axis of the waves, even for a single one."""
        return array if self.batch or array is None else array.reshape(1, *array.shape)
