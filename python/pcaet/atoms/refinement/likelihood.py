"""The Poisson likelihood of the images, given atoms."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from ... import counts, scattering
from ..._backend import Backend
from ...models.atoms import AtomModel
from ...models.grids import highest_frequency, slice_thickness
from ...models.views import Views
from ...series import TiltSeries
from .information import Information

#: How far from the first atoms, in Å, others may be found.
MARGIN = 4.0
# More electrons in a pixel than this would only magnify the model's own error.
_MOST_ELECTRONS = 1e5


def atom_model(
    backend: Backend,
    series: TiltSeries,
    positions: NDArray[np.float64],
    numbers: NDArray[np.int64],
    *,
    keep: bool = True,
) -> AtomModel:
    """The series' forward model for these atoms.

    The wave must hold all that the lens passes, and for heavy atoms also the scattering beyond
    it, whose loss darkens them.
    """
    pixel_size, heaviest = series.pixel_size, int(numbers.max())
    coarsest = min(
        0.34 if heaviest <= 20 else 0.25 if heaviest <= 40 else 0.17,
        0.34 / highest_frequency(series.microscope, pixel_size),
    )
    oversampling = Fraction(max(math.ceil(2 * pixel_size / coarsest), 2), 2)
    sampling = pixel_size / oversampling
    thickness = min(0.8 * slice_thickness(series.microscope, pixel_size), 13 * coarsest)
    return AtomModel(
        "refine",
        backend,
        Views.of(series),
        positions,
        oversampling=oversampling,
        thickness=max(int(thickness / sampling), 1) * sampling,
        margin=MARGIN,
        keep=keep,
    )


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Half the deviance, and its gradients by the atoms' positions and coefficients.

    `wanted` is minus its gradient by the potential, as a volume of the model's sampling.
    """

    value: float
    by_position: NDArray[np.float64]
    by_term: NDArray[np.float64]
    wanted: NDArray[np.float32] | None


class Likelihood:
    """The measured images on the device, and the model that predicts them."""

    def __init__(self, series: TiltSeries, exposure: counts.Exposure, model: AtomModel) -> None:
        self.model, self._series, self._exposure = model, series, exposure
        self.electrons = min(exposure.electrons, _MOST_ELECTRONS)
        self.information = Information(series, self.electrons, model.basis, model.rotations)
        self._measured = [
            model.backend.pack(exposure.intensities(series, i)) for i in range(len(series.images))
        ]
        self._losses = model.backend.empty(series.defocus.shape, np.float64)

    def evaluate(
        self, positions: NDArray[np.float64], terms: NDArray[np.float64], *, mapped: bool = False
    ) -> Evaluation:
        """The likelihood and its gradients; if `mapped`, also where potential is wanted."""
        model, backend = self.model, self.model.backend
        coefficients = backend.asarray(terms)
        by_position = np.zeros(positions.shape)
        by_term = np.zeros((len(positions), scattering.TERMS))
        _, ny, nx = model.slice_shape
        volume = backend.zeros((nx, ny, nx)) if mapped else None
        for tilt, measured in enumerate(self._measured):
            slices = model.gradient(positions, coefficients, tilt, measured, self._losses[tilt])
            moved, changed = model.pull_back(positions, coefficients, tilt, slices)
            by_position += moved
            by_term += changed
            if volume is not None:
                model.add_back(slices, tilt, -1.0, volume)
        scale = 2 * self.electrons
        return Evaluation(
            scale * float(backend.to_host(self._losses).sum()),
            scale * by_position,
            scale * by_term,
            None if volume is None else backend.to_host(backend.unpack(volume)),
        )

    def dispersion(self, value: float) -> float:
        """How many times the residual exceeds shot noise, going by a value of the likelihood."""
        expected = self._series.images.size * (1 + 1 / (6 * max(self.electrons, 1)))
        return max(2 * value / expected, 1.0)

    def chi_squared(
        self, positions: NDArray[np.float64], terms: NDArray[np.float64]
    ) -> tuple[float, float]:
        """Pearson's χ² for each pixel: of these atoms, and of no atoms at all."""
        coefficients, fitted, empty = self.model.backend.asarray(terms), 0.0, 0.0
        for tilt in range(len(self._measured)):
            measured = self._exposure.intensities(self._series, tilt)
            predicted = self.model.intensities(positions, coefficients, tilt)
            variance = np.maximum(predicted, 0.1 / self.electrons)
            fitted += float(np.sum((measured - predicted) ** 2 / variance, dtype=np.float64))
            empty += float(np.sum((measured - 1) ** 2, dtype=np.float64))
        scale = self.electrons / self._series.images.size
        return scale * fitted, scale * empty
