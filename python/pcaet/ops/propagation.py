"""Multislice and its gradient."""

import math
import threading
from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..physics import optics
from ..runtime import checks
from ..runtime.arrays import Floats
from ..runtime.backend import Array, Backend, Plan
from ._beam import Beam
from ._call import Call


def wave_grid(
    energy: float, pixel_size: float, band_limit: float | None
) -> tuple[float, float, float]:
    """The sampling, the wavelength and the band limit, as the kernels take them."""
    return (
        checks.number("pixel_size", pixel_size, above=0),
        optics.wavelength(optics.checked_energy(energy)),
        math.inf if band_limit is None else checks.number("band_limit", band_limit, above=0),
    )


class WaveReadout:
    """The readout that is the exit wave itself."""

    axes = "y, x"
    dtype: type = np.complex64
    exposures = 0
    shots: Floats | None = None

    def __init__(self, beam: Beam, grid: tuple[float, float, float]) -> None:
        self.shape = beam.shape
        self.key = grid

    def plan(self, backend: Backend, kept_slices: int) -> Plan:
        ny, nx = self.shape
        return backend.kernels.multislice(ny, nx, *self.key, kept_slices, None)


class MultislicePlan:
    """`multislice` and `multislice_gradient` for a loop: keeps its tables and workspace.

    The arguments are those of `multislice`. The workspace is made on the first call, and again
    when the phases change their shape, device or CUDA stream.
    """

    @checks.public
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
        self._grid = wave_grid(energy, pixel_size, band_limit)
        self._slices = spacing, absorption
        self._threads = threads
        self._lock = threading.Lock()
        self._plan: Plan | None = None
        self._made_for: Hashable = None
        self._kept = 0

    def __getstate__(self) -> dict[str, Any]:
        """A copy makes its own workspace."""
        return vars(self) | {"_lock": None, "_plan": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    @checks.public
    def forward(
        self, phases: Array, *, wave: Array | None = None, out: Array | None = None
    ) -> Array:
        """The exit wave, as `multislice`."""
        beam = Beam(Call(self._threads, phases=phases, wave=wave, out=out), *self._slices)
        with self._lock:
            return beam.forward(*self._plan_for(beam, 0))

    @checks.public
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
        call = Call(self._threads, phases=phases, cotangent=cotangent, wave=wave, out=out)
        beam = Beam(call, *self._slices)
        with self._lock:
            return beam.backward(*self._plan_for(beam, beam.count), wave_gradient)

    def _plan_for(self, beam: Beam, kept: int) -> tuple[Plan, WaveReadout]:
        readout = WaveReadout(beam, self._grid)
        key = beam.call.backend.key, beam.shape
        if self._plan is None or self._made_for != key or kept > self._kept:
            self._plan = None  # frees the old workspace first
            self._plan = readout.plan(beam.call.backend, kept)
            self._made_for, self._kept = key, kept
        return self._plan, readout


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
