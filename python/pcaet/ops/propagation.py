"""Multislice and its gradient."""

import math
from typing import Any

from numpy.typing import ArrayLike

from ..physics import optics
from ..runtime import checks
from ..runtime.backend import Array
from ._beam import Beam, Readout
from ._call import Call
from ._plans import Cache, Recipe


def wave_grid(
    energy: float, pixel_size: float, band_limit: float | None
) -> tuple[float, float, float]:
    """The sampling, the wavelength and the band limit, as the kernels take them."""
    return (
        checks.number("pixel_size", pixel_size, above=0),
        optics.wavelength(optics.checked_energy(energy)),
        math.inf if band_limit is None else checks.number("band_limit", band_limit, above=0),
    )


def _plan(backend: Any, kept_slices: int, shape: Any, *grid: Any) -> Any:
    return backend.kernels.multislice(*shape, *grid, kept_slices, None)


def exit_waves(beam: Beam, *grid: Any) -> Readout:
    """The readout of the waves themselves, for the arguments of `wave_grid`."""
    return Readout(Recipe(_plan, beam.slices, wave_grid(*grid)), beam.shape)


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
        self._grid = energy, pixel_size, band_limit
        wave_grid(*self._grid)
        self._slices, self._threads, self._plans = (spacing, absorption), threads, Cache(1)

    @checks.public
    def forward(
        self, phases: Array, *, wave: Array | None = None, out: Array | None = None
    ) -> Array:
        """The exit wave, as `multislice`."""
        beam = self._beam(phases=phases, wave=wave, out=out)
        return beam.forward(exit_waves(beam, *self._grid))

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
        beam = self._beam(phases=phases, cotangent=cotangent, wave=wave, out=out)
        return beam.backward(exit_waves(beam, *self._grid), wave_gradient)

    def _beam(self, **arrays: Array) -> Beam:
        call = Call(self._threads, **arrays)
        call.plans = self._plans
        return Beam(call, *self._slices)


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
    beam = Beam(Call(threads, phases=phases, wave=wave, out=out), spacing, absorption)
    return beam.forward(exit_waves(beam, energy, pixel_size, band_limit))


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
    call = Call(threads, phases=phases, cotangent=cotangent, wave=wave, out=out)
    beam = Beam(call, spacing, absorption)
    return beam.backward(exit_waves(beam, energy, pixel_size, band_limit), wave_gradient)
