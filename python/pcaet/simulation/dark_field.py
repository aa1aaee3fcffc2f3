"""ADF-STEM images in the incoherent limit: line integrals of the atoms under a probe."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ..models.views import Views
from ..ops.deposit import voxel_indices
from ..physics import geometry, scattering
from ..runtime.arrays import Floats
from ..runtime.backend import Backend

# In Å². It gives platinum 0.025 Å², a typical value, and only sets how many electrons are counted.
_CROSS_SECTION = 1.5e-5
# Å rms: the 0.8 Å full width of a corrected probe.
PROBE_SIGMA = 0.35


def probed(basis: scattering.Basis, numbers: NDArray[np.int64], thermal_sigma: float) -> Floats:
    """``[atom, term]``: the images of atoms, as the part of the beam that scatters."""
    unit_atom = scattering.blur(math.hypot(PROBE_SIGMA, thermal_sigma), basis.q) @ basis.fit
    return np.outer(_CROSS_SECTION * numbers**scattering.Z_EXPONENT, unit_atom)


def dark_field(
    backend: Backend,
    views: Views,
    positions: Floats,
    numbers: NDArray[np.int64],
    thermal_sigma: float,
) -> Callable[[int], NDArray[np.float32]]:
    """A function that gives a tilt's image ``[1, y, x]``, as the part of the beam that scatters."""
    basis = scattering.basis(views.pixel_size)
    coefficients = backend.asarray(probed(basis, numbers, thermal_sigma))
    profiles = backend.asarray(basis.profiles)
    image = backend.stack((1, *views.image_shape))
    steps = math.inf, views.pixel_size, views.pixel_size  # one slice holds all

    def expose(tilt: int) -> NDArray[np.float32]:
        seen = positions @ geometry.rotations(views.angles[tilt]).T
        seen[:, :2] += views.shifts[tilt, 0]
        indices = backend.asarray(voxel_indices(seen, image.shape, steps), np.float64)
        backend.kernels.deposit(indices, coefficients, profiles, image)
        return backend.to_host(backend.unpack(image))

    return expose
