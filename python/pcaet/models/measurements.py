"""A series' images in the form that its model takes."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..physics import counts
from ..physics.alignment import Alignment
from ..physics.geometry import Floats
from ..physics.series import PROJECTION, TiltSeries
from ..runtime import checks
from ..runtime.backend import Backend
from ..runtime.checks import InputError
from ..runtime.communicator import Communicator
from .multislice import MultisliceGrid, MultisliceModel
from .projections import BACKGROUND, ProjectionGrid, ProjectionModel
from .views import Views
from .voxel_grid import VoxelGrid
from .voxels import VoxelModel

# The Lasso's usual strength, in standard deviations of a voxel's noise. Less lets the backgrounds
# sink below the vacuum, and more shrinks the faint atoms.
_SPARSITY = 0.5

Images = NDArray[np.float32]
#: What a reconstruction adds to its settings, and its views as an alignment.
Findings = tuple[dict[str, Any], Alignment]


class Measurements(ABC):
    """The images of a series, read a tilt at a time, and the `views` that it declares."""

    #: The electrons in a pixel, or infinity where the noise is not known beforehand.
    electrons = math.inf

    def __init__(self, series: TiltSeries, views: Views) -> None:
        self.series = series
        self.views = views

    @abstractmethod
    def model(self, backend: Backend, grid: VoxelGrid, reduction: float = 1.0) -> VoxelModel:
        """The model to reconstruct with, from these images reduced by a factor."""

    @abstractmethod
    def read(self, tilt: int) -> Images:
        """``[frame, y, x]`` as the model's loss takes them."""

    @abstractmethod
    def contrast(self, tilt: int) -> Images:
        """``[frame, y, x]`` about a mean of 0, with ignored pixels 0, for correlation."""

    @abstractmethod
    def from_contrast(self, contrast: Images) -> Images:
        """A tilt's `contrast`, perhaps reduced, in the form of `read`."""

    def gains(self, ranks: Communicator) -> Floats:
        """``[tilt, frame]``: the images' relative brightness, from which an alignment starts."""
        return self.views.gains

    @abstractmethod
    def findings(
        self, model: VoxelModel, losses: Floats, pixels: Floats, moments: Callable[[], Floats]
    ) -> Findings:
        """From each image's last loss, its pixels, and a pass that would give its moments."""


class Amplitudes(Measurements):
    """Phase-contrast images, as the wave's amplitude with vacuum = 1."""

    def __init__(self, series: TiltSeries, exposure: counts.Exposure) -> None:
        views = Views.of(series, exposure)
        if exposure.noise_spectrum is not None and series.microscope.mtf is None:
            # No camera passes more signal than noise, so this is the least blur that it can have.
            least = np.sqrt(
                np.minimum(np.divide(exposure.noise_spectrum, exposure.noise_spectrum[0]), 1)
            )
            views = replace(views, microscope=replace(series.microscope, mtf=least.tolist()))
        super().__init__(series, views)
        self.electrons = exposure.electrons
        self._exposure = exposure

    def model(self, backend: Backend, grid: VoxelGrid, reduction: float = 1.0) -> VoxelModel:
        assert isinstance(grid, MultisliceGrid)
        return MultisliceModel(backend, grid, self.electrons * reduction**2)

    def read(self, tilt: int) -> Images:
        return self._exposure.amplitudes(self.series, tilt)

    def contrast(self, tilt: int) -> Images:
        return self._exposure.contrast(self.series, tilt)

    def from_contrast(self, contrast: Images) -> Images:
        seen = contrast.any(axis=(1, 2), keepdims=True)
        return np.where(seen, np.sqrt(np.maximum(1 + contrast, 0)), np.float32(counts.IGNORED))

    def gains(self, ranks: Communicator) -> Floats:
        """Unless they are declared, each image's mean. One that is ignored keeps a gain of 1."""
        if self.series.vacuum is not None:
            return self.views.gains
        means = np.zeros(self.series.defocus.shape)
        for tilt in range(ranks.rank, len(means), ranks.size):
            images = self._exposure.intensities(self.series, tilt)
            pixels = np.maximum(np.count_nonzero(images >= 0, axis=(1, 2)), 1)
            means[tilt] = np.sum(images, (1, 2), np.float64, where=images >= 0) / pixels
        means = ranks.allreduce(means)
        return np.where(means > 0, means, 1)

    def findings(
        self, model: VoxelModel, losses: Floats, pixels: Floats, moments: Callable[[], Floats]
    ) -> Findings:
        assert isinstance(model.grid, MultisliceGrid)
        settings: dict[str, Any] = {
            "guard_band": model.grid.guard,
            "wave_shape": list(model.grid.wave_shape),
            "vacuum": self._exposure.vacuum,
            "noise_cost": float(pixels.sum()) / (4 * self.electrons),
        }
        if (mtf := model.views.microscope.mtf) is not None:
            settings["mtf"] = list(mtf)
        chi_squared = 4 * self.electrons * losses / np.maximum(pixels, 1)
        return settings, model.views.found(self._exposure, np.nan_to_num(chi_squared))


