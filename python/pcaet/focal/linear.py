"""The linear theory of a focal series, on which its registration and its prior both stand.

With the wave ``1 + α + iφ``, an image's contrast is ``2 E (α cos χ + φ sin χ)`` at each frequency,
where E is the envelope and χ the even part of the aberration phase. So a series gives two normal
equations for (α, φ) at each frequency, with the matrix ``Σ E² (cos χ, sin χ)ᵀ (cos χ, sin χ)``.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..physics import optics
from ..physics.optics import Microscope
from ..physics.spectra import Plane

Table = NDArray[Any]


class Band:
    """The frequencies `q` of a `plane` that are `inside`, as a list."""

    def __init__(self, plane: Plane, inside: NDArray[np.bool_], microscope: Microscope) -> None:
        self.plane = plane
        self.inside = inside
        self.qy, self.qx, self.q = (
            q[inside] for q in np.broadcast_arrays(plane.qy, plane.qx, plane.q)
        )
        self._even = optics.even_phase(microscope, self.qy, self.qx).astype(np.float32)
        self._rate = (math.pi * optics.wavelength(microscope.energy) * self.q**2).astype(np.float32)

    def transfer(self, defocus: float) -> Table:
        """``[(cos χ, sin χ), frequency]``."""
        chi = self._even - self._rate * np.float32(defocus)
        return np.array([np.cos(chi), np.sin(chi)])

    def spread(self, values: Table) -> Table:
        """A list as a half plane, with zero outside the band."""
        spectrum = np.zeros(self.inside.shape, np.complex64)
        spectrum[self.inside] = values
        return spectrum


def posterior(normal: Table, stiffness: Any, sums: Table) -> tuple[Table, Table]:
    """The mean ``[2, frequency]`` and the covariance ``[2, 2, frequency]`` of (α, φ).

    They solve ``(normal + Λ) mean = sums``, for the prior's diagonal `stiffness` Λ.
    """
    (aa, ap), (_, pp) = normal
    by_a, by_p = stiffness
    # In this form the determinant stays positive in single precision.
    determinant = np.maximum(aa * pp - ap**2, 0) + by_a * (pp + by_p) + by_p * aa
    covariance = np.array([[pp + by_p, -ap], [-ap, aa + by_a]]) / determinant
    return covariance[0] * sums[0] + covariance[1] * sums[1], covariance
