"""The vacuum level and the noise of a series' images."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..runtime import checks
from ..runtime.checks import InputError
from . import optics
from .series import TiltSeries

# Tilts that the estimates look at. More would change them by less than their use can notice.
_SAMPLED_TILTS = 12
#: Read-out noise takes a few dark pixels below zero. More than this part shows an offset.
MOST_NEGATIVE = 0.05
# An image with less than this part of its usual brightness saw no beam.
_BLANK = 0.05
# A stated dose may miss the images' level by this part, by this many standard errors, and by this
# many times the rms contrast of the rim, which the fringes of a nearby specimen give.
_DOSE_TOLERANCE = 0.02
_STANDARD_ERRORS = 4.0
_LOSS_PER_CONTRAST = 2.0
# A stated dose, gain and vacuum level may disagree by this part, as the first two are rarely exact.
_GAIN_TOLERANCE = 0.2
# A rim with more rms contrast on every side lies under a film.
_FILM_CONTRAST = 0.025
#: What the kernels take for a pixel that is to be ignored.
IGNORED = -1.0


def is_blank(brightness: Any, usual: Any) -> Any:
    """Whether an image, or each of several, is too dark to have seen the beam."""
    return brightness < _BLANK * usual


def masked(series: TiltSeries, tilt: int) -> NDArray[np.bool_]:
    """``[defocus, y, x]``: the pixels of one tilt that are to be ignored."""
    mask = np.zeros((), bool) if series.mask is None else series.mask
    return np.broadcast_to(mask[tilt] if len(mask.shape) == 4 else mask, series.images.shape[1:])


@dataclass(frozen=True)
class Exposure:
    """How bright and how noisy the images are.

    Attributes
    ----------
    vacuum
        The value of a pixel that sees no specimen, in an average image.
    electrons
        The electrons that such a pixel counts, going by the noise; huge for noiseless images.
    noise_spectrum
        The noise power of ``image / vacuum`` times `electrons`, read-out noise included, at even
        steps from zero to the Nyquist frequency. None for white shot noise alone, as of a counting
        camera, which is Poisson's.
    """

    vacuum: float
    electrons: float
    noise_spectrum: tuple[float, ...] | None = None

    def gains(self, series: TiltSeries) -> NDArray[np.float64]:
        """``[tilt, defocus]``: each image's brightness against the average one's."""
        return (
            np.ones(series.defocus.shape) if series.vacuum is None else series.vacuum / self.vacuum
        )

    def amplitudes(self, series: TiltSeries, tilt: int) -> NDArray[np.float32]:
        """The wave's amplitude at one tilt, with vacuum = 1 and masked pixels `IGNORED`.

        A quarter of the variance, which is that of an electron for a Poisson count, cancels the
        bias of the square root.
        """
        images, ignored = self._read(series, tilt)
        bias = 0.25 * optics.pixel_variance(self.noise_spectrum) / self.electrons
        return np.where(ignored, np.float32(IGNORED), np.sqrt(images + np.float32(bias)))

    def intensities(self, series: TiltSeries, tilt: int) -> NDArray[np.float32]:
        """The images of one tilt, with vacuum = 1 and masked pixels `IGNORED`."""
        images, ignored = self._read(series, tilt)
        return np.where(ignored, np.float32(IGNORED), images)

    def contrast(self, series: TiltSeries, tilt: int) -> NDArray[np.float32]:
        """The images of one tilt over their means, less 1, with masked pixels 0."""
        images, ignored = self._read(series, tilt)
        kept = ~ignored
        totals = np.sum(images, axis=(1, 2), where=kept, keepdims=True, dtype=np.float64)
        means = np.maximum(totals / np.maximum(kept.sum(axis=(1, 2), keepdims=True), 1), 1e-6)
        return np.where(kept, images / means.astype(np.float32) - 1, np.float32(0))

    def _read(self, series: TiltSeries, tilt: int) -> tuple[NDArray[np.float32], NDArray[np.bool_]]:
        """One tilt's intensities, and the pixels to ignore: masked ones, and blank images."""
        images = np.maximum(
            np.asarray(series.images[tilt] / np.float64(self.vacuum), np.float32), 0
        )
        ignored = masked(series, tilt)
        blank = is_blank(images.mean(axis=(1, 2)), self.gains(series)[tilt])
        for defocus in np.flatnonzero(blank & ~ignored.all(axis=(1, 2))):
            checks.warn(f"image {defocus} of tilt {tilt} is blank, and is ignored")
        return images, ignored | blank[:, None, None]


