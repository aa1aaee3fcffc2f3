"""Multislice and its gradient."""

from __future__ import annotations

import abtem
import ducc0
import numpy as np

from pcaet.physics import optics

from .in_torch import ENERGY, PIXEL_SIZE, SPACING


def use_abtem_threads(threads: int) -> None:
    abtem.config.set({"fftw.threads": threads, "diagnostics.progress_bar": False})


def with_abtem(phases: np.ndarray) -> np.ndarray:
    potential = abtem.PotentialArray(
        phases / np.float32(optics.interaction(ENERGY)), SPACING, sampling=PIXEL_SIZE
    )
    return abtem.PlaneWave(energy=ENERGY).multislice(potential, lazy=False).array


def with_ducc(
    phases: np.ndarray, kernel: np.ndarray, cotangent: np.ndarray | None, threads: int
) -> np.ndarray:
    def travel(wave: np.ndarray, factor: np.ndarray) -> np.ndarray:
        spectrum = ducc0.fft.c2c(wave, nthreads=threads)
        spectrum *= factor
        return ducc0.fft.c2c(spectrum, forward=False, inorm=2, out=spectrum, nthreads=threads)

    wave, kept = np.ones_like(kernel), []
    for phase in phases:
        transmission = np.empty_like(kernel)
        transmission.real, transmission.imag = np.cos(phase), np.sin(phase)
        wave *= transmission
        if cotangent is not None:
            kept.append((transmission, wave))
        wave = travel(wave, kernel)
    if cotangent is None:
        return wave
    gradient, back, reverse = np.empty_like(phases), cotangent, kernel.conj()
    for m, (transmission, transmitted) in reversed(list(enumerate(kept))):
        back = travel(back, reverse)
        gradient[m] = (transmitted.conj() * back).imag
        back *= transmission.conj()
    return gradient
