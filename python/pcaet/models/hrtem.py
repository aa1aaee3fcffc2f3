"""Phase-contrast HRTEM: multislice through the slices, the lens, and the detector."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._cpu import AMPLITUDE, LENS_MOMENTS, POISSON, plan_bytes
from ..ops.camera import detector_tables, imaging_plan, lens_tables
from ..physics import camera, counts, diffuse, optics, spectra
from ..physics.alignment import Alignment
from ..physics.series import TiltSeries
from ..runtime.arrays import Floats, Images
from ..runtime.backend import Array, Backend, Packed
from . import sensitivity
from .grids import guard_band, highest_frequency
from .imaging import Grid, Imaging, Loss, Slices
from .views import Views

# The phase in radians by which propagation over half a slice may turn the highest frequency.
# Larger makes fewer slices, and blurs depth.
_SLICE_PHASE = 0.15
# Electrons in a pixel beyond which a volume's own error outweighs the noise.
_MOST_ELECTRONS = 500.0


class Hrtem(Imaging):
    """The squares are ``Σ (√I - a)²``, for predicted intensities I and measured amplitudes a.

    Vacuum is 1. Where the noise is not white, each frequency of the residual is divided by its
    power. Where it is, the likelihood is Poisson's, of measured intensities.
    """

    unit = "V"
    has_lens = True
    additive = False
    # A volume can take up coma and three-fold astigmatism, so those are left to the atoms.
    alignable = ("shift", "defocus", "gain", "tilt", "pitch", "roll", "even")
    least_pixels = 28
    relaxation = 4 / 3  # the bound holds only at the peaks of the contrast transfer
    moment_shape = LENS_MOMENTS
    ignored = counts.IGNORED

    def __init__(self, backend: Backend, grid: Grid, loss: Loss | None) -> None:
        super().__init__(backend, grid, loss)
        views, microscope = grid.views, grid.views.microscope
        self.scale = microscope.interaction * grid.length
        background = None
        if grid.absorber:
            defocus = np.median(views.defocus, axis=0)
            background = diffuse.background_transfer(
                microscope, grid.absorber, defocus, grid.period_shape, grid.sampling
            )
        self._plan = imaging_plan(
            backend,
            microscope,
            grid.wave_shape,
            grid.sampling,
            exposures=views.defocus.shape[1],
            kept_slices=grid.slice_shape[0] if loss else 0,
            field_shape=grid.field_shape,
            noise_spectrum=views.noise_spectrum,
            period_shape=grid.period_shape,
            diffuse=background,
        )
        #: Those of the plan's tables that have changed, and wait for an `upload`.
        self._tables: dict[str, Any] = {}
        self.set_views(views)

    @staticmethod
    def views_of(series: TiltSeries) -> Views:
        detector = camera.detector_of(series)
        microscope = replace(series.microscope, mtf=detector.mtf)
        return replace(Views.of(series, detector), microscope=microscope)

    @staticmethod
    def read(series: TiltSeries, views: Views, tilt: int) -> Images:
        return views.detector.amplitudes(series, tilt)

    @staticmethod
    def contrast(series: TiltSeries, views: Views, tilt: int) -> Images:
        return views.detector.contrast(series, tilt)

    @staticmethod
    def from_contrast(contrast: Images) -> Images:
        return np.sqrt(np.maximum(1 + contrast, 0))

    @staticmethod
    def spread(views: Views, depth: float) -> float:
        return guard_band(views.microscope, views.defocus, depth, views.pixel_size)

    @staticmethod
    def slice_thickness(views: Views) -> float:
        q = highest_frequency(views.microscope, views.pixel_size)
        return 2 * _SLICE_PHASE / (math.pi * views.microscope.wavelength * q**2)

    @staticmethod
    def workspace_bytes(grid: Grid, loss: Loss | None) -> int:
        kept = grid.slice_shape[0] if loss else 0
        exposures = grid.views.defocus.shape[1]
        lenses = (grid.period_shape != grid.wave_shape) + bool(grid.absorber)
        lens = plan_bytes(grid.period_shape, 0, exposures)
        return plan_bytes(grid.wave_shape, kept, exposures) + lenses * lens

    @staticmethod
    def weak_transfer(views: Views, qy: Floats, qx: Floats) -> tuple[Floats, Floats]:
        """Moving along the beam changes the defocus, which shows where the contrast is weakest."""
        microscope = views.microscope
        defoci = np.median(views.defocus, axis=0)
        contrast = sum(optics.phase_contrast(microscope, qy, qx, df) for df in defoci)
        passed = sum(np.abs(optics.transfer_function(microscope, qy, qx, df)) ** 2 for df in defoci)
        along_beam = (np.pi * microscope.wavelength * (qy**2 + qx**2)) ** 2
        unit = microscope.interaction**2
        return np.asarray(unit * contrast), unit * np.maximum(passed - contrast, 0) * along_beam

    @staticmethod
    def tilts_together(backend: Backend, grid: Grid) -> int:
        return backend.tilts_together(grid.wave_shape)

    def set_views(self, views: Views) -> None:
        """The plan takes new values of the aberrations, and of any MTF and noise that it has."""
        grid, noise = self.grid, views.noise_spectrum
        new, old = views.microscope, self.views.microscope
        if new.aberrations != old.aberrations:
            self._tables |= lens_tables(new, grid.period_shape, grid.sampling)
        if (new.mtf, noise) != (old.mtf, self.views.noise_spectrum):
            self._tables |= detector_tables(new, grid.field_shape, views.pixel_size, noise)
        super().set_views(views)
        counted = self.loss is Loss.LIKELIHOOD and noise is None
        self._pixel_loss = POISSON if counted else AMPLITUDE

    def upload(self, arrays: dict[str, Any]) -> dict[str, Array]:
        sent = super().upload(arrays | self._tables)
        if self._tables:
            self._plan.set_lens(*map(sent.get, ("response", "rays", "modulation", "weights")))
            self._tables.clear()
        return sent

    def intensities(self, slices: Slices) -> Images:
        exposures = self._forward(slices, keep=False)
        images = self.backend.empty((len(exposures), *self.views.image_shape))
        self._plan.intensities(exposures, images)
        return self.backend.to_host(images)

    def misfit(self, slices: Slices, measured: Packed, losses: Array) -> None:
        self._plan.misfit(self._forward(slices, keep=False), measured, self._pixel_loss, losses)

    def gradient(
        self,
        slices: Slices,
        measured: Packed,
        losses: Array,
        moments: Array | None = None,
        by_blur: Array | None = None,
    ) -> None:
        exposures = self._forward(slices, keep=True)
        self._plan.misfit(exposures, measured, self._pixel_loss, losses, moments, by_blur)
        self._plan.backward(
            slices.potential,
            self.scale,
            slices.spacing,
            slices.gradient,
            self.views.absorption,
            slices.attenuation,
            slices.by_attenuation,
            slices.by_incident,
        )

    def gradients(self, group: Sequence[tuple[Any, ...]]) -> None:
        """Neighbours in the group whose slices have one shape share each transform."""
        if len(group) < 2 or self._tables:
            return super().gradients(group)
        most = self.tilts_together(self.backend, self.grid)
        for _, run in itertools.groupby(group, lambda arguments: arguments[0].potential.shape):
            alike = list(run)
            spacing = alike[0][0].spacing
            tilts = list(itertools.starmap(self._in_batch, alike))
            size = math.ceil(len(tilts) / math.ceil(len(tilts) / most))
            for first in range(0, len(tilts), size):
                part = tilts[first : first + size]
                self._plan.gradients(
                    part, self.scale, spacing, self._pixel_loss, self.views.absorption
                )

    def sensitivity(self, moments: Floats) -> tuple[Floats, Floats]:
        energy = self.views.microscope.energy
        sizes = map(math.prod, (self.grid.field_shape, self.views.image_shape))
        curvatures = sensitivity.lens_curvatures(moments, energy, *sizes)
        return sensitivity.lens_gradients(moments, energy), curvatures

    def empty_losses(self, measured: Images, tilt: int) -> tuple[Floats, Floats]:
        vacuum = np.sqrt(self.views.gains[tilt], dtype=np.float32)[:, None, None]
        counted = measured >= 0
        losses = self.views.weighted_squares(np.where(counted, measured - vacuum, 0))
        return counted.sum((1, 2), np.float64), losses

    def transfer(self, depth: float) -> tuple[float, float]:
        views = self.views
        microscope, pixel_size = views.microscope, views.pixel_size
        q = np.linspace(-0.5, 0.5, 97) / pixel_size
        heights = np.array([-0.25, 0, 0.25]) * depth
        defoci = np.add.outer(np.median(views.defocus, axis=0), heights).ravel()
        each = [optics.phase_contrast(microscope, q[:, None], q[None, :], df) for df in defoci]
        radii = 2 * pixel_size * np.hypot(q[:, None], q)
        blur = spectra.lookup(microscope.mtf, radii) ** 2
        blur /= spectra.lookup(views.noise_spectrum, radii)
        contrast = np.sum(each, axis=0) / len(heights) * blur
        # Near focus the weak-phase contrast vanishes, but the curvature of the full model does not.
        bound = max(contrast.max(), 0.25 * views.defocus.shape[1])
        bound *= views.gains.mean(axis=1).max() * (1 + views.absorption) ** 2
        return float(bound), float(contrast.mean())

    def variance(self, mean_loss: float) -> float:
        """The root of a Poisson count has the variance 1/4."""
        return 0.25 / min(self.views.detector.electrons, _MOST_ELECTRONS)

    def findings(
        self, losses: Floats, pixels: Floats, moments: Callable[[], Floats]
    ) -> tuple[dict[str, Any], Alignment]:
        detector = self.views.detector
        settings: dict[str, Any] = {"vacuum": detector.vacuum}
        if (mtf := self.views.microscope.mtf) is not None:
            settings["mtf"] = list(mtf)
        chi_squared = 4 * detector.electrons * losses / np.maximum(pixels, 1)
        return settings, self.views.found(detector, np.nan_to_num(chi_squared))

    def _in_batch(
        self,
        slices: Slices,
        measured: Packed,
        losses: Array,
        moments: Array = None,
        by_blur: Array = None,
    ) -> tuple[Any, ...]:
        """The arguments of `gradient`, as a plan's ``gradients`` takes them."""
        images = self._exposures(slices), measured, losses, moments, by_blur
        return (
            slices.potential,
            *images,
            slices.spacing[-1],
            slices.attenuation,
            slices.by_attenuation,
        )

    def _forward(self, slices: Slices, *, keep: bool) -> Floats:
        """Send the wave through the slices, and return their exposures."""
        if self._tables:
            self.upload({})
        self._plan.forward(
            slices.potential,
            self.scale,
            slices.spacing,
            slices.incident,
            keep,
            self.views.absorption,
            slices.attenuation,
        )
        return self._exposures(slices)
