"""Multislice and its gradient, as a loop over ducc0's transforms."""

from __future__ import annotations

import ducc0
import numpy as np

from pcaet.runtime.cpu import thread_count

THREADS = thread_count(None)


def _travel(waves: np.ndarray, factor: np.ndarray) -> np.ndarray:
    spectra = ducc0.fft.c2c(waves, axes=(1, 2), nthreads=THREADS)
    spectra *= factor
    return ducc0.fft.c2c(spectra, (1, 2), forward=False, inorm=2, out=spectra, nthreads=THREADS)


def multislice(
    phases: np.ndarray, kernel: np.ndarray, waves: np.ndarray, cotangent: np.ndarray | None
) -> np.ndarray:
    """The exit waves ``[wave, y, x]``, or with their `cotangent` the gradient by the phases."""
    kept = []
    for phase in phases:
        transmission = np.empty_like(kernel)
        transmission.real, transmission.imag = np.cos(phase), np.sin(phase)
        waves = waves * transmission
        if cotangent is not None:
            kept.append((transmission, waves))
        waves = _travel(waves, kernel)
    if cotangent is None:
        return waves
    gradient, back, reverse = np.empty_like(phases), cotangent, kernel.conj()
    for m, (transmission, transmitted) in reversed(list(enumerate(kept))):
        back = _travel(back, reverse)
        gradient[m] = (transmitted.conj() * back).imag.sum(axis=0)
        back *= transmission.conj()
    return gradient
