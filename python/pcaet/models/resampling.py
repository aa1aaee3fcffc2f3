"""A series on coarser pixels, and the pixels that the information in its images calls for."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..physics import camera, counts, optics, spectra
from ..physics.detector import Detector
from ..physics.series import LazyStack, TiltSeries, has_lens
from ..runtime import checks
from ..runtime.arrays import Flags, Images
from ..runtime.blas import one_blas_thread
from ..runtime.checks import InputError

#: Å: the default is never coarser, as tracing must still resolve two atoms a bond apart.
COARSEST = 0.5
# A smaller factor saves too little to be worth the interpolation.
_LEAST_FACTOR = 1.15


def resampled(series: TiltSeries, pixel_size: float) -> TiltSeries:
    """The series with larger pixels, which keep its mean value. They are made as they are read."""
    factor = pixel_size / series.pixel_size
    if abs(factor - 1) < 1e-5:
        return series
    if not 1 < factor <= min(series.images.shape[2:]) / 4:
        raise InputError(
            f"{checks.option('voxel_size')} is {pixel_size:g} Å, for pixels of "
            f"{series.pixel_size:g} Å",
            "give at least the pixel size, and at most a quarter of the field",
        )

    @one_blas_thread()
    def images(tilt: int) -> Images:
        filled = counts.filled(series.images[tilt], counts.masked(series, tilt))
        return spectra.resample(filled, factor)

    @one_blas_thread()
    def mask(tilt: int) -> Flags:
        return spectra.resample_mask(counts.masked(series, tilt), factor)

    shape = series.defocus.shape + spectra.resampled_shape(series.images.shape[2:], factor)
    changes: dict[str, Any] = {
        "images": LazyStack(shape, np.dtype(np.float32), images),
        "mask": None if series.mask is None else LazyStack(shape, np.dtype(bool), mask),
        "pixel_size": pixel_size,
    }
    if has_lens(series.contrast):
        detector = camera.detector_of(series)
        noise = detector.noise_spectrum
        at_zero = noise[0] if noise else 1.0
        changes["microscope"] = replace(
            series.microscope,
            mtf=spectra.rescaled(series.microscope.mtf, factor),
            gain=at_zero * detector.gain / factor**2,
            noise_spectrum=noise and spectra.rescaled(np.divide(noise, at_zero), factor),
            readout_noise=None,
        )
        changes |= {"vacuum": detector.vacuum * detector.gains(series), "dose_per_image": None}
    return replace(series, **changes)


def is_fine(series: TiltSeries) -> bool:
    """Whether `default_voxel_size` may be larger than the pixels."""
    return series.pixel_size * _LEAST_FACTOR <= COARSEST


def default_voxel_size(series: TiltSeries, seen: Detector | None) -> float:
    """The coarsest sampling that keeps nearly all that the images tell of the atoms' positions.

    `seen` is from `camera.estimate_noise`.
    """
    if not (has_lens(series.contrast) and is_fine(series)):
        return series.pixel_size
    highest = min(2 * series.pixel_size * optics.cutoff(series.microscope), 1)
    if seen is not None:
        stacks = (counts.filled(*stack) / counts.means(*stack) for stack in counts.sample(series))
        tables = [spectra.radial_power(stack) for stack in stacks]
        noise = seen.noise_power(spectra.FREQUENCIES)
        highest = min(highest, spectra.information_limit(np.mean(tables, axis=0), noise))
    size = float(f"{min(series.pixel_size / highest, COARSEST):.2g}")
    fits = _LEAST_FACTOR <= size / series.pixel_size <= min(series.images.shape[2:]) / 4
    return size if fits else series.pixel_size
