"""A first alignment to a known specimen, by correlating the images with their predictions."""

from collections.abc import Callable

import numpy as np

from ..models.measurements import Measurements
from ..models.views import Views
from ..physics.series import TiltSeries
from ..physics.spectra import Correlator
from ..runtime.arrays import Floats, Images
from .coarse import CoarseAlignment
from .unknowns import Unknowns

#: Å. An earlier alignment is trusted further than the model, unless it is off by more than this:
#: the image has then locked onto the wrong atoms, and gradients cannot bring it back.
LATTICE_STEP = 1.0

#: Gives the intensities ``[defocus, y, x]`` of a tilt.
Predictor = Callable[[int], Images]


def first_corrections(
    series: TiltSeries,
    unknowns: Unknowns,
    predictor_for: Callable[[Views], Predictor],
    coarse: CoarseAlignment | None = None,
    agreement: float = 0.9,
) -> Floats:
    """Corrections from which gradients can take over.

    A series that was never aligned has its tilt axis from the `coarse` alignment. An image is moved
    if it agrees with its prediction less than `agreement` times as well as it could. The gradients
    measure smaller offsets better.
    """
    corrections = np.zeros(unknowns.size)
    images, angles, _ = unknowns.split(corrections)
    if coarse:
        angles[:] = np.radians(coarse.angles - unknowns.start.angles)
    views = unknowns.views(corrections)
    predict = predictor_for(views)
    correlator = Correlator(views.image_shape, views.pixel_size)
    for tilt, rows in enumerate(images):
        predicted = predict(tilt)
        predicted -= predicted.mean(axis=(1, 2), keepdims=True)
        spectra = correlator.spectra(
            np.array([Measurements(series, views).contrast(tilt), predicted])
        )
        for row, product in zip(rows, spectra[0] * spectra[1].conj(), strict=True):
            # Bragg peaks are toned down, as they agree at every site of the lattice.
            sizes = np.abs(product)
            product /= np.sqrt(sizes + 3 * np.median(sizes) + 1e-30)
            shift = correlator.peak(product).shift
            correlation = correlator.correlation(product)
            trusted = series.shifts is not None and np.hypot(*shift) < LATTICE_STEP
            if not trusted and correlation[0, 0] < agreement * correlation.max():
                row[:2] = shift
    return corrections
