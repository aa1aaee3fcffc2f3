"""Multislice, slices of atoms and whole images by abTEM, whose axes are (x, y)."""

from __future__ import annotations

import abtem
import numpy as np
from abtem.core.axes import OrdinalAxis
from ase import Atoms

from pcaet.physics import geometry, optics, scattering
from pcaet.runtime.cpu import thread_count
from pcaet.simulation.images import DEFOCUS, MICROSCOPE

from .in_torch import ENERGY, PIXEL_SIZE, SPACING

abtem.config.set({"fftw.threads": thread_count(None), "diagnostics.progress_bar": False})


def multislice(phases: np.ndarray, waves: np.ndarray) -> None:
    """It limits the band, so its result is another."""
    potential = abtem.PotentialArray(
        phases / np.float32(optics.interaction(ENERGY)), SPACING, sampling=PIXEL_SIZE
    )
    batch = [OrdinalAxis(values=tuple(range(len(waves))))]
    incident = abtem.Waves(waves.copy(), ENERGY, sampling=PIXEL_SIZE, ensemble_axes_metadata=batch)
    incident.multislice(potential)


def potential(
    atoms: Atoms, corner: np.ndarray, cell: np.ndarray, shape: tuple[int, ...]
) -> abtem.Potential:
    """Of ``[slice, y, x]`` in a `cell` (x, y, z), in which the atoms' origin is at `corner`."""
    return abtem.Potential(
        Atoms(atoms.numbers, atoms.positions + corner, cell=cell),
        gpts=shape[:0:-1],
        slice_thickness=cell[2] / shape[0],
        parametrization=abtem.parametrizations.LobatoParametrization(
            sigmas=scattering.THERMAL_SIGMA
        ),
    )


def images(atoms: Atoms, angle: float, size: int, period: int) -> np.ndarray:
    """``[defocus, y, x]`` as `pcaet.simulate` makes them, from a wave `period` pixels wide."""
    oversampling, thickness = 3, 2.0
    turned = Atoms(atoms.numbers, atoms.positions @ geometry.about(geometry.Y, angle).T)
    half = int(np.abs(turned.positions[:, 2]).max() / thickness) + 1
    middle = (size - 1) / 2 * PIXEL_SIZE  # puts the images' first pixel at the wave's
    corner = np.array([middle, middle, half * thickness])
    cell = np.array([period * PIXEL_SIZE, period * PIXEL_SIZE, 2 * half * thickness])
    slices = potential(turned, corner, cell, (2 * half, *[oversampling * period] * 2))
    wave = abtem.PlaneWave(energy=MICROSCOPE.energy).multislice(slices, lazy=False)
    lens = {"semiangle_cutoff": MICROSCOPE.aperture, "soft": False}
    # abTEM's wave ends half a slice beyond where its slices, which act at their entrance, put it.
    back = (half + 0.5) * thickness
    found = [wave.apply_ctf(defocus=df + back, **lens).intensity().array.T for df in DEFOCUS]
    return np.array(found)[:, ::oversampling, ::oversampling][:, :size, :size]
