"""float64 definitions of the kernels that only the tests compare, beside `pcaet.reference`."""

from dataclasses import dataclass

import numpy as np
from numpy.fft import fft2, ifft2

from pcaet.reference import imaging


def turn_atoms(positions, affine):
    """Fractional indices ``[atom, (slice, y, x)]`` of positions, by a map ``[3, 4]``."""
    return positions @ affine[:, :3].T + affine[:, 3]


def turn_atoms_gradient(positions, affine, by_index):
    """The gradient by the positions, and its wrench: its sum, then its torque about the origin."""
    by_position = by_index @ affine[:, :3]
    return by_position, np.hstack([by_position, np.cross(positions, by_position)]).sum(axis=0)


def filtered(values, factors):
    return ifft2(factors * fft2(values, factors.shape)).real


def diffuse_background(attenuation, transfer):
    """The background that slices of attenuation give, on the period of its `transfer` function."""
    return filtered(attenuation.sum(axis=0), transfer)


@dataclass(frozen=True)
class DiffuseShot(imaging.Shot):
    """With a `diffuse` intensity on the wave's grid, which arrives beside the wave."""

    diffuse: np.ndarray | None = None

    def background_gradient(self, exit_wave, measured, loss):
        by_intensity = self._by_intensity(exit_wave, measured, loss)[1]
        return filtered(by_intensity, self.gain * self._shift(exit_wave).conj())

    def _field(self, exit_wave):
        arrived = filtered(self.diffuse, self.gain * self._shift(exit_wave))
        return super()._field(exit_wave) + self._blur(arrived[:: self.stride, :: self.stride])
