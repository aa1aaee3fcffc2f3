"""`exit_wave`: each tilt's complex wave, from its focal series."""

from __future__ import annotations

import dataclasses

import numpy as np
from numpy.typing import NDArray

from ..focal.images import FocalImages, Settings
from ..focal.recovery import Recovery, recover
from ..focal.result import ExitWave
from ..physics import counts, geometry
from ..physics.alignment import Alignment, warn_of_flagged
from ..physics.series import PROJECTION, TiltSeries, check_series
from ..runtime import bars, checks, devices, memory
from ..runtime.blas import one_blas_thread
from ..runtime.checks import InputError, option
from ..runtime.cpu import thread_count
from .preparation import prepare

# A wave that misses more than this part of the contrast does not explain the images. A measured
# series leaves about a sixth, as its specimen changes, and a misaligned one more than half.
_MOST_UNEXPLAINED = 0.25


@checks.public
def exit_wave(
    series: TiltSeries,
    *,
    align: bool = False,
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
        Also take the focus and the astigmatism from the Thon rings, and fit each image's shift,
        defocus and vacuum level. An image that matches no other is left out, with a warning.
    device, threads, progress
        As for `reconstruct`.

    Returns
    -------
    wave
        ``[tilt, y, x]`` in the images' pixels, before the lens: at zero defocus and zero shift,
        with vacuum = 1.
    alignment
        The `Alignment`, or None without `align`.
    unexplained
        For each tilt, the part of the contrast's power that the wave misses.
    converged
        For each tilt, whether the fit came to rest and explains the images.
    pixel_size, energy, gain
        In Å, in eV, and in counts for each electron.
    """
    from scipy import fft

    _check(series)
    backend = devices.for_device(device, threads)
    tilts, _, *shape = series.images.shape
    memory.require(8 * tilts * shape[0] * shape[1], "the waves", "crop or bin the images")
    if tilts == 1:  # it is held whole anyway, so a file is read only once
        series = dataclasses.replace(series, images=series.images[:])
    waves = np.empty((tilts, *shape), np.complex64)
    views = []
    with one_blas_thread(), fft.set_workers(thread_count(threads)):
        found = prepare(series, camera=True, lens=align).calibrated
        series = dataclasses.replace(found, defocus=series.defocus)
        rings = found if align else None
        if rings is not None:
            series = dataclasses.replace(series, microscope=rings.microscope)
        exposure = counts.measure(series)
        shifts = np.zeros((*series.defocus.shape, 2)) if series.shifts is None else series.shifts
        with bars.bar(tilts, "exit wave", progress) as bar:
            for tilt in range(tilts):
                stated = Settings(shifts[tilt], series.defocus[tilt], exposure.gains(series)[tilt])
                images = _images(series, exposure, tilt)
                defoci = None if rings is None else rings.defocus[tilt]
                view = recover(backend, images, stated, defoci, lambda: bar.update(0))
                waves[tilt] = view.wave
                views.append(view._replace(wave=waves[tilt]))
                bar.update()
    alignment = _alignment(series, exposure, views) if align else None
    converged = _judge(views, alignment)
    noise = float(np.median([view.noise for view in views]))
    return ExitWave(
        waves,
        series.pixel_size,
        series.microscope.energy,
        exposure.vacuum * min(1 / exposure.electrons, noise),
        alignment,
        np.array([view.unexplained for view in views]),
        converged,
    )


def _check(series: TiltSeries) -> None:
    check_series(series)
    if series.contrast == PROJECTION:
        raise InputError(
            "the series holds projections, which have no wave",
            "give phase-contrast images at two or more defoci",
        )
    for tilt, defocus in enumerate(series.defocus):
        if np.ptp(defocus) == 0:
            raise InputError(
                f"tilt {tilt} has a single defocus, {defocus[0]:g} Å, which does not fix a wave",
                "give a focal series, with two or more defoci for each tilt",
            )


def _images(series: TiltSeries, exposure: counts.Exposure, tilt: int) -> FocalImages:
    noise = np.array(exposure.noise_spectrum or (1.0, 1.0)) / exposure.electrons
    measured = exposure.intensities(series, tilt)
    images = FocalImages.of(measured, series.pixel_size, series.microscope, noise)
    if len(np.unique(series.defocus[tilt][images.seen])) < 2:
        raise InputError(
            f"tilt {tilt} has at most a single defocus that is neither masked nor blank",
            "leave that tilt out, or mask fewer of its images",
        )
    return images


def _alignment(series: TiltSeries, exposure: counts.Exposure, views: list[Recovery]) -> Alignment:
    return Alignment(
        shifts=np.array([view.settings.shifts for view in views]),
        defocus=np.array([view.settings.defocus for view in views]),
        vacuum=np.array([view.settings.gains for view in views]) * exposure.vacuum,
        angles=geometry.stage_angles(series.tilt_angles),
        aberrations=dict(series.microscope.aberrations),
        misfit=np.array([view.misfit for view in views]),
    )


def _judge(views: list[Recovery], alignment: Alignment | None) -> NDArray[np.bool_]:
    """``[tilt]``: whether each fit converged. Warns of what did not, with the likely cause."""
    unmatched = np.array([view.unmatched for view in views])
    placed = np.array([np.sum(view.misfit[~view.unmatched] > 0) for view in views])
    unexplained = np.array([view.unexplained for view in views])
    settled = np.array([view.settled for view in views])
    # The few images that are left may fit well just because they are few.
    lost = placed <= unmatched.sum(axis=1)
    wrong = ~lost & (unexplained > _MOST_UNEXPLAINED)
    check = "check the defoci and their order, the pixel size and the energy"
    if lost.any():
        _warn(f"half or more of the images of {_tilts(lost)} match no other; {check}")
    if dropped := [f"({t}, {d})" for t, d in np.argwhere(unmatched & ~lost[:, None])]:
        _warn(
            f"{len(dropped)} of the images match no other and were left out, by (tilt, defocus) "
            f"from 0: {_listed(dropped)}; look at them, and check their defoci"
        )
    if wrong.any():
        cure = (
            check if alignment else f"if they drift or their focus is off, give {option('align')}"
        )
        _warn(
            f"the wave of {_tilts(wrong)} does not explain the images, as it misses up to "
            f"{unexplained[wrong].max():.0%} of their contrast; {cure}"
        )
    if (moving := ~settled & ~lost & ~wrong).any():
        _warn(f"the fit of {_tilts(moving)} was still improving at its last step; {check}")
    if alignment:
        warn_of_flagged(alignment)
    return np.asarray(settled & ~lost & ~wrong)


def _listed(items: list[str]) -> str:
    return ", ".join(items[:8]) + ", …" * (len(items) > 8)


def _tilts(flags: NDArray[np.bool_]) -> str:
    return f"tilt{'s' * (int(flags.sum()) > 1)} {_listed(list(map(str, np.flatnonzero(flags))))}"


def _warn(message: str) -> None:
    checks.warn(message)
