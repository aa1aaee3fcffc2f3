"""The simulator beside abTEM: the same atoms, wave grid, slices and threads, on a few tilts.

pip install abtem
python bench/simulator.py [STRUCTURE] [--tilts 2]
"""

from __future__ import annotations

import argparse
import time
from fractions import Fraction

import abtem
import numpy as np
from ase import Atoms

import pcaet
from common import machine
from pcaet.models.atoms import AtomModel
from pcaet.models.views import Views
from pcaet.physics import geometry, scattering
from pcaet.runtime import devices
from pcaet.simulation.images import DEFOCUS, MICROSCOPE

PIXEL_SIZE, OVERSAMPLING, THICKNESS = 0.5, 3, 2.0


def with_abtem(atoms: Atoms, angle: float, wave_shape: tuple[int, ...], size: int) -> np.ndarray:
    positions = atoms.positions @ geometry.about(geometry.Y, angle).T
    depth = 2 * THICKNESS * np.ceil(np.abs(positions[:, 2]).max() / THICKNESS + 0.01)
    cell = [*(np.array(wave_shape[::-1]) * PIXEL_SIZE / OVERSAMPLING), depth]
    corner = (size - 1) / 2 * PIXEL_SIZE  # puts the images' first pixel at the wave's
    placed = Atoms(atoms.numbers, positions + np.array([corner, corner, depth / 2]), cell=cell)
    model = abtem.parametrizations.LobatoParametrization(sigmas=scattering.THERMAL_SIGMA)
    potential = abtem.Potential(
        placed, gpts=wave_shape[::-1], slice_thickness=THICKNESS, parametrization=model
    )
    wave = abtem.PlaneWave(energy=MICROSCOPE.energy).multislice(potential, lazy=False)
    lens = {"semiangle_cutoff": MICROSCOPE.aperture, "soft": False}
    # abTEM's wave ends half a slice beyond where its slices, which act at their entrance, put it.
    back = depth / 2 + THICKNESS / 2
    images = [wave.apply_ctf(defocus=df + back, **lens).intensity().array.T for df in DEFOCUS]
    return np.array(images)[:, ::OVERSAMPLING, ::OVERSAMPLING][:, :size, :size]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("structure", nargs="?", help="by default the library's needle")
    parser.add_argument("--tilts", type=int, default=2)
    parser.add_argument("--image-size", type=int, default=360)
    options = parser.parse_args()
    atoms = pcaet.load_atoms(options.structure) if options.structure else pcaet.needle()
    angles, shape = np.linspace(-33, 57, options.tilts), (options.image_size,) * 2
    backend = devices.for_device("cpu", None)
    abtem.config.set({"fftw.threads": backend.threads, "diagnostics.progress_bar": False})
    blank = np.ones((len(angles), len(DEFOCUS), *shape), np.uint8)
    views = Views.of(pcaet.TiltSeries(blank, angles, DEFOCUS, PIXEL_SIZE, MICROSCOPE))
    grid = {"oversampling": Fraction(OVERSAMPLING), "thickness": THICKNESS, "keep": False}
    wave_shape = AtomModel(backend, views, atoms.positions, **grid).grid.period_shape

    with_abtem(atoms[:20] + atoms[-20:], 0.0, wave_shape, shape[0])  # compiles and plans
    start = time.perf_counter()
    theirs = np.array([with_abtem(atoms, angle, wave_shape, shape[0]) for angle in angles])
    middle = time.perf_counter()
    ours = pcaet.simulate(atoms, tilt_angles=angles, image_shape=shape, dose=None, device="cpu")
    seconds = np.array([middle - start, time.perf_counter() - middle]) / len(angles)
    error = np.linalg.norm(ours.images - theirs) / np.linalg.norm(theirs - 1)
    print(machine())
    print(f"{len(atoms)} atoms, a wave of {wave_shape[0]} × {wave_shape[1]}; for each tilt:")
    print(
        f"abTEM {seconds[0]:.2f} s, pcaet {seconds[1]:.2f} s: {seconds[0] / seconds[1]:.1f} times"
    )
    print(f"the images differ by {error:.1%} of their contrast")


if __name__ == "__main__":
    main()
