"""Atoms into slices, and the gradient back to the atoms."""

import numpy as np
from numpy.typing import ArrayLike

from ..physics import scattering
from ..runtime import checks, devices
from ..runtime.arrays import Floats
from ..runtime.backend import Array, Backend
from ..runtime.checks import InputError
from ._call import Call, one_each, settings


def voxel_indices(positions: Floats, shape: tuple[int, ...], steps: tuple[float, ...]) -> Floats:
    """Positions (x, y, z) in Å as fractional indices (slice, y, x), on a grid about the origin."""
    return np.asarray(positions[:, ::-1] / steps + (np.array(shape) - 1) / 2)


class _Atoms:
    """The checked arguments of both ops, and the arrays that the kernels take."""

    def __init__(
        self,
        backend: Backend,
        positions: ArrayLike,
        numbers: ArrayLike,
        shape: tuple[int, ...],
        spacing: float,
        pixel_size: float,
        strengths: ArrayLike,
        thermal_sigma: ArrayLike,
    ) -> None:
        pixel_size = checks.number("pixel_size", pixel_size, above=0)
        self.steps = checks.number("spacing", spacing, above=0), pixel_size, pixel_size
        places = settings("positions", positions, "atom, xyz")
        if places.shape[1] != 3:
            raise InputError(f"positions must be [atom, 3], got shape {places.shape}")
        self.count = len(places)
        elements = one_each("numbers", numbers, self.count, "position")
        if np.any(elements % 1):
            raise InputError("numbers must be whole atomic numbers")
        scattering.check_elements(elements.astype(int))
        self.strengths = one_each("strengths", strengths, self.count, "position")[:, None]
        sigmas = one_each("thermal_sigma", thermal_sigma, self.count, "position")
        basis = scattering.basis(pixel_size)
        self.coefficients, self.slopes = basis.coefficients(elements.astype(int), sigmas)
        self.arrays = (
            backend.asarray(voxel_indices(places, shape, self.steps), np.float64),
            backend.asarray(self.strengths * self.coefficients),
            backend.asarray(basis.profiles),
        )


@checks.public
def atom_slices(
    positions: ArrayLike,
    numbers: ArrayLike,
    shape: tuple[int, int, int],
    *,
    pixel_size: float,
    spacing: float,
    strengths: ArrayLike = 1.0,
    thermal_sigma: ArrayLike = scattering.THERMAL_SIGMA,
    device: str = "cpu",
    threads: int | None = None,
) -> Array:
    """The projected potential ``[slice, y, x]`` of atoms in V Å, band-limited to the grid.

    The slices are centred on the origin. Each atom is shared linearly between the two nearest, and
    whatever falls outside them is dropped.

    Parameters
    ----------
    positions
        ``[atom, (x, y, z)]`` in Å, on the host.
    numbers
        Atomic numbers. Like `strengths` and `thermal_sigma`: one value, or one for each atom.
    shape
        ``(slice, y, x)``.
    pixel_size, spacing
        The steps across and between the slices, in Å.
    strengths
        Factors on the atoms' potentials.
    thermal_sigma
        The rms displacement along each axis, in Å.
    device
        Where the slices are made and left.
    """
    backend = devices.for_device(device, threads)
    sizes = checks.sizes("shape", shape, "zyx")
    atoms = _Atoms(
        backend, positions, numbers, sizes, spacing, pixel_size, strengths, thermal_sigma
    )
    slices = backend.stack(sizes)
    backend.kernels.deposit(*atoms.arrays, slices)
    return backend.unpack(slices)


@checks.public
def atom_slices_gradient(
    positions: ArrayLike,
    numbers: ArrayLike,
    cotangent: Array,
    *,
    pixel_size: float,
    spacing: float,
    strengths: ArrayLike = 1.0,
    thermal_sigma: ArrayLike = scattering.THERMAL_SIGMA,
    threads: int | None = None,
) -> tuple[Floats, Floats, Floats]:
    """The gradients of ``Σ cotangent·atom_slices(...)``, on the host.

    They are by each atom's position ``[atom, 3]``, strength ``[atom]`` and thermal width
    ``[atom]``.
    """
    call = Call(threads, cotangent=cotangent)
    backend = call.backend
    cotangent = call.array("cotangent", "slice, y, x")
    atoms = _Atoms(
        backend, positions, numbers, cotangent.shape, spacing, pixel_size, strengths, thermal_sigma
    )
    by_index = backend.empty((atoms.count, 3), np.float64)
    by_term = backend.empty((atoms.count, scattering.TERMS))
    backend.kernels.deposit_gradient(*atoms.arrays, backend.pack(cotangent), by_index, by_term)
    by_term = backend.to_host(by_term)
    return (
        (backend.to_host(by_index) / atoms.steps)[:, ::-1],
        (by_term * atoms.coefficients).sum(axis=1),
        (by_term * atoms.strengths * atoms.slopes).sum(axis=1),
    )
