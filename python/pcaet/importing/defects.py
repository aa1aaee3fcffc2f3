"""Hot, dead and undefined pixels, and blank images.

An atomic column can be one bright pixel, so only what no specimen would give counts as a defect.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ..physics.counts import MOST_NEGATIVE, is_blank
from ..physics.outliers import gross, packed, unpacked
from ..runtime import checks
from ..runtime.arrays import Flags, Floats, Values
from .messages import note

# Phase contrast seldom rises further above the mean than this many times the mean.
_CONTRAST = 1.5
# A dead pixel has less than this part of the usual sum over the images.
_DEAD = 0.1
# Standard deviations of shot noise that a pixel may be off, with room for its long tail.
_SIGNIFICANT = 8.0
# A sum of fewer images still shows the specimen's atoms.
_FEWEST_SUMMED = 5
#: The pixels of an image that give its level and its noise. Of a larger one, rows are skipped.
SAMPLED = 1 << 18


class Defects:
    """The defects of some numbered images. Hot and dead pixels are sought only with `outliers`.

    Attributes
    ----------
    fixed
        ``[y, x]``: the detector's own hot and dead pixels.
    transient
        By an image's number, its further bad pixels as packed and deflated bits, if it has any.
    blank
        The numbers of the images that show nothing.
    signed
        Whether too many values are negative to be counts.
    """

    def __init__(self, images: Iterable[tuple[int, Values]], shape: Any, outliers: bool) -> None:
        total = np.zeros(shape)
        hits = np.zeros(shape, np.int32)
        flagged, levels, gains, negative = {}, {}, [], []
        self.blank: list[int] = []
        undefined = 0
        for number, stored in images:
            image, bad = fill_nonfinite(stored)
            least, most = float(image.min()), float(image.max())
            negative.append(np.count_nonzero(image < 0) / image.size if least < 0 else 0)
            if least == most:
                self.blank.append(number)
                continue
            undefined += int(np.count_nonzero(bad))
            # An odd stride meets both kinds of rows of an interlaced detector.
            sample = image[:: image.size // SAMPLED | 1].astype(float)
            sample = np.minimum(sample, np.quantile(sample, 0.98) or sample.max())
            levels[number] = level = sample.mean()
            if outliers and level > 0 and negative[-1] <= MOST_NEGATIVE:
                # Shot noise: neighbours differ by a variance of 2 × gain × level.
                gains.append(np.mean(np.diff(sample) ** 2) / (2 * level))
                bad = gross(image, bad, _ordinary(level, _CONTRAST, gains[-1]))
                np.add(total, image, out=total, where=~bad)
                total[bad] += level
            if bad.any():
                hits[bad] += 1
                flagged[number] = packed(bad)
        self.signed = bool(np.mean(negative) > MOST_NEGATIVE)
        self.fixed: Flags = hits == max(len(levels), 1)
        if len(gains) >= _FEWEST_SUMMED:
            self.fixed |= (hits > len(levels) // 2) | _always_odd(total, np.median(gains))
        self.transient = {
            n: bits for n, bits in flagged.items() if (self._with_fixed(bits) > self.fixed).any()
        }
        if not levels:
            checks.warn("every image is blank")
            self.blank.clear()
        elif not self.signed:
            usual = np.median([*levels.values()])
            self.blank += [number for number, level in levels.items() if is_blank(level, usual)]
        if self.blank:
            checks.warn(f"the images {sorted(self.blank)} are blank, and masked whole")
        if undefined:
            checks.warn(f"{undefined} NaN or infinite pixels were replaced and masked")
        if self.fixed.any() or self.transient:
            more = f"more in {len(self.transient)} images"
            note("masked", f"{self.fixed.sum()} pixels of the detector, and {more}")

    def _with_fixed(self, bits: bytes) -> Flags:
        return unpacked(bits, self.fixed.shape) | self.fixed

    def mask(self, number: int) -> Flags:
        """``[y, x]``: the pixels of an image that are to be ignored."""
        if number in self.blank:
            return np.ones_like(self.fixed)
        return self._with_fixed(self.transient[number]) if number in self.transient else self.fixed


def fill_nonfinite(image: Values) -> tuple[Values, Flags]:
    """An image with the median in place of its NaN and infinite pixels, and where those were."""
    bad = ~np.isfinite(image) if image.dtype.kind == "f" else np.zeros(image.shape, bool)
    if bad.any():
        image = np.where(
            bad, 0 if bad.all() else np.quantile(image[~bad], 0.5, method="lower"), image
        )
    return image, bad


def _ordinary(level: float, contrast: float, gain: float) -> float:
    """How far a good pixel may be from the `level`: by this contrast, or by its shot noise."""
    return max(contrast * level, _SIGNIFICANT * math.sqrt(gain * (level + gain)))


def _always_odd(total: Floats, gain: float) -> Flags:
    """The hot and the dead pixels of the summed series, whose specimen is smeared out."""
    level = max(float(np.median(total)), 0)
    dead = total < _DEAD * level
    # A patch that covers much of the field is the specimen or its background.
    dead &= dead.mean() < 0.05 and _ordinary(level, 0, gain) < level
    return gross(total, dead, _ordinary(level, _CONTRAST / 2, gain))
