"""Multislice and its gradient."""

from __future__ import annotations

import math
import threading
from collections.abc import Hashable

import numpy as np
from numpy.typing import ArrayLike

from ..physics import optics
from ..runtime import checks
from ..runtime.backend import Array, Backend, Plan
from ..runtime.checks import InputError
from ._call import Call
from ._specimen import Specimen


class ExitWave:
    """The readout that is the exit wave itself."""

    exposures = 0

    def __init__(self, energy: float, pixel_size: float, band_limit: float | None) -> None:
        self.key = (
            checks.number("pixel_size", pixel_size, above=0),
            optics.wavelength(optics.checked_energy(energy)),
            math.inf if band_limit is None else checks.number("band_limit", band_limit, above=0),
        )

    def plan(self, backend: Backend, shape: tuple[int, ...], kept_slices: int) -> Plan:
        return backend.kernels.multislice(shape[0], shape[1], *self.key, kept_slices, None)

    def out(self, call: Call, specimen: Specimen) -> Array:
        return call.out((*specimen.batch, *specimen.shape), np.complex64)

    def cotangent(self, call: Call, specimen: Specimen) -> Array:
        cotangent = call.complex("cotangent", specimen.axes("y, x"))
        if cotangent.shape != (shape := (*specimen.batch, *specimen.shape)):
            raise InputError(
                f"cotangent has shape {cotangent.shape}, but the exit wave has {shape}"
            )
        return cotangent

    def read(self, plan: Plan, out: Array) -> None:
        plan.exit_wave(out)

    def seed(self, plan: Plan, cotangent: Array) -> None:
        plan.seed(cotangent)


class MultislicePlan:
    """`multislice` and `multislice_gradient` for a loop: keeps its tables and workspace.

    The arguments are those of `multislice`. The workspace is made on the first call, and again
    when the phases change their shape, device or CUDA stream.
    """

    def __init__(
        self,
        *,
        energy: float,
        pixel_size: float,
        spacing: ArrayLike,
        band_limit: float | None = None,
        absorption: float = 0.0,
        threads: int | None = None,
    ) -> None:
        self._readout = ExitWave(energy, pixel_size, band_limit)
        self._spacing = spacing
        self._absorption = absorption
        self._threads = threads
        self._lock = threading.Lock()
        self._plan: Plan | None = None
        self._made_for: Hashable = None
        self._kept = 0

    def forward(
        self, phases: Array, *, wave: Array | None = None, out: Array | None = None
    ) -> Array:
        """The exit wave, as `multislice`."""
        call = Call(self._threads, phases=phases, wave=wave, out=out)
        specimen = Specimen(call, self._spacing, self._absorption)
        out = self._readout.out(call, specimen)
        with self._lock:
            specimen.forward(self._plan_for(call, specimen.shape, 0), self._readout, out)
        return out

    def gradient(
        self,
        phases: Array,
        cotangent: Array,
        *,
        wave: Array | None = None,
        wave_gradient: bool = False,
        out: Array | None = None,
    ) -> Array:
        """The gradient by the phases, and by the wave if asked, as `multislice_gradient`."""
        arrays = {"phases": phases, "cotangent": cotangent, "wave": wave, "out": out}
        call = Call(self._threads, **arrays)
        specimen = Specimen(call, self._spacing, self._absorption)
        cotangent = self._readout.cotangent(call, specimen)
        out = specimen.gradient_out()
        by_wave = specimen.wave_gradient_out() if wave_gradient else None
        with self._lock:
            plan = self._plan_for(call, specimen.shape, specimen.count)
            specimen.backward(plan, self._readout, cotangent, out, by_wave)
        return (out, by_wave) if wave_gradient else out

    def _plan_for(self, call: Call, shape: tuple[int, ...], kept: int) -> Plan:
        if self._plan is None or self._made_for != (call.backend.key, shape) or kept > self._kept:
            self._plan = None  # frees the old workspace first
            self._plan = self._readout.plan(call.backend, shape, kept)
            self._made_for = (call.backend.key, shape)
            self._kept = kept
        return self._plan


@checks.public
def multislice(
    phases: Array,
    *,
    energy: float,
    pixel_size: float,
    spacing: ArrayLike,
    wave: Array | None = None,
    band_limit: float | None = None,
    absorption: float = 0.0,
    out: Array | None = None,
    threads: int | None = None,
) -> Array:
    """Send a wave through slices on a periodic grid, and return the complex exit wave ``[y, x]``.

    Each slice multiplies the wave by ``exp(i·phase)``; the wave then travels `spacing` by the exact
    propagator, less its carrier, so a plane wave through vacuum stays 1.

    Parameters
    ----------
    phases
        ``[slice, y, x]`` in radians. They may be complex: a positive imaginary part absorbs.
    energy
        In eV.
    pixel_size
        In Å.
    spacing
        The distance after each slice in Å: a number, or one for each slice.
    wave
        The incident wave ``[y, x]``, or a batch ``[wave, y, x]``, which gives a batch of exit
        waves. The default is a plane wave of amplitude 1.
    band_limit
        If given, each propagation removes the frequencies above it, in 1/Å.
    absorption
        The imaginary potential as a fraction of the real one: each slice also multiplies the wave
        by ``exp(-absorption·Re phase)``.
    """
    return MultislicePlan(
        energy=energy,
        pixel_size=pixel_size,
        spacing=spacing,
        band_limit=band_limit,
        absorption=absorption,
        threads=threads,
    ).forward(phases, wave=wave, out=out)


@checks.public
def multislice_gradient(
    phases: Array,
    cotangent: Array,
    *,
    energy: float,
    pixel_size: float,
    spacing: ArrayLike,
    wave: Array | None = None,
    band_limit: float | None = None,
    absorption: float = 0.0,
    wave_gradient: bool = False,
    out: Array | None = None,
    threads: int | None = None,
) -> Array:
    """The gradient ``[slice, y, x]`` of ``Re Σ conj(cotangent)·multislice(phases)`` by `phases`.

    The sum runs over a batch of waves too. The gradient by a complex number is
    ``∂/∂Re + i ∂/∂Im``, as in PyTorch. The other arguments are those of `multislice`.

    Parameters
    ----------
    cotangent
        Shaped as the exit wave: ``[y, x]`` or ``[wave, y, x]``.
    wave_gradient
        Return a pair: the gradient by the phases, and that by the incident wave, in its shape.
    """
    return MultislicePlan(
        energy=energy,
        pixel_size=pixel_size,
        spacing=spacing,
        band_limit=band_limit,
        absorption=absorption,
        threads=threads,
    ).gradient(phases, cotangent, wave=wave, wave_gradient=wave_gradient, out=out)
