"""4D-STEM: the diffraction patterns of a scanned probe, and their gradients."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._cpu import AMPLITUDE, LINEAR
from ..runtime import checks
from ..runtime.backend import Array
from ..runtime.checks import InputError
from ._call import Call, one_each, settings
from ._plans import Recipe
from .propagation import wave_grid

# About the most pixels of waves that a plan of either back end keeps.
_KEPT = 1 << 26


def _plan(backend: Any, kept_slices: int, shape: Any, grid: Any, modes: int, _: int) -> Any:
    return backend.kernels.scanner(*shape, *grid, kept_slices, modes)


class Scan:
    """A call's ``probes`` at their positions on the call's ``phases``."""

    def __init__(
        self, call: Call, positions: ArrayLike, spacing: ArrayLike, absorption: float, *beam: Any
    ) -> None:
        self.call = call
        phases = call.values("phases", "slice, y, x")
        probes = call.array("probes", "mode, y, x", np.complex64)
        places = settings("positions", positions, "position, (x y)")
        grid = wave_grid(*beam)
        # Positions from a corner, or in pixels, would otherwise wrap round in silence.
        reach = (np.array(phases.shape[:0:-1]) / 2 + 1) * grid[0]
        if places.shape[1] != 2 or (abs(places) > reach).any():
            raise InputError(
                f"positions must be pairs (x, y) on the slices, within ±{reach.round(2)} Å",
                "give the probes' centres in Å from the slices' centre",
            )
        self._inputs = (
            phases,
            probes,
            call.backend.asarray(places, np.float64),
            one_each("spacing", spacing, len(phases), "slice"),
            checks.fraction("absorption", absorption),
        )
        self._patterns = (len(places), *probes.shape[1:])
        images = min(len(phases) * len(probes) * len(places), _KEPT // probes[0].size)
        window = (len(phases), *probes.shape[1:])
        self._recipe = Recipe(_plan, window, (grid, len(probes), len(places)), images)

    def intensities(self, ticket: object = None) -> Array:
        """The patterns. With a `ticket`, the waves are kept for `misfit`."""
        call = self.call
        out = call.result(self._patterns, np.float32)
        with call.plans.borrowed(call.backend, self._recipe, 1, ticket, False) as (plan, _):
            plan.intensities(*self._inputs, out, ticket is not None)
        return out

    def misfit(self, name: str, every: bool = True, ticket: object = None) -> Any:
        """Each pattern's loss for the call's ``amplitudes`` or ``cotangent``, and the gradients.

        Unless `every` one is wanted, those by the probes and the positions are left undefined.
        """
        call = self.call
        measured = call.array(name, "position, qy, qx")
        if measured.shape != self._patterns:
            raise InputError(
                f"{name} has shape {measured.shape}, but the patterns have {self._patterns}"
            )
        results = [call.result(measured.shape[:1], np.float64)]
        results += [call.result(array.shape, array.dtype) for array in self._inputs[:3]]
        wanted = results if every else [*results[:2], None, None]
        loss = AMPLITUDE if name == "amplitudes" else LINEAR
        with call.plans.borrowed(call.backend, self._recipe, 1, ticket, True) as (plan, kept):
            plan.misfit(*self._inputs, measured, loss, *wanted, kept)
        return results


@checks.public
def diffraction_intensities(
    phases: Array,
    probes: Array,
    positions: ArrayLike,
    *,
    energy: float,
    pixel_size: float,
    spacing: ArrayLike,
    band_limit: float | None = None,
    absorption: float = 0.0,
    threads: int | None = None,
) -> Array:
    """The patterns ``[position, qy, qx]`` of a scanned probe, in FFT order.

    Each is ``Σ |fft2(multislice(window, wave=probe), norm="ortho")|²`` over the modes. The window
    is the nearest one of whole pixels, and the probe is Fourier-shifted by the rest.

    Parameters
    ----------
    phases
        ``[slice, y, x]`` in radians, real or complex, of any size. They are periodic, so a window
        that crosses an edge wraps round.
    probes
        The incoherent modes ``[mode, y, x]``, in real space.
    positions
        ``[position, (x, y)]``, on the host: where the centre of the probes' array lies, in Å from
        the centre of the slices. Both centres are at the index ``(n - 1) / 2``.
    energy, pixel_size, spacing, band_limit, absorption
        As for `multislice`.
    """
    call = Call(threads, phases=phases, probes=probes)
    return Scan(call, positions, spacing, absorption, energy, pixel_size, band_limit).intensities()


@checks.public
def diffraction_intensities_gradient(
    phases: Array,
    probes: Array,
    positions: ArrayLike,
    cotangent: Array,
    *,
    energy: float,
    pixel_size: float,
    spacing: ArrayLike,
    band_limit: float | None = None,
    absorption: float = 0.0,
    threads: int | None = None,
) -> tuple[Array, ...]:
    """The gradients of ``Σ cotangent·diffraction_intensities(...)`` by its first three arguments.

    Each is shaped as its argument, and that by the positions is float64. Complex gradients are as
    in `multislice_gradient`.
    """
    call = Call(threads, phases=phases, probes=probes, cotangent=cotangent)
    scan = Scan(call, positions, spacing, absorption, energy, pixel_size, band_limit)
    return tuple(scan.misfit("cotangent")[1:])


@checks.public
def diffraction_loss(
    phases: Array,
    probes: Array,
    positions: ArrayLike,
    amplitudes: Array,
    *,
    energy: float,
    pixel_size: float,
    spacing: ArrayLike,
    band_limit: float | None = None,
    absorption: float = 0.0,
    threads: int | None = None,
) -> tuple[Any, ...]:
    """``Σ (√diffraction_intensities(...) - amplitudes)²``, and then its three gradients.

    `amplitudes` is ``[position, qy, qx]`` in FFT order. Its negative pixels are left out. The
    gradients are as in `diffraction_intensities_gradient`.
    """
    call = Call(threads, phases=phases, probes=probes, amplitudes=amplitudes)
    scan = Scan(call, positions, spacing, absorption, energy, pixel_size, band_limit)
    losses, *gradients = scan.misfit("amplitudes")
    return float(call.backend.to_host(losses).sum()), *gradients