def _rim_width(shape: tuple[int, ...]) -> int:
    return max(min(shape[-2:]) // 16, 1)


def rim(shape: tuple[int, ...]) -> NDArray[np.bool_]:
    """The outer sixteenth of an image. Phase contrast keeps its mean even where it is covered."""
    flags = np.ones(shape[-2:], bool)
    width = _rim_width(shape)
    flags[width:-width, width:-width] = False
    return flags


def noise_powers(images: NDArray[np.float64]) -> NDArray[np.float64]:
    """``[..., frequency]``: the power at the highest frequencies, where signal is least.

    For white noise it is distributed exponentially about the variance of a pixel.
    """
    shape = images.shape[-2:]
    q = np.hypot(*optics.frequencies(shape, (1.0, 1.0)))
    window = np.outer(*(np.hanning(n + 2)[1:-1] for n in shape))
    ripple = images - images.mean(axis=(-2, -1), keepdims=True)
    power = np.abs(np.fft.fft2(ripple * window)[..., q >= 0.8 * q.max()]) ** 2
    return np.asarray(power / np.sum(window**2))


def _sample(series: TiltSeries) -> Iterator[tuple[NDArray[np.float64], NDArray[np.bool_]]]:
    """The images of evenly spaced tilts, with their masks. Masked pixels hold the image's mean."""
    tilts = len(series.images)
    stride = -(-tilts // _SAMPLED_TILTS)
    found = False
    for tilt in sorted(range(tilts), key=lambda tilt: tilt % stride):
        if tilt % stride and found:  # the rest are looked at only if all so far were masked
            break
        for stored, bad in zip(series.images[tilt], masked(series, tilt), strict=True):
            if stored.any() and not bad.all():
                image = stored.astype(np.float64)
                image[bad] = image[~bad].mean()
                found = True
                yield image, bad


def _sides(
    image: NDArray[np.float64], bad: NDArray[np.bool_], camera: optics.Microscope
) -> list[tuple[float, float, int]]:
    """For each side of the rim: its mean and its variance beyond noise in electrons; its pixels."""
    gain = camera.gain or 1.0
    shot = optics.pixel_variance(camera.noise_spectrum)
    readout = ((camera.readout_noise or 0) / gain) ** 2
    image = image / gain
    width = _rim_width(image.shape)
    sides = []
    for side in np.s_[:width], np.s_[-width:], np.s_[:, :width], np.s_[:, -width:]:
        values = image[side][~bad[side]]
        if values.size < 2:  # A masked side may hide any specimen.
            sides.append((image.mean(), np.inf, 1))
            continue
        known = camera.gain is not None or not (values % 1).any()  # as of whole counts
        noise = shot * values.mean() + readout if known else 0
        sides.append((values.mean(), values.var(ddof=1) - noise, values.size))
    return sides


def _dose_fits(electrons: float, sides: NDArray[np.float64], absorbs: bool) -> bool:
    """Whether vacuum may hold `electrons`, going by `sides`, ``[image, side, 3]`` of `_sides`.

    A specimen adds no electrons, so not every side may be too bright. It takes them, at the
    aperture, only where it also gives contrast; but one that `absorbs` may show none.
    """
    brightness = sides[..., 0].mean(axis=1)
    sides = sides[~is_blank(brightness, np.median(brightness))]
    means, variances, pixels = np.moveaxis(sides, -1, 0)
    excess = means.mean(axis=0) / electrons - 1
    # Shot noise, and the beam's changes from one image to the next.
    variance = 1 / (electrons * pixels.sum(axis=0)) + np.var(means / electrons, axis=0) / len(means)
    tolerance = _DOSE_TOLERANCE + _STANDARD_ERRORS * np.sqrt(variance)
    contrast = np.sqrt(np.abs(variances.mean(axis=0))) / electrons
    if (excess > tolerance).all():
        return False
    if (absorbs or contrast.min() > _FILM_CONTRAST) and excess.mean() < 0:
        return True
    return bool((np.abs(excess) <= tolerance + _LOSS_PER_CONTRAST * contrast).all())


def _survey(series: TiltSeries) -> tuple[float, float, NDArray[np.float64]]:
    """The rims' mean; and a pixel's variance if no dose gives it, or else each image's `_sides`."""
    edge = rim(series.images.shape)
    levels = []
    negative = []
    powers = []
    sides = []
    for image, bad in _sample(series):
        levels.append(image[edge].mean())
        negative.append(np.mean(image < 0))
        if series.dose_per_image is not None:
            sides.append(_sides(image, bad, series.microscope))
        elif series.microscope.gain is None:
            powers.append(noise_powers(image) * (bad.size / np.count_nonzero(~bad)))
    if not levels:
        raise InputError(
            "every pixel is zero or masked", "give counts, and mask only the bad pixels"
        )
    level = float(np.mean(levels))
    if level <= 0 or np.mean(negative) > MOST_NEGATIVE:
        raise InputError(
            f"the images' mean is {level:g}, and {np.mean(negative):.0%} of the pixels are "
            "negative",
            "they must be counts or intensities, with no background subtracted",
        )
    # The median ignores Bragg peaks.
    return level, float(np.median(powers) / np.log(2)) if powers else 0.0, np.array(sides)


def vacuum_level(series: TiltSeries) -> float:
    """The stated value of a pixel in vacuum, or else the rims'. Refuses images of no counts."""
    level = _survey(series)[0]
    return level if series.vacuum is None else float(series.vacuum.mean())


def measure(series: TiltSeries) -> Exposure:
    """The series' exposure: as far as it states it, and otherwise from its images."""
    vacuum, electrons = _vacuum_and_electrons(series)
    camera = series.microscope
    if camera.noise_spectrum is None and camera.readout_noise is None:
        return Exposure(vacuum, electrons)
    gain = camera.gain or vacuum / electrons
    readout = ((camera.readout_noise or 0) / gain) ** 2 / electrons
    shot = camera.noise_spectrum or (1.0, 1.0)
    return Exposure(vacuum, electrons, tuple(power + readout for power in shot))


def _vacuum_and_electrons(series: TiltSeries) -> tuple[float, float]:
    level, variance, sides = _survey(series)
    vacuum = level if series.vacuum is None else float(series.vacuum.mean())
    camera = series.microscope
    gain = camera.gain or 1.0
    if series.dose_per_image is None:
        if camera.gain is not None:
            return vacuum, vacuum / gain
        shot = max(variance - (camera.readout_noise or 0) ** 2, 0.01 * variance)
        shot /= (camera.noise_spectrum or (1.0,))[-1]
        return vacuum, vacuum**2 / max(shot, 1e-12 * vacuum**2)
    electrons = series.dose_per_image * series.pixel_size**2
    expected = gain * electrons
    are_counts = 0.5 < vacuum / expected < 1.5
    if series.vacuum is not None:
        if camera.gain is None:
            return vacuum, electrons
        if abs(vacuum / expected - 1) < _GAIN_TOLERANCE:
            return vacuum, vacuum / gain
    elif are_counts and _dose_fits(electrons, sides, series.absorption > 0):
        return expected, electrons
    if 0.9 < vacuum < 1.1:  # intensities, with the dose that they were taken at
        return 1.0 if series.vacuum is None else vacuum, electrons
    with_gain = "" if camera.gain is None else f" at a gain of {gain:.4g}"
    cause = (
        f"dose_per_image gives {expected:.4g} counts in vacuum{with_gain}, but the images have "
        f"about {vacuum:.4g}"
    )
    cure = "correct the dose (it is per image, in e/Å²) or leave it out"
    if not are_counts:
        if camera.gain is None:
            cure += ", or let pcaet calibrate find the camera's gain"
        raise InputError(cause, cure)
    checks.warn(f"{cause}, which is used instead; {cure}")
    return vacuum, vacuum / gain
