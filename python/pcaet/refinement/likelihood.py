"""The likelihood of the images, given atoms.

It is Poisson's for a camera that counts. For one whose noise has a spectrum it is Gaussian, in the
square roots of the pixels, with each frequency weighted by its noise.

See "Losses" in docs/equations.md.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..alignment.unknowns import Unknowns
from ..models.atom_sweep import AtomSweep
from ..models.atoms import AtomModel
from ..models.views import Views
from ..physics import counts
from ..physics.geometry import Floats
from ..physics.series import TiltSeries
from ..runtime.communicator import Communicator
from . import envelope
from .information import Information

if TYPE_CHECKING:
    from .estimate import Estimate

# The likelihood is weighted by no more than this, as more would only magnify the model's error.
_MAX_ELECTRONS_PER_PIXEL = 1e5
# The χ² per pixel beyond 1 that an error of the noise level can give, where there is no signal.
_LEAST_SIGNAL = 0.05


def with_envelope(views: Views, values: Floats) -> Views:
    return replace(views, microscope=replace(views.microscope, mtf=envelope.as_mtf(values)))


def pearson(measured: NDArray[Any], predicted: NDArray[Any], electrons: float) -> Floats:
    """``[image]``: χ² = Σ (n - μ)² / μ, from intensities that are 1 at so many electrons."""
    errors = (measured - predicted) ** 2 / np.maximum(predicted, 0.1 / electrons)
    return np.asarray(electrons * np.sum(errors, (1, 2), np.float64, where=measured >= 0))


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Half the deviance, and its gradients by the atoms' positions and coefficients.

    `residual_map` is minus its gradient by the potential, as in `Sums`.
    When aligning, `newton` turns a gradient by the corrections into Newton's step.
    """

    value: float
    by_position: Floats
    by_term: Floats
    #: The same for each sector of the tilts, along a first axis.
    by_position_in_sector: Floats
    by_term_in_sector: Floats
    by_correction: Floats
    by_envelope: Floats
    residual_map: NDArray[np.float32] | None
    newton: Callable[[Floats], Floats] | None


