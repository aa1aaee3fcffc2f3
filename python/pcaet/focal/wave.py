"""A free wave as a specimen: the beam that enters one slice of vacuum."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from ..models.hrtem import Hrtem
from ..models.imaging import Grid, Loss, Slices
from ..models.sensitivity import DEFOCUS, LOG_GAIN
from ..models.specimen import Specimen
from ..models.views import Views
from ..ops.camera import fast_size
from ..physics import optics
from ..runtime.arrays import Floats
from ..runtime.backend import Backend
from .images import FocalSeries

Wave = NDArray[np.complex64]
#: ``[image, (shift x, shift y, defocus, log gain)]``, in Å: the unknowns of a `Sensitivity`.
Settings = Floats


def with_settings(views: Views, settings: Settings) -> Views:
    """The views with other settings: of one tilt, or of each."""
    each = settings.reshape(-1, *settings.shape[-2:])
    return replace(
        views,
        angles=views.angles[: len(each)],
        shifts=each[..., :DEFOCUS],
        defocus=each[..., DEFOCUS],
        gains=np.exp(each[..., LOG_GAIN]),
    )


class FreeWave(Specimen):
    """The wave of one focal series. An image with no shift lies at the centre of its period.

    The period's `shape` holds all that any image sees: its field, its drift and the lens's reach.
    The reach is counted once, as only the margins beyond the fields then overlap. It is at most a
    field, as what comes from farther away cannot be told from the rest.
    """

    def __init__(self, backend: Backend, series: FocalSeries, settings: Settings) -> None:
        self.series = series
        # The prior allows for the noise's spectrum, so the loss is spared that filter.
        views = replace(with_settings(series.views, settings), noise_spectrum=None)
        size = views.pixel_size
        reach = optics.delocalisation(views.microscope, views.defocus, 0.5 / size) / size
        moved = np.vstack([views.shifts[0], [0, 0]])  # the frame of the result must fit too
        self.shape = shape = tuple(
            fast_size(pixels + math.ceil(drift / size + min(reach, pixels)))
            for pixels, drift in zip(views.image_shape, np.ptp(moved, axis=0)[::-1], strict=True)
        )
        grid = Grid(views, size, (1, *shape), shape, shape, shape)
        backend.require(
            Hrtem.workspace_bytes(grid, Loss.SQUARES) + 8 * series.intensities.size,
            f"a wave of {shape[0]} × {shape[1]} pixels with {len(settings)} images",
            "crop or bin the images, and check that their shifts are in Å",
        )
        super().__init__(backend, grid, Loss.SQUARES)
        self._by_incident = backend.empty(shape, np.complex64)
        self._slices = Slices(
            0,
            backend.pack(np.zeros(grid.slice_shape, np.float32)),
            np.zeros(1),
            backend.stack(grid.slice_shape),
            by_incident=self._by_incident,
        )
        # A quarter of the variance cancels the bias of the square root.
        amplitudes = np.sqrt(abs(series.intensities) + views.detector.variance / 4)
        self._measured = [backend.pack(np.copysign(amplitudes, series.intensities))]
        self._losses = backend.empty((1, len(settings)), np.float64)
        self._moments = backend.empty((1, len(settings), *Hrtem.moment_shape), np.float64)

    def slices(self, tilts: Sequence[int]) -> list[Slices]:
        return [self._slices]

    def pull_back(self, imaged: list[Slices]) -> None:
        self._by_wave = self.backend.to_host(self._by_incident)

    def evaluate(
        self, wave: Wave, settings: Settings, sensitive: bool = False
    ) -> tuple[Floats, Wave]:
        """Each image's loss, and the gradient by the wave's real and imaginary parts as one.

        The specimen keeps the `wave`, and the gradient holds until the next call. `sensitive`
        prepares the `sensitivity`.
        """
        self.wave = wave
        self._slices = replace(self._slices, incident=self.backend.asarray(wave, np.complex64))
        self.set_views(with_settings(self.views, settings))
        self.sweep([0], self._measured, self._losses, self._moments if sensitive else None)
        return self.backend.to_host(self._losses)[0].copy(), self._by_wave

    def sensitivity(self) -> tuple[Settings, Settings]:
        """The last loss's gradient by the settings, and the diagonal of its curvature."""
        gradients, curvatures = self.imaging.sensitivity(self.backend.to_host(self._moments)[0])
        return gradients[:, : LOG_GAIN + 1], np.einsum("ikk->ik", curvatures)[:, : LOG_GAIN + 1]