class LineIntegrals(Measurements):
    """Projections, in their own unit."""

    def __init__(self, series: TiltSeries) -> None:
        super().__init__(series, Views.of(series))

    def model(self, backend: Backend, grid: VoxelGrid, reduction: float = 1.0) -> VoxelModel:
        assert isinstance(grid, ProjectionGrid)
        return ProjectionModel(backend, grid, _SPARSITY)

    def read(self, tilt: int) -> Images:
        stored = self.series.images[tilt]
        largest = max(float(stored.max()), -float(stored.min()))
        if largest > 1e15 or 0 < largest < 1e-15:
            raise InputError(
                f"the images of tilt {tilt} reach {largest:.3g}, and float32 cannot "
                "hold the sum of their squares; scale them nearer to 1"
            )
        images = np.where(counts.masked(self.series, tilt), np.nan, stored).astype(np.float32)
        for frame, image in enumerate(images):
            if np.fmax.reduce(image, None) == np.fmin.reduce(image, None):
                checks.warn(f"image {frame} of tilt {tilt} is blank, and is ignored")
                image.fill(np.nan)
        return images

    def contrast(self, tilt: int) -> Images:
        images = np.ma.masked_invalid(self.read(tilt))
        return np.asarray((images - images.mean((1, 2), keepdims=True)).filled(0), np.float32)

    def from_contrast(self, contrast: Images) -> Images:
        return np.where(contrast.any(axis=(1, 2), keepdims=True), contrast, np.float32(np.nan))

    def findings(
        self, model: VoxelModel, losses: Floats, pixels: Floats, moments: Callable[[], Floats]
    ) -> Findings:
        backgrounds = moments()[..., BACKGROUND]
        settings = {
            "contrast": PROJECTION,
            "residual": math.sqrt(losses.sum() / pixels.sum()),
            "background": backgrounds.tolist(),
        }
        # The noise is not known, so each image is set against the median one.
        misfit = losses / np.maximum(pixels, 1)
        misfit /= np.median(misfit[pixels > 0]) or 1
        views = model.views
        return settings, Alignment(
            views.shifts, 0 * views.defocus, backgrounds, views.angles, {}, misfit
        )


def measurements_of(series: TiltSeries, ranks: Communicator) -> Measurements:
    """The measurements of either kind of series, the same on every rank."""
    if series.contrast == PROJECTION:
        return LineIntegrals(series)
    return Amplitudes(series, ranks.allgather(counts.measure(series))[0])


def grid_type(views: Views) -> type[MultisliceGrid | ProjectionGrid]:
    """The kind of grid, and so of model, that gives these views."""
    return ProjectionGrid if views.contrast == PROJECTION else MultisliceGrid
