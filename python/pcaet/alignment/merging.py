"""The images of each tilt, aligned and merged into one picture for other tilts to match."""

from collections.abc import Iterator

import numpy as np

from ..models.modes import mode_of
from ..models.views import Views
from ..physics.counts import SAMPLED_TILTS
from ..physics.spectra import LOUDEST, Correlator, Spectrum
from ..runtime.arrays import Floats, Images

# Å rms of the blur that is taken from a projection. What is left is its atoms and its outline.
_HIGH_PASS = 3.0

#: A tilt's ``[frame, qy, qx]`` under their matched filters, and their signal's power over noise's.
Filtered = tuple[Spectrum, Floats]


def merged(
    contrasts: Images, views: Views, correlator: Correlator
) -> Iterator[tuple[Spectrum, Floats]]:
    """Each tilt's picture, weighted to be correlated, and its images' shifts from the `views`."""
    filtered = _as_phases if mode_of(views).has_lens else _as_projections
    for (each, strengths), stated in zip(
        filtered(contrasts, views, correlator), views.shifts, strict=True
    ):
        each = each * correlator.moving(-stated)
        shifts = np.zeros(stated.shape)
        first, *others = np.argsort(-np.linalg.norm(each, axis=(1, 2)), kind="stable")
        total = each[first]
        known = strengths[first]
        for image in others:
            known = known + strengths[image]
            shifts[image] = correlator.peak(each[image] * total.conj() / (1 + known)).shift
            total = total + each[image] * correlator.moving(-shifts[image])
        # Neighbouring tilts differ by more than their noise, which limits the trust in a frequency.
        yield (total / np.sqrt(1 + 2 * known + 0.2 * known**2)).astype(np.complex64), shifts


def _as_phases(contrasts: Images, views: Views, correlator: Correlator) -> Iterator[Filtered]:
    """Weak-phase estimates of the specimen, weighted by the series' own signal and noise."""
    lit = np.asarray(contrasts.any(axis=(2, 3)))
    some = np.flatnonzero(lit.any(axis=1))[:: -(-len(lit) // SAMPLED_TILTS)]
    power = np.mean(np.abs(correlator.spectra(contrasts[some][lit[some]])) ** 2, axis=0)
    transfer_at = correlator.phase_transfer(views.microscope)
    transfers = transfer_at(views.defocus[some][lit[some]])
    # A noiseless series still departs from a weak phase object.
    noise = max(1 / views.detector.electrons, 0.01 * float(power.mean()))
    signal = np.maximum(correlator.averaged(power) / noise - 1, 0.02)
    signal /= correlator.averaged(np.mean(transfers**2, axis=0)) + 0.0025
    for images, defocus, used in zip(contrasts, views.defocus, lit, strict=True):
        transfer = transfer_at(defocus) * used[:, None, None]
        transfer *= np.sqrt(signal)
        spectra = correlator.spectra(images) / noise**0.5
        limits = LOUDEST * np.sqrt(1 + transfer**2)
        yield spectra * (transfer * limits / np.maximum(np.abs(spectra), limits)), transfer**2


def _as_projections(contrasts: Images, views: Views, correlator: Correlator) -> Iterator[Filtered]:
    """Projections as they are, less their slow changes of brightness."""
    from scipy.ndimage import gaussian_filter

    for images in contrasts:
        # Before the edges are faded, or the frame itself would be a feature that never moves.
        blurred = gaussian_filter(images, _HIGH_PASS / views.pixel_size, axes=(1, 2))
        yield correlator.spectra(images - blurred), np.zeros(len(images))
