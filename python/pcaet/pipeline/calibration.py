"""`calibrate`: the lens and the camera, from the images alone."""

import numpy as np

from ..calibration.lens import LensCalibration, calibrate_lens
from ..physics import camera, counts
from ..physics.detector import Detector
from ..physics.outliers import screened
from ..physics.series import TiltSeries, check_series, has_lens
from ..runtime import checks
from ..runtime.blas import one_blas_thread
from ..runtime.checks import InputError


@checks.public
def calibrate(series: TiltSeries) -> TiltSeries:
    """The same series, with the defoci, astigmatism, gain and noise that its images show.

    The lens comes from the Thon rings, and the camera from the power that no specimen explains.
    The images need not be aligned. A stated value stays exactly as it is where the images confirm
    it, or cannot tell it; the latter gives a warning. A wrong sign or order of the defoci is
    corrected if the rings show it. A wrong sign that only the atoms' contrast shows stays, with a
    warning, and is a failure for the command.

    Parameters
    ----------
    series
        Phase-contrast images, one or many, with defoci that are right to within 1,000 Å.

    Returns
    -------
    TiltSeries
        With the same images, which a lazy series leaves in their file.
    """
    return find_calibration(series)[0].series


@one_blas_thread()
def find_calibration(series: TiltSeries) -> tuple[LensCalibration, Detector | None]:
    """`calibrate`, with what the rings and the noise have shown."""
    check_series(series)
    if not has_lens(series.contrast):
        raise InputError(
            "the series holds projections, which have no lens and no Thon rings",
            "reconstruct them as they are",
        )
    series = screened(series)
    counts.vacuum_level(series)
    seen = camera.estimate_noise(series)
    lens = calibrate_lens(camera.with_camera(series, seen) if seen else series, seen)
    if unknown := np.count_nonzero(~lens.determined):
        some = f"{unknown} of the images" if lens.determined.any() else "the images"
        what = "defocus is" if lens.determined.any() else "defocus and astigmatism are"
        most = lens.determined.mean() < 0.5
        hint = "; check that the defoci and the pixel size are in Å" if most else ""
        checks.warn(f"{some} show no clear Thon rings, so their stated {what} kept{hint}")
    if seen is None:
        checks.warn("the images show no noise to measure, so the stated camera is kept")
    elif seen.guessed and not (series.microscope.gain or series.dose_per_image):
        checks.warn(
            "the specimen hides the noise at low frequencies, so the gain is only a guess; state "
            "the dose or the gain, or include some vacuum"
        )
    if lens.fault:
        checks.warn(lens.fault, checks.FitWarning)
    return lens, seen
