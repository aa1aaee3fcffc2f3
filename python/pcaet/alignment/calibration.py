"""`calibrate`: the lens and the camera, from the images alone."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..physics import camera, counts, optics
from ..physics.camera import Noise
from ..physics.series import PHASE, TiltSeries, check_series
from ..runtime import checks
from ..runtime.blas import one_blas_thread
from ..runtime.checks import InputError
from . import thon
from .lens import Lens, estimate_lens
from .search import AS_STATED

# A stated dose gives the gain more exactly than the noise does, unless they differ by this factor.
# It allows for a scintillator's own noise, which adds about a fifth at zero frequency.
_DOSE_FACTOR = 1.4


@dataclass(frozen=True)
class Calibration:
    """A series as it was `stated`, what its images show, and the `series` with those values."""

    stated: TiltSeries
    series: TiltSeries
    noise: Noise | None
    lens: Lens


@checks.public
def calibrate(series: TiltSeries) -> TiltSeries:
    """The same series, with the defoci, astigmatism, gain and noise that its images show.

    The lens comes from the Thon rings, and the camera from the power that no specimen explains.
    The images need not be aligned. A stated value stays exactly as it is where the images confirm
    it, or cannot tell it; the latter gives a warning, as does a wrong sign or order of the defoci.

    Parameters
    ----------
    series
        Phase-contrast images, one or many, with defoci that are right to within 1,000 Å.

    Returns
    -------
    TiltSeries
        With the same images, which a lazy series leaves in their file.
    """
    return find_calibration(series).series


@one_blas_thread()
def find_calibration(series: TiltSeries) -> Calibration:
    """`calibrate`, with what was found on the way."""
    _check(series)
    noise = camera.estimate_noise(series)
    lens = estimate_lens(series, noise)
    result = _with_lens(_with_camera(series, noise), lens)
    if unknown := int(np.count_nonzero(~lens.determined)):
        some = "the images" if unknown == lens.determined.size else f"{unknown} of the images"
        what = "defocus is" if lens.determined.any() else "defocus and astigmatism are"
        hint = "; check that the defoci and the pixel size are in Å"
        hint *= not lens.mostly_determined
        _warn(f"{some} show no clear Thon rings, so their stated {what} kept{hint}")
    if noise is None:
        _warn("the images show no noise to measure, so the stated camera is kept")
    elif noise.extrapolated and series.microscope.gain is None and series.dose_per_image is None:
        cause = "the specimen hides the noise at low frequencies, so the gain is only a guess"
        _warn(f"{cause}; state the dose or the gain, or include some vacuum")
    return Calibration(series, result, noise, lens)


@one_blas_thread()
def calibrate_camera(series: TiltSeries) -> TiltSeries:
    """The series with its camera's gain and noise, unless it states a gain or counts electrons."""
    _check(series)
    if series.microscope.gain is not None:
        return series
    noise = camera.estimate_noise(series)
    return _with_camera(series, noise, keep_spectrum=True)


@one_blas_thread()
def calibrate_lens(series: TiltSeries) -> TiltSeries:
    """The series with its rings' defoci and astigmatism. Warns only of a wrong sign or order."""
    _check(series)
    return _with_lens(series, estimate_lens(series, camera.estimate_noise(series)))


def _check(series: TiltSeries) -> None:
    check_series(series)
    if series.contrast != PHASE:
        raise InputError(
            "the series holds projections, which have no lens and no Thon rings",
            "reconstruct them as they are",
        )
    counts.vacuum_level(series)


def _warn(text: str) -> None:
    checks.warn(text)


def _with_lens(series: TiltSeries, lens: Lens) -> TiltSeries:
    if lens.mistake != AS_STATED:
        _warn(
            f"the Thon rings fit the stated defoci only with {lens.mistake}, which is used; "
            "positive is underfocus"
        )
    if lens.inverted:
        _warn(
            "the atoms have the contrast of the opposite defocus, so the defoci probably have the "
            "wrong sign; positive is underfocus"
        )
    microscope = series.microscope
    if lens.astigmatism != thon.astigmatism(microscope):
        microscope = thon.with_astigmatism(microscope, lens.astigmatism)
    return replace(series, defocus=lens.defocus, microscope=microscope)


def _with_camera(
    series: TiltSeries, noise: Noise | None, keep_spectrum: bool = False
) -> TiltSeries:
    """The series with the camera that has this `noise`. Stated values stay if they agree."""
    stated = series.microscope
    if noise is None:
        return series
    total = noise.power(camera.FREQUENCIES)
    most = (total.min() * noise.level) ** 0.5
    if (stated.readout_noise or 0) > (1 + camera.TOLERANCE) * most:
        cause = f"the images have at most {most:.3g} counts of read-out noise"
        _warn(f"{cause}, so the stated {stated.readout_noise:.3g} is dropped")
        stated = replace(stated, readout_noise=None)
    # A stated read-out noise is no part of the shot noise.
    shot = np.maximum(total - (stated.readout_noise or 0) ** 2 / noise.level, 0.01 * total)
    gain = float(shot[0])
    dose = series.dose_per_image

    def agrees(value: float, factor: float) -> bool:
        return noise.extrapolated or 1 / factor < value / shot[0] < factor

    if stated.gain is not None and agrees(stated.gain, 1 + camera.TOLERANCE):
        gain = stated.gain
    elif dose is not None:
        vacuum = counts.vacuum_level(series)
        implied = float(vacuum / (dose * series.pixel_size**2))
        if not agrees(implied, _DOSE_FACTOR):
            _warn(
                f"the noise shows {vacuum / gain / series.pixel_size**2:.4g} e/Å² in each image, "
                f"which is used in place of the stated {dose:.4g}"
            )
            dose = None
        elif (
            noise.spectrum is None
            and stated.gain is None
            and (noise.counted or abs(vacuum - 1) < 0.1)
        ):
            return series  # counts or intensities, whose noise the dose gives as it is
        else:
            gain = 1.0 if noise.counted else implied

    if stated.gain not in (None, gain):
        cause = f"the images show a gain of {gain:.3g}"
        _warn(f"{cause}, which is used in place of the stated {stated.gain:.3g}")
    spectrum = (
        None
        if noise.spectrum is None
        else (1.0, *np.minimum(shot / gain, _DOSE_FACTOR)[1:].tolist())
    )
    if stated.noise_spectrum is not None:
        given = optics.shot_noise(stated, camera.FREQUENCIES)
        misses = np.abs(gain * given - shot) / total
        if keep_spectrum or np.mean(misses) < camera.TOLERANCE / 2:
            spectrum = tuple(stated.noise_spectrum)
    counting = noise.counted and stated.gain is None
    microscope = replace(stated, gain=None if counting else gain, noise_spectrum=spectrum)
    return replace(series, microscope=microscope, dose_per_image=dose)
