"""Images that are line integrals of the specimen, as in ADF-STEM, each on its own background."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from .._cpu import BACKGROUND, BY_SHIFT, IMAGE_MOMENTS, SHIFT_CURVATURE, SINC_TAPS
from ..physics import counts, scattering
from ..physics.alignment import Alignment
from ..physics.series import TiltSeries
from ..runtime import checks
from ..runtime.arrays import Floats, Images
from ..runtime.backend import Array, Backend, Packed, packed_size
from ..runtime.checks import InputError
from .imaging import Grid, Imaging, Loss, Slices
from .priors import STRENGTHS
from .sensitivity import LENS_TERMS
from .views import Views

# Å between the pixels whose differences the views are fitted to: half the distance between atoms.
_DETAIL = 1.3


class Projection(Imaging):
    """The squares are ``Σ (P + b - m)²``, for line integrals P over Å and measured pixels m.

    Each image's background b is the one that fits best. Free backgrounds could trade against an
    even haze in a volume, which would undo positivity. The regularised loss rules that out: it adds
    ``2 κ σ Σ P / √images``, a Lasso term that scales with each image's rms residual σ. A
    smaller κ would let the backgrounds sink below the vacuum.

    The views are fitted to the images' detail alone. In measured images the residual is mostly slow
    changes of brightness, which would turn and shift them.
    """

    unit = ""
    has_lens = False
    additive = True
    alignable = ("shift", "tilt", "pitch", "roll")
    least_pixels = 50  # an outline alone does not fix their shifts
    # Every frequency is at the bound, so a whole step would fit all of one image's noise.
    relaxation = 2 / 3
    moment_shape: ClassVar[tuple[int, ...]] = (IMAGE_MOMENTS,)
    ignored = math.nan

    def __init__(self, backend: Backend, grid: Grid, loss: Loss | None) -> None:
        super().__init__(backend, grid, loss)
        views = grid.views
        self.scale = grid.length
        strength = STRENGTHS["lasso"] if loss is Loss.REGULARISED else 0
        self._lasso = strength / math.sqrt(views.defocus.size)
        self._images = backend.stack((views.defocus.shape[1], *views.image_shape))
        self._by_images = backend.stack(self._images.shape)
        self.set_views(views)

    @staticmethod
    def views_of(series: TiltSeries) -> Views:
        return Views.of(series)

    @staticmethod
    def read(series: TiltSeries, views: Views, tilt: int) -> Images:
        stored = series.images[tilt]
        largest = max(float(stored.max()), -float(stored.min()))
        if largest > 1e15 or 0 < largest < 1e-15:
            raise InputError(
                f"the images of tilt {tilt} reach {largest:.3g}, and float32 cannot "
                "hold the sum of their squares; scale them nearer to 1"
            )
        images = np.where(counts.masked(series, tilt), np.nan, stored).astype(np.float32)
        for frame, image in enumerate(images):
            if np.fmax.reduce(image, None) == np.fmin.reduce(image, None):
                checks.warn(f"image {frame} of tilt {tilt} is blank, and is ignored")
                image.fill(np.nan)
        return images

    @staticmethod
    def contrast(series: TiltSeries, views: Views, tilt: int) -> Images:
        images = np.ma.masked_invalid(Projection.read(series, views, tilt))
        return np.asarray((images - images.mean((1, 2), keepdims=True)).filled(0), np.float32)

    @staticmethod
    def from_contrast(contrast: Images) -> Images:
        return contrast

    @staticmethod
    def spread(views: Views, depth: float) -> float:
        """A shift and a roll each read half of their taps beyond a point."""
        return SINC_TAPS * views.pixel_size

    @staticmethod
    def workspace_bytes(grid: Grid, loss: Loss | None) -> int:
        return 8 * packed_size((grid.views.defocus.shape[1], *grid.views.image_shape))

    @staticmethod
    def brightness(number: int) -> float:
        """That of ADF-STEM. It is only a start, as the fit finds each species' own."""
        return float(number**scattering.Z_EXPONENT)

    @staticmethod
    def weak_transfer(views: Views, qy: Floats, qx: Floats) -> tuple[Floats, Floats]:
        return np.full(qy.shape, float(views.defocus.shape[1])), np.zeros(qy.shape)

    def set_views(self, views: Views) -> None:
        """Put every image's corner on the device, with its opposite for the transpose."""
        self.views = views
        corner = np.subtract(self.grid.slice_shape[1:], views.image_shape) / 2
        crops = corner - views.shifts[..., ::-1] / views.pixel_size
        self._crops = self.backend.asarray(np.stack([crops, -crops], axis=1), np.float64)

    def intensities(self, slices: Slices) -> Images:
        return self.backend.to_host(self.backend.unpack(self._forward(slices)))

    def misfit(self, slices: Slices, measured: Packed, losses: Array) -> None:
        images = self._forward(slices)
        self.backend.kernels.projection_misfit(
            images, measured, 0, 0, self._by_images, losses, None
        )

    def gradient(
        self,
        slices: Slices,
        measured: Packed,
        losses: Array,
        moments: Array | None = None,
        by_blur: Array | None = None,
    ) -> None:
        kernels = self.backend.kernels
        span = 0 if moments is None else max(round(_DETAIL / self.views.pixel_size), 1)
        images, by_images = self._forward(slices), self._by_images
        kernels.projection_misfit(images, measured, self._lasso, span, by_images, losses, moments)
        kernels.shift_planes(by_images, self._crops[slices.tilt][1], self.scale, slices.gradient)

    def sensitivity(self, moments: Floats) -> tuple[Floats, Floats]:
        pixel_size = self.views.pixel_size
        gradients = np.zeros((*self.views.defocus.shape, 4 + len(LENS_TERMS)))
        curvatures = np.zeros((*gradients.shape, gradients.shape[-1]))
        gradients[..., :2] = moments[..., BY_SHIFT] / pixel_size
        curvatures[..., [0, 1], [0, 1]] = moments[..., SHIFT_CURVATURE] / pixel_size**2
        return gradients, curvatures

    def empty_losses(self, measured: Images, tilt: int) -> tuple[Floats, Floats]:
        pixels = np.isfinite(measured).sum((1, 2), np.float64)
        means = np.nansum(measured, (1, 2), np.float64) / np.maximum(pixels, 1)
        return pixels, np.nansum((measured - means[:, None, None]) ** 2, (1, 2))

    def transfer(self, depth: float) -> tuple[float, float]:
        """1 for each image, so that a whole step is Kaczmarz's (ART)."""
        frames = self.views.defocus.shape[1]
        return frames, frames

    def variance(self, mean_loss: float) -> float:
        """What no volume explains, as in the square-root Lasso of Belloni et al. (2011).

        Denoised images hide their noise from any filter, but still disagree with each other.
        """
        return mean_loss

    def findings(
        self, losses: Floats, pixels: Floats, moments: Callable[[], Floats]
    ) -> tuple[dict[str, Any], Alignment]:
        views = self.views
        backgrounds = moments()[..., BACKGROUND]
        settings = {
            "contrast": views.contrast,
            "residual": math.sqrt(losses.sum() / pixels.sum()),
            "background": backgrounds.tolist(),
        }
        # The noise is not known, so each image is set against the median one.
        misfit = losses / np.maximum(pixels, 1)
        misfit /= np.median(misfit[pixels > 0]) or 1
        return settings, views.found(views.detector, misfit, backgrounds)

    def _forward(self, slices: Slices) -> Packed:
        """Crop each image from the one slice."""
        crops = self._crops[slices.tilt][0]
        self.backend.kernels.shift_planes(slices.potential, crops, self.scale, self._images)
        return self._images
