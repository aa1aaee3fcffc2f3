"""A series' `Detector`: from what it states of its dose and its camera, and from its noise."""

from dataclasses import replace

import numpy as np

from ..runtime import checks
from ..runtime.checks import InputError
from . import counts, noise
from .detector import Detector
from .series import TiltSeries
from .spectra import FREQUENCIES, SIGNIFICANT, lookup, pixel_variance

# Gains that differ by less than this part are not told apart.
_TOLERANCE = 0.15
# A stated dose gives the gain more exactly than the noise does, unless they differ by this factor.
# It allows for a scintillator's own noise, which adds about a fifth at zero frequency.
_DOSE_FACTOR = 1.4
# The rim may miss the counts of a stated dose by this part. With more rms contrast than this on
# every side it lies under a film, and may be darker.
_RIM_TOLERANCE = 0.025
# The pixels that are looked at, which give the gain to a few percent.
_PIXELS = 6_000_000


def estimate_noise(series: TiltSeries, *, white: bool = False) -> Detector | None:
    """The detector that the images' noise shows, for pixels at their mean.

    With `white`, the highest frequencies alone count, for which few pixels do. None if the
    images have no noise, or are too small or too masked to tell.
    """
    if (found := noise.lowest_power(series, _PIXELS // 10 if white else _PIXELS)) is None:
        return None
    curve, touched, level, whole = found
    gain, middle, corner = np.exp(np.interp([0, 0.7, 1.1], noise.KNOTS, curve)).tolist()
    if gain < 1e-7 * level:  # rounding errors, or ten million electrons in a pixel
        return None

    # Power above a white floor is the specimen's if the floor is that of the stated dose, or if
    # it is flat and the power is not seen to level off. A film may double it at zero frequency.
    guessed = bool(touched > noise.KNOTS[2])
    flat = middle < (1 + _TOLERANCE) * corner
    dosed = _agree((series.dose_per_image or 0) * series.pixel_size**2, level / corner)
    if whole and _agree(corner, 1) and (gain < 2 or flat or dosed):
        return Detector(level, level)
    if white or gain < (2 if dosed else 1 + 2 * _TOLERANCE) * corner or (flat and guessed):
        return Detector(level, level / corner)
    spectrum = np.exp(np.interp(FREQUENCIES, noise.KNOTS, curve - curve[0]))
    return Detector(level, level / gain, tuple(spectrum.tolist()), guessed=guessed)


def _agree(first: float, second: float, factor: float = 1 + _TOLERANCE) -> bool:
    return first < factor * second and second < factor * first


def with_camera(series: TiltSeries, seen: Detector) -> TiltSeries:
    """The series with the camera that `estimate_noise` has seen. Stated values stay if they fit."""
    stated = series.microscope
    total = seen.gain * lookup(seen.noise_spectrum, FREQUENCIES)
    readout = stated.readout_noise or 0
    if readout > (1 + _TOLERANCE) * (most := (total.min() * seen.vacuum) ** 0.5):
        checks.warn(
            f"the images have at most {most:.3g} counts of read-out noise, so the stated "
            f"{readout:.3g} is dropped"
        )
        readout = 0
    shot = np.maximum(total - readout**2 / seen.vacuum, 0.01 * total)

    gain = float(shot[0])
    dose = series.dose_per_image
    if stated.gain and (seen.guessed or _agree(stated.gain, gain)):
        gain = stated.gain
    elif dose:
        vacuum = counts.vacuum_level(series)
        shown = vacuum / gain / series.pixel_size**2
        if not (seen.guessed or _agree(dose, shown, _DOSE_FACTOR)):
            checks.warn(
                f"the noise shows {shown:.4g} e/Å² in each image, which is used in place of the "
                f"stated {dose:.4g}"
            )
            dose = None
        elif seen.poisson and not stated.gain and _are_intensities(vacuum):
            return series
        elif not seen.counted:
            gain *= shown / dose
    if stated.gain not in (None, gain):
        checks.warn(
            f"the images show a gain of {gain:.3g}, which is used in place of the stated "
            f"{stated.gain:.3g}"
        )

    spectrum = stated.noise_spectrum
    misses = np.abs(gain * lookup(spectrum, FREQUENCIES) - shot) / total
    if spectrum is None or misses.mean() > _TOLERANCE / 2:
        spectrum = None if seen.poisson else (1.0, *np.minimum(shot / gain, _DOSE_FACTOR)[1:])
    kept = None if seen.counted and not stated.gain else gain
    camera = replace(stated, gain=kept, noise_spectrum=spectrum, readout_noise=readout)
    return replace(series, microscope=camera, dose_per_image=dose)


def detector_of(series: TiltSeries, seen: Detector | None = None) -> Detector:
    """The series' detector as it is stated.

    Without a dose and a gain, the noise at the highest frequency gives the gain. That is measured,
    unless `estimate_noise` has already `seen` it.
    """
    camera = series.microscope
    vacuum, electrons = _exposure(series)
    readout = (camera.readout_noise or 0) ** 2
    shot = np.array(camera.noise_spectrum or (1.0, 1.0))
    if electrons is None:
        seen = seen or estimate_noise(series, white=True)
        power = float(seen.noise_power(1)) * seen.vacuum * vacuum if seen else 0
        electrons = shot[-1] * vacuum**2 / max(power - readout, 0.01 * power, 1e-12 * vacuum**2)
    mtf = None if camera.mtf is None else tuple(camera.mtf)
    if not (camera.noise_spectrum or readout):
        return Detector(vacuum, float(electrons), None, mtf)
    total = shot + readout * electrons / vacuum**2
    # No camera passes more signal than noise, so this is the least blur that it can have.
    mtf = mtf or tuple(np.sqrt(np.minimum(total / total[0], 1)).tolist())
    return Detector(vacuum, float(electrons), tuple(total.tolist()), mtf)


def _are_intensities(vacuum: float) -> bool:
    return 0.9 < vacuum < 1.1


def _exposure(series: TiltSeries) -> tuple[float, float | None]:
    """The value of a pixel in vacuum; and its electrons, if a dose or a gain is stated."""
    vacuum = counts.vacuum_level(series)
    gain = series.microscope.gain
    if series.dose_per_image is None:
        return vacuum, gain and vacuum / gain
    electrons = series.dose_per_image * series.pixel_size**2
    expected = (gain or 1) * electrons
    are_counts = 0.5 < vacuum / expected < 1.5
    if series.vacuum is not None and (gain is None or _agree(vacuum, expected)):
        return vacuum, vacuum / gain if gain else electrons
    if series.vacuum is None and are_counts and _rim_allows(series, expected):
        return expected, electrons
    if _are_intensities(vacuum):
        return 1.0 if series.vacuum is None else vacuum, electrons
    with_gain = f" at a gain of {gain:.4g}" if gain else ""
    cause = (
        f"dose_per_image gives {expected:.4g} counts in vacuum{with_gain}, but the images have "
        f"about {vacuum:.4g}"
    )
    cure = "correct the dose (it is per image, in e/Å²) or leave it out"
    if not are_counts:
        raise InputError(cause, cure if gain else f"{cure}, or let pcaet calibrate find the gain")
    checks.warn(f"{cause}, which is used instead; {cure}")
    return vacuum, vacuum / (gain or 1)


def _rim_allows(series: TiltSeries, vacuum: float) -> bool:
    """Whether the brightest side of the images' rim has this level, or is darker for a reason.

    A specimen never brightens the rim. It darkens it by scattering beyond the aperture, which also
    gives contrast, or by a stated absorption, which need not.
    """
    camera = series.microscope
    shot = (camera.gain or 1) * pixel_variance(camera.noise_spectrum)
    sides = counts.rim_sides(series.images.shape)
    rows = []
    for images, ignored in counts.sample(series):
        noisy = camera.gain or not (images[~ignored] % 1).any()
        for image in map(counts.filled, images, ignored):
            rows.append([(image[side].mean(), image[side].var()) for side in sides])
    means, variances = np.transpose(rows, (2, 0, 1)) / [[[vacuum]], [[vacuum**2]]]
    noise_variance = (shot * means * vacuum + (camera.readout_noise or 0) ** 2) / vacuum**2
    contrast = np.sqrt(np.abs(np.mean(variances - bool(noisy) * noise_variance, axis=0)))
    # The scatter holds the shot noise, and the beam's changes from one image to the next.
    error = np.sqrt((means.var(axis=0).max() + variances.max() / image[sides[0]].size) / len(means))
    excess = means.mean(axis=0).max() - 1
    covered = series.absorption > 0 or contrast.min() > _RIM_TOLERANCE
    return bool((excess if covered else abs(excess)) < _RIM_TOLERANCE + SIGNIFICANT * error)
