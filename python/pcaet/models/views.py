"""All that a forward model needs to know of a series, apart from its images."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..physics import geometry, optics, spectra
from ..physics.alignment import Alignment
from ..physics.detector import Detector
from ..physics.optics import Microscope
from ..physics.series import PHASE, TiltSeries
from ..runtime.arrays import Floats, Values

_IDEAL = Detector(vacuum=1.0, electrons=math.inf)


class Scan(NamedTuple):
    """How a probe's images depart from line integrals. See `Probe`."""

    #: The coefficients of the logarithm of an atom's spectrum.
    profile: Floats = np.zeros(5)
    widening: float = 0.0
    saturation: float = 0.0
    #: ``[tilt, (a, b)]``: by drifting, the specimen shows at ``x + a y`` and ``y + b y``.
    distortions: Floats | None = None


@dataclass(frozen=True, eq=False)
class Views:
    """How each image is taken.

    `angles` are stage angles, and `gains` ``[tilt, defocus]`` multiply the intensities. The rest
    is as in `TiltSeries`.
    """

    microscope: Microscope
    pixel_size: float
    image_shape: tuple[int, ...]
    angles: Floats
    defocus: Floats
    shifts: Floats
    gains: Floats
    absorption: float = 0.0
    contrast: str = PHASE
    detector: Detector = _IDEAL
    #: That by which the loss is weighted: the detector's, and any that a fit adds.
    noise_spectrum: tuple[float, ...] | None = None
    scan: Scan = field(default_factory=Scan)

    @staticmethod
    def of(series: TiltSeries, detector: Detector | None = None) -> Views:
        """As the series declares them. Without a detector, vacuum is 1 in every image."""
        shape = series.defocus.shape
        return Views(
            series.microscope,
            series.pixel_size,
            series.images.shape[2:],
            geometry.stage_angles(series.tilt_angles),
            series.defocus,
            np.zeros((*shape, 2)) if series.shifts is None else series.shifts,
            np.ones(shape) if detector is None else detector.gains(series),
            series.absorption,
            series.contrast,
            detector or _IDEAL,
            None if detector is None else detector.noise_spectrum,
        )

    def found(
        self, detector: Detector, misfit: Floats, backgrounds: Floats | None = None
    ) -> Alignment:
        """These views as the result of an alignment. Projections have `backgrounds`."""
        vacuum = self.gains * detector.vacuum if backgrounds is None else backgrounds
        aberrations = dict(self.microscope.aberrations)
        defocus = self.defocus * (backgrounds is None)
        return Alignment(self.shifts, defocus, vacuum, self.angles, aberrations, misfit)

    def weighted_squares(self, residuals: Values) -> Floats:
        """``[image]``: ``Σ |r(q)|² / noise(q)``, which for white noise is the sum of squares."""
        if self.noise_spectrum is None:
            return np.asarray(np.sum(residuals**2, (1, 2), np.float64))
        q = np.hypot(*optics.frequencies(residuals.shape[1:], (1, 1)))
        weights = 1 / spectra.lookup(self.noise_spectrum, 2 * q)
        return np.asarray(
            np.sum(np.abs(np.fft.fft2(residuals, norm="ortho")) ** 2 * weights, (1, 2))
        )
