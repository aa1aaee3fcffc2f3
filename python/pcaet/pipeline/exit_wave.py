"""`exit_wave`: each tilt's complex wave, from its focal series."""

from dataclasses import replace

import numpy as np

from ..calibration.lens import calibrate_lens
from ..focal.fit import recover
from ..focal.images import FocalSeries
from ..focal.result import ExitWave, faults
from ..focal.wave import with_settings
from ..models.views import Views
from ..physics.alignment import warn_of_flagged
from ..physics.camera import estimate_noise
from ..physics.series import TiltSeries, check_series, has_lens
from ..runtime import bars, checks, devices, memory
from ..runtime.blas import one_blas_thread
from ..runtime.checks import InputError
from ..runtime.cpu import thread_count
from .preparation import prepare

# In Å²: λ times the error of focus that turns χ by 90° at a spacing of 1.7 Å. 76 Å at 300 keV.
_FOCUS_ERROR = 1.5


@checks.public
def exit_wave(
    series: TiltSeries,
    *,
    align: bool | None = None,
    device: str = "auto",
    threads: int | None = None,
    progress: bool = False,
) -> ExitWave:
    """Recover the complex wave of each tilt from its focal series.

    Parameters
    ----------
    series
        Phase-contrast images, at two or more defoci for each tilt.
    align
        Take the focus and the astigmatism from the Thon rings, and fit each image's shift, defocus
        and vacuum level. An image that matches no other is left out, with a warning. By default
        that is done if the images show the stated values to be off.
    device, threads, progress
        As for `reconstruct`.

    Returns
    -------
    wave
        ``[tilt, y, x]`` in the images' pixels, before the lens: at zero defocus and zero shift,
        with vacuum = 1.
    alignment
        The `Alignment`, or None if the images were taken as stated.
    unexplained
        For each tilt, the part of the contrast's power that the wave misses.
    converged, cause
        For each tilt, whether the fit came to rest, explains the images and shows no wrong sign of
        the defoci. If one does not, the likeliest cause, which is also a warning; else None.
    pixel_size, energy, gain
        In Å, in eV, and in counts for each electron.
    """
    from scipy import fft

    check_series(series)
    if not has_lens(series.contrast):
        raise InputError(
            "the series holds projections, which have no wave",
            "give phase-contrast images at two or more defoci",
        )
    if not np.ptp(series.defocus, axis=1).all():
        raise InputError(
            "a tilt has a single defocus, which does not fix a wave",
            "give a focal series, with two or more defoci for each tilt",
        )
    backend = devices.for_device(device, threads)
    tilts, _, rows, columns = series.images.shape
    memory.require(8 * tilts * rows * columns, "the waves", "crop or bin the images")
    if tilts == 1:  # it is held whole anyway, so a file is read only once
        series = replace(series, images=series.images[:])
    waves = np.empty((tilts, rows, columns), np.complex64)
    gains = np.empty(tilts)
    fits = []
    with one_blas_thread(), fft.set_workers(thread_count(threads)):
        prepared = prepare(series, camera=True, voxel_size=series.pixel_size)
        series, detector = prepared.series, prepared.detector
        # Defoci of the wrong sign fit as well, with the conjugate wave, so the rings are checked.
        lens = calibrate_lens(series, prepared.seen or estimate_noise(series))
        if lens.mistake:
            series = lens.series
        # A wave makes up for an error of the lens that all the images share, so no fit shows it.
        offset = float(np.median(abs(lens.series.defocus - series.defocus), axis=1).max())
        defocused = offset * series.microscope.wavelength > _FOCUS_ERROR
        if align is None and (defocused or lens.series.microscope != series.microscope):
            align = True
        views = Views.of(lens.series if align else series, detector)
        stated = np.dstack([views.shifts, series.defocus, np.log(views.gains)])
        with bars.bar(tilts, "exit wave", progress) as bar:
            for tilt in range(tilts):
                images = FocalSeries(detector.intensities(series, tilt), views)
                if len(np.unique(series.defocus[tilt, images.seen])) < 2:
                    raise InputError(
                        f"tilt {tilt} has at most one defocus that is neither masked nor blank",
                        "leave that tilt out, or mask fewer of its images",
                    )
                waves[tilt], gains[tilt], fit = recover(
                    backend,
                    images,
                    stated[tilt],
                    lens.series.defocus[tilt],
                    align,
                    lambda: bar.update(0),
                )
                fits.append(fit)
                bar.update()
    settings, misfit, free, unmatched, _, unexplained, settled = map(
        np.array, zip(*fits, strict=True)
    )
    failures = faults(misfit > 0, unmatched, unexplained, settled, lens.fault)
    alignment = None
    if align or free.any():
        alignment = with_settings(views, settings).found(detector, misfit)
        warn_of_flagged(alignment)
    if cause := next((text for text, failed in failures.items() if failed.any()), None):
        checks.warn(cause, checks.FitWarning)
    return ExitWave(
        waves,
        series.pixel_size,
        series.microscope.energy,
        float(np.median(gains)),
        alignment,
        unexplained,
        np.sum([*failures.values()], axis=0) == 0,
        cause,
    )
