"""The images of a free wave, through the kernels: their loss, and its gradients."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..models.grids import plan_bytes
from ..models.sensitivity import LENS_MOMENTS, lens_curvatures, lens_gradients
from ..ops import imaging
from ..physics import counts, optics
from ..physics.geometry import Floats
from ..runtime.backend import Backend
from .images import FACTOR_STEPS, FocalImages, Settings

Wave = NDArray[np.complex64]
_NO_DISTANCE = np.zeros(1)


def _wave_shape(images: FocalImages, settings: Settings) -> tuple[int, int]:
    """A period that holds all that any image sees: its field, its drift and the lens's reach.

    The reach is counted once, as only the margins beyond the fields then overlap. It is at most a
    field, as what comes from farther away cannot be told from the rest.
    """
    shape = images.intensities.shape[1:]
    reach = optics.delocalisation(images.microscope, settings.defocus, 0.5 / images.pixel_size)
    moved = np.vstack([settings.shifts, [0, 0]])  # the frame of the result must fit too
    ny, nx = (
        size + math.ceil(drift / images.pixel_size + min(reach / images.pixel_size, size))
        for size, drift in zip(shape, np.ptp(moved, axis=0)[::-1], strict=True)
    )
    return imaging.fast_size(ny, FACTOR_STEPS), imaging.fast_size(nx, FACTOR_STEPS)


class WaveModel:
    """The loss ``Σ (√predicted - √measured)²`` of one focal series, with its workspace.

    The wave is periodic with `shape`, and an image with no shift lies at its centre.
    """

    def __init__(self, backend: Backend, images: FocalImages, settings: Settings) -> None:
        self.images = images
        self.shape = shape = _wave_shape(images, settings)
        count = len(images.intensities)
        backend.require(
            plan_bytes(shape, 1, count) + 8 * images.intensities.size,
            f"a wave of {shape[0]} × {shape[1]} pixels with {count} images",
            "crop or bin the images, and check that their shifts are in Å",
        )
        self._backend = backend
        self._plan = imaging.imaging_plan(
            backend, images.microscope, shape, images.pixel_size, exposures=count, kept_slices=1
        )
        # The wave enters as the beam on one slice of vacuum.
        self._vacuum = backend.zeros((1, *shape))
        self._by_vacuum = backend.stack((1, *shape))
        self._by_wave = backend.empty(shape, np.complex64)
        self._losses = backend.empty((count,), np.float64)
        self._moments = backend.empty((count, *LENS_MOMENTS), np.float64)
        # A quarter of the variance cancels the bias of the square root.
        amplitudes = np.sqrt(images.intensities + np.float32(images.variance / 4))
        amplitudes[images.ignored] = counts.IGNORED
        self._amplitudes = backend.pack(amplitudes)

    def evaluate(self, wave: Wave, settings: Settings, sensitive: bool) -> tuple[Floats, Wave]:
        """Each image's loss, and the gradient by the wave's real and imaginary parts as one.

        The gradient holds until the next call. `sensitive` prepares `gradients` and `curvatures`.
        """
        backend = self._backend
        moments = self._moments if sensitive else None
        plan = self._plan
        size = self.images.pixel_size
        shape = self.images.intensities.shape[1:]
        exposures = imaging.centred_exposures(
            settings.defocus, self.shape, size, shape, size, settings.shifts, settings.gains
        )
        self._send(wave)
        plan.misfit(exposures, self._amplitudes, imaging.AMPLITUDE, self._losses, moments)
        plan.backward(self._vacuum, 1.0, _NO_DISTANCE, self._by_vacuum, by_incident=self._by_wave)
        return backend.to_host(self._losses).copy(), backend.to_host(self._by_wave)

    def fields(self, wave: Wave, defoci: Floats) -> Iterator[NDArray[np.float32]]:
        """The intensity over the wave's whole period, at each defocus in turn."""
        count = len(self.images.intensities)  # the plan makes this many at a time
        out = self._backend.empty((count, *self.shape))
        self._send(wave)
        for first in range(0, len(defoci), count):
            batch = defoci[first : first + count]
            exposures = imaging.centred_exposures(
                np.resize(batch, count), self.shape, 1, self.shape, 1
            )
            self._plan.intensities(exposures, out)
            yield from self._backend.to_host(out)[: len(batch)]

    def gradients(self) -> Floats:
        """``[image, (shift x, shift y, defocus, log gain)]`` of the last evaluation."""
        moments = self._backend.to_host(self._moments)
        return lens_gradients(moments, self.images.microscope.energy)[:, :4]

    def curvatures(self) -> Floats:
        """The diagonal of the Gauss-Newton curvature that goes with `gradients`."""
        moments = self._backend.to_host(self._moments)
        pixels = self.images.intensities[0].size
        full = lens_curvatures(
            moments, self.images.microscope.energy, math.prod(self.shape), pixels
        )
        return np.asarray(np.einsum("ikk->ik", full)[:, :4])

    def _send(self, wave: Wave) -> None:
        """Bring the wave to the lens."""
        incident = self._backend.asarray(wave, np.complex64)
        self._plan.forward(self._vacuum, 1.0, _NO_DISTANCE, incident, True)
