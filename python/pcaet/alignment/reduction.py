"""A series at a lower resolution."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..models.measurements import Measurements
from ..models.views import Views
from ..physics import optics
from ..physics.geometry import Floats
from ..runtime.communicator import Communicator

#: The most pixels along the longer side of reduced images. Every rank holds them all.
LARGEST = 192
#: The part of a reduced image's Nyquist frequency that it keeps.
BAND = 0.9


def _centred(count: int, spacing: float = 1.0) -> Floats:
    return (np.arange(count) - (count - 1) / 2) * spacing


def reduced_shape(shape: tuple[int, ...], factor: float) -> tuple[int, ...]:
    return tuple(max(int(size / factor), 1) for size in shape)


def reduce(images: NDArray[Any], factor: float) -> NDArray[np.float32]:
    """Images ``[..., y, x]`` with pixels `factor` times as large, about the same centre."""
    from scipy import fft

    shape = images.shape[-2:]
    edge = 0.5 * BAND / factor
    qy, qx = np.fft.fftfreq(shape[0]), np.fft.rfftfreq(shape[1])
    rows, columns = np.abs(qy) < edge, qx < edge
    qy, qx = qy[rows], qx[columns]
    weights = (np.hypot(qy[:, None], qx) < edge) * np.where(qx > 0, 2, 1) / (shape[0] * shape[1])
    spectra = fft.rfft2(images)[..., rows, :][..., columns] * weights
    along_y, along_x = (
        np.exp(2j * np.pi * np.outer(_centred(few, factor) + (many - 1) / 2, q))
        for few, many, q in zip(reduced_shape(shape, factor), shape, (qy, qx), strict=True)
    )
    return np.asarray((along_y @ spectra @ along_x.T).real, np.float32)


def reduced_contrasts(
    measurements: Measurements, factor: float, ranks: Communicator
) -> NDArray[np.float32]:
    """All the images with vacuum 0, in pixels `factor` times as large. Each rank reads a share."""
    shape = reduced_shape(measurements.views.image_shape, factor)
    contrasts = np.zeros((*measurements.views.defocus.shape, *shape), np.float32)
    for tilt in range(ranks.rank, len(contrasts), ranks.size):
        contrasts[tilt] = reduce(measurements.contrast(tilt), factor)
    return ranks.allreduce(contrasts)


def reduced_views(views: Views, factor: float, shape: tuple[int, ...]) -> Views:
    """The views that give `reduced_contrasts`, to first order in the phase."""
    pixel_size = views.pixel_size * factor
    microscope = views.microscope
    edge = min(optics.cutoff(microscope), 0.5 * BAND / pixel_size)
    aperture = 1e3 * edge * optics.wavelength(microscope.energy)
    frequencies = np.linspace(0, 0.5 / pixel_size, 9)
    mtf = microscope.mtf and optics.modulation(microscope, frequencies, views.pixel_size).tolist()
    return dataclasses.replace(
        views,
        microscope=dataclasses.replace(microscope, aperture=aperture, mtf=mtf),
        pixel_size=pixel_size,
        image_shape=shape,
        noise_spectrum=views.noise_spectrum
        and tuple(1 / optics.noise_weights(views.noise_spectrum, frequencies, views.pixel_size)),
        gains=np.ones(views.gains.shape),
    )