class Likelihood:
    """The measured images on the device, and the model that predicts them.

    With `unknowns`, the views are corrected too. `ranks` share the tilts.
    """

    def __init__(
        self,
        series: TiltSeries,
        exposure: counts.Exposure,
        model: AtomModel,
        unknowns: Unknowns | None = None,
        ranks: Communicator | None = None,
    ) -> None:
        self.model = model
        self.unknowns = unknowns
        backend = model.backend
        self.electrons = min(exposure.electrons, _MAX_ELECTRONS_PER_PIXEL)
        self.information = Information(model.views, self.electrons, model.basis)
        self._first_views = model.views
        self.camera_noise = exposure.noise_spectrum
        #: What an unmodelled film adds to the noise spectrum, once that is known.
        self.film_noise = np.zeros(0)
        #: ``[tilt, defocus]``: the pixels that count.
        self.pixels = np.zeros(series.defocus.shape)
        measured = []
        self._counting = exposure.noise_spectrum is None
        self._empty = 0.0
        for tilt, gains in enumerate(model.views.gains):
            images = (exposure.intensities if self._counting else exposure.amplitudes)(series, tilt)
            self._empty += float(self.chi_squared(images, gains[:, None, None]).sum())
            self.pixels[tilt] = np.count_nonzero(images >= 0, axis=(1, 2))
            measured.append(backend.pack(images))
        self.sweep = AtomSweep(model, measured, fit_views=unknowns is not None, ranks=ranks)

    def evaluate(
        self,
        positions: Floats,
        terms: Floats,
        corrections: Floats | None = None,
        damping: Floats | None = None,
        *,
        with_map: bool = False,
    ) -> Evaluation:
        """The likelihood and its gradients; if `with_map`, also the back-projected residual.

        `damping` holds the values of the envelope, which takes the place of the MTF.
        """
        model = self.model
        self._set_views(corrections, damping)
        fitted = damping is not None and damping.size > 0
        sums = self.sweep.run(positions, terms, with_blur=fitted, with_map=with_map)
        scale = 2 * self.electrons
        by_correction = np.zeros(0)
        newton = None
        if self.unknowns is not None and sums.by_view is not None:
            by_correction = scale * self.unknowns.gradient(sums.by_view, model.views)
            newton = self.unknowns.newton(sums.by_view, model.views, scale)
        by_envelope = np.zeros(0)
        if sums.by_blur is not None:
            hats = envelope.basis(envelope.radii(model.field_shape))
            by_envelope = scale * np.einsum("kyx,yx->k", hats, sums.by_blur)
        return Evaluation(
            scale * float(sums.losses.sum()),
            scale * sums.by_position.sum(axis=0),
            scale * sums.by_term.sum(axis=0),
            scale * sums.by_position,
            scale * sums.by_term,
            by_correction,
            by_envelope,
            sums.residual_map,
            newton,
        )

    def add_noise(self, power: Floats) -> None:
        """From now on, count this as noise beside the camera's. It is tabulated as that is."""
        self.film_noise = power
        views = replace(self._first_views, noise_spectrum=self._noise_spectrum())
        self.information = Information(views, self.electrons, self.model.basis)

    def information_with(self, damping: Floats) -> Information:
        """The information for other values of the envelope than the first."""
        views = replace(self._first_views, noise_spectrum=self._noise_spectrum())
        return Information(with_envelope(views, damping), self.electrons, self.model.basis)

    def _noise_spectrum(self) -> tuple[float, ...] | None:
        camera = self._first_views.noise_spectrum
        if camera is None or not self.film_noise.size:
            return camera
        steps = np.linspace(0, 1, len(self.film_noise))
        power = np.interp(steps, np.linspace(0, 1, len(camera)), camera)
        return tuple((power + self.film_noise).tolist())

    def dispersion(self, value: float) -> float:
        """The quasi-Poisson φ ≥ 1: the deviance over what shot noise gives, N (1 + 1 / 6μ)."""
        expected = self.pixels.sum() * (1 + self._counting / (6 * max(self.electrons, 1)))
        return float(max(2 * value / expected, 1.0))

    def unexplained(self, chi_squared: float) -> float:
        """Of what the images show beyond their noise, the part that is left at a χ² per pixel."""
        return max(chi_squared - 1, 0) / max(self._empty / self.pixels.sum() - 1, _LEAST_SIGNAL)

    def is_blank(self) -> bool:
        """Whether vacuum explains the images, to within chance."""
        return bool(self._empty - self.pixels.sum() < 4 * np.sqrt(2 * self.pixels.sum()))

    def gain(self, chi_squared: float) -> float:
        """How far a whole χ² is below vacuum's."""
        return self._empty - chi_squared

    def images(self, at: Estimate) -> Iterator[tuple[NDArray[np.float32], NDArray[np.float32]]]:
        """Each tilt's measured images, as the loss takes them, and its predicted intensities."""
        self._set_views(at.blocks.views.values, at.blocks.envelope.values)
        return self.sweep.images(at.blocks.sites.positions, at.terms)

    def chi_squared(self, measured: NDArray[Any], predicted: NDArray[Any]) -> Floats:
        """``[image]``, against the camera's noise."""
        if self._counting:
            return pearson(measured, predicted, self.electrons)
        residuals = np.where(measured >= 0, np.sqrt(np.maximum(predicted, 0)) - measured, 0)
        return 4 * self.electrons * self._first_views.weighted_squares(residuals)

    def _set_views(self, corrections: Floats | None, damping: Floats | None) -> None:
        views = self.model.views
        if self.unknowns is not None and corrections is not None:
            views = self.unknowns.views(corrections)
        if damping is not None and damping.size:
            views = with_envelope(views, damping)
        self.model.set_views(replace(views, noise_spectrum=self._noise_spectrum()))
