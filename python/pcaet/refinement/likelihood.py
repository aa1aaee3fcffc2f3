"""The likelihood of the images, given atoms.

It is Poisson's for a camera that counts. For one whose noise has a spectrum it is Gaussian, in the
square roots of the pixels, with each frequency weighted by its noise.

See "Losses" in docs/method.md.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..models.atom_sweep import AtomSweep, Sums
from ..models.atoms import AtomModel
from ..models.views import Scan, Views
from ..physics import spectra
from ..physics.geometry import TILT
from ..physics.series import TiltSeries
from ..runtime.arrays import Floats, Images, Values
from ..runtime.backend import Backend
from ..runtime.communicator import Communicator
from .information import Information

# The likelihood is weighted by no more than this, as more would only magnify the model's error.
_MOST_ELECTRONS = 1e5
# The χ² per pixel beyond 1 that an error of the noise level can give, where there is no signal.
_LEAST_SIGNAL = 0.05


class Observed:
    """A series on the device, as the loss takes it, and its χ² against the camera's noise."""

    def __init__(self, series: TiltSeries, views: Views, backend: Backend) -> None:
        self.views = views
        self.electrons = min(views.detector.electrons, _MOST_ELECTRONS)
        self.poisson = views.noise_spectrum is None
        read = views.detector.intensities if self.poisson else views.detector.amplitudes
        #: ``[tilt, defocus]``: the pixels that count, the χ² of vacuum, and the part of that which
        #: is a slope of the illumination.
        self.pixels, self.empty, self._slopes = np.zeros((3, *views.gains.shape))
        self.packed: list[Any] = []
        for tilt, gains in enumerate(views.gains):
            images = read(series, tilt)
            self.pixels[tilt] = np.count_nonzero(images >= 0, (1, 2))
            self.empty[tilt] = self.chi_squared(images, gains[:, None, None])
            self._slopes[tilt] = (1 if self.poisson else 4) * self.electrons * _slope_power(images)
            self.packed.append(backend.pack(images))

    def chi_squared(self, measured: Images, predicted: Values) -> Floats:
        """``[image]``. For counts it is Pearson's, Σ (n - μ)² / μ."""
        if self.poisson:
            errors = (measured - predicted) ** 2 / np.maximum(predicted, 0.1 / self.electrons)
            return np.asarray(self.electrons * errors.sum((1, 2), np.float64, where=measured >= 0))
        return 4 * self.electrons * self.views.weighted_squares(residuals(measured, predicted))

    def dispersion(self, deviance: float) -> float:
        """The quasi-Poisson φ ≥ 1: the deviance over what shot noise gives, N (1 + 1 / 6μ)."""
        expected = self.pixels.sum() * (1 + self.poisson / (6 * max(self.electrons, 1)))
        return float(max(deviance / expected, 1.0))

    def seen(self, information: Information, views: Views, positions: Floats) -> Floats:
        """``[site, sector]``: the part of all the tilts that lie in a sector and show a site."""
        return information.seen(positions)

    def unexplained(self, chi_squared: Floats) -> float:
        """Of what the images show beyond their noise, the part that is left at each one's χ²."""
        left, signal = np.sum([chi_squared, self.empty] - self.pixels - self._slopes, axis=2)
        return self.part_left(left, np.maximum(signal, _LEAST_SIGNAL * self.pixels.sum(axis=1)))

    def part_left(self, left: Floats, signal: Floats) -> float:
        """From each tilt's signal, and what is left of it.

        What lies beside the field, such as another particle, enters it at steep tilts. So the
        middle third of the tilts may speak for the atoms, but what they leave counts threefold.
        """
        tilts = self.views.angles[:, TILT]
        middle = np.argsort(np.abs(tilts - np.median(tilts)), kind="stable")[: -(-len(tilts) // 3)]
        parts = [
            weight * max(left[some].sum(), 0) / whole
            for weight, some in ((1, np.s_[:]), (3, middle))
            if (whole := signal[some].sum()) > 0
        ]
        return float(min(parts, default=1))


def _slope_power(images: Images) -> Floats:
    """``[image]``: the sum of squares of the slopes that fit the pixels best, which are near 1."""
    ripples, power = np.where(images >= 0, images - 1, 0), np.zeros(len(images))
    for axis in (1, 2):
        profiles = ripples.sum(axis, np.float64)
        places = spectra.centred(profiles.shape[1])
        power += (profiles @ places) ** 2 / (images.shape[axis] * places @ places + 1e-30)
    return power


def residuals(amplitudes: Images, intensities: Values) -> Images:
    """Measured amplitudes less the predicted ones; 0 where a pixel is ignored."""
    return np.where(amplitudes >= 0, amplitudes - np.sqrt(np.maximum(intensities, 0)), 0)


class Likelihood:
    """The observed images, and the model that predicts them. `ranks` share the tilts.

    Its `information` is for the model's first views, so that the objective stays one function.
    """

    def __init__(
        self,
        series: TiltSeries,
        model: AtomModel,
        *,
        ranks: Communicator | None = None,
        kind: type[Observed] = Observed,
    ) -> None:
        self.series, self.model = series, model
        self.observed = kind(series, model.views, model.backend)
        self.sweep = AtomSweep(model, self.observed.packed, ranks)
        #: What turns the sweep's loss into the negative log likelihood.
        self.scale = 2 * self.observed.electrons
        #: The noise's spectrum, if it was learnt from a residual. Otherwise the camera's holds.
        self.noise: list[float] | None = None
        #: An atom's profile in projections, as it was when the noise was learnt.
        self.profile = model.views.scan.profile
        self.information = self.information_of(model.views)

    def with_noise(self, spectrum: list[float] | None, profile: Floats) -> Self:
        """The likelihood of the same images under other noise."""
        other = copy.copy(self)
        other.noise, other.profile = spectrum, profile
        other.information = other.information_of(replace(self.observed.views, scan=Scan(profile)))
        return other

    def information_of(self, views: Views) -> Information:
        return Information(self._weighted(views), self.observed.electrons, self.model.basis)

    def evaluate(
        self, views: Views, positions: Floats, terms: Floats, *, with_map: bool = False
    ) -> Sums:
        """The sums of one sweep. Their gradients by the atoms are those of half the deviance."""
        self.model.set_views(self._weighted(views))
        blurred = views.microscope.mtf is not None
        sums = self.sweep.run(positions, terms, with_blur=blurred, with_map=with_map)
        return replace(
            sums, by_position=self.scale * sums.by_position, by_term=self.scale * sums.by_term
        )

    def images(
        self, views: Views, positions: Floats, terms: Floats
    ) -> Iterator[tuple[Any, Images]]:
        """Each tilt's measured images, as the loss takes them, and its predicted intensities."""
        self.model.set_views(self._weighted(views))
        return self.sweep.images(positions, terms)

    def _weighted(self, views: Views) -> Views:
        return replace(views, noise_spectrum=tuple(self.noise)) if self.noise else views
