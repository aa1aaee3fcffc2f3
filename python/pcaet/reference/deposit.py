"""Atoms into slices, as a sum of outer products."""

from typing import Any

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import ArrayLike

from .. import ops
from ..physics import scattering
from ..runtime.arrays import Values
from ._arrays import defines

# Linear sharing between two slices, in the form of a profile: [term, power, slice].
_SHARING = np.array([[[0.5, 0.5], [-1.0, 1.0]]])


def _along(profiles: Values, positions: Values, size: int, step: float) -> tuple[Values, Values]:
    """Each atom's profiles ``[atom, term, pixel]`` on one axis, and their slopes by position."""
    window = profiles.shape[2]
    values, slopes = np.zeros((2, len(positions), len(profiles), size))
    for atom, index in enumerate(positions / step + (size - 1) / 2):
        pixels = int(np.floor(index)) - (window // 2 - 1) + np.arange(window)
        inside = (pixels >= 0) & (pixels < size)
        powers = profiles.transpose(1, 0, 2)[:, :, inside]
        offset = index - np.floor(index) - 0.5
        values[atom][:, pixels[inside]] = polynomial.polyval(offset, powers)
        slopes[atom][:, pixels[inside]] = polynomial.polyval(offset, polynomial.polyder(powers))
    return values, slopes / step


def _factors(
    positions: ArrayLike,
    numbers: ArrayLike,
    shape: tuple[int, ...],
    pixel_size: float,
    spacing: float,
    thermal_sigma: ArrayLike,
) -> list[tuple[Values, Values]]:
    """The coefficients and the profiles along z, y and x, each with its derivative."""
    x, y, z = np.asarray(positions, float).T
    basis = scattering.basis(pixel_size)
    return [
        basis.coefficients(np.full(len(x), numbers, int), np.full(len(x), thermal_sigma, float)),
        _along(_SHARING, z, shape[0], spacing),
        _along(basis.profiles, y, shape[1], pixel_size),
        _along(basis.profiles, x, shape[2], pixel_size),
    ]


@defines(ops.atom_slices)
def atom_slices(strengths: ArrayLike, **atoms: Any) -> Values:
    """See `pcaet.ops.atom_slices`."""
    c, z, y, x = (value for value, _ in _factors(**atoms))
    c = c * np.reshape(strengths, (-1, 1))
    return np.asarray(np.einsum("at,atz,aty,atx->zyx", c, z, y, x))


@defines(ops.atom_slices_gradient)
def atom_slices_gradient(
    cotangent: ArrayLike, strengths: ArrayLike, **atoms: Any
) -> tuple[Values, Values, Values]:
    """See `pcaet.ops.atom_slices_gradient`."""
    weights = np.asarray(cotangent, float)
    strength = np.asarray(strengths, float)
    (c, dc), (z, dz), (y, dy), (x, dx) = _factors(shape=weights.shape, **atoms)

    def overlap(*terms: Values) -> Values:
        return np.asarray(np.einsum("at,atz,aty,atx,zyx->a", *terms, weights))

    by_position = [overlap(c, z, y, dx), overlap(c, z, dy, x), overlap(c, dz, y, x)]
    return (strength * by_position).T, overlap(c, z, y, x), strength * overlap(dc, z, y, x)
