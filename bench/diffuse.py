"""What modelling thermal diffuse scattering gains on a particle of FePt.

    python bench/diffuse.py [--diameter 80] [--tilts 30] [--phonons 4]

The particle is a disordered fcc alloy, imaged with frozen phonons by a corrected microscope. It is
refined from its true atoms, moved by 5 pm rms on each axis, with diffuse scattering and without.
"""

from __future__ import annotations

import argparse
import contextlib
import time
import warnings
from unittest import mock

import numpy as np
from ase import Atoms
from ase.build import bulk

import pcaet
from common import header, machine, row
from pcaet.physics import geometry
from pcaet.simulation.images import even_tilts
from scores import score, standard_score

LATTICE = 3.85  # Å
MICROSCOPE = pcaet.Microscope(focal_spread=25, convergence=0.15, aberrations={"C30": -1.3e5})


def particle(diameter: float, rng: np.random.Generator) -> Atoms:
    """Turned a little, so that the tilts pass near its zone axes and not through them."""
    crystal = bulk("Pt", a=LATTICE, cubic=True) * (int(diameter / LATTICE) + 2)
    positions = crystal.positions - crystal.positions.mean(axis=0)
    positions = positions[np.linalg.norm(positions, axis=1) < diameter / 2]
    turned = positions @ geometry.rotations(np.array([7.0, 4.0, 11.0])).T
    return Atoms(rng.choice(["Fe", "Pt"], len(positions)), turned)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--diameter", type=float, default=80.0, help="in Å")
    parser.add_argument("--tilts", type=int, default=30)
    parser.add_argument("--phonons", type=int, default=4, help="for each tilt; 0 for none")
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    truth = particle(options.diameter, rng)
    series = pcaet.simulate(
        truth,
        tilt_angles=even_tilts(options.tilts),
        defocus=[-58, -120, 60],
        pixel_size=0.25,
        microscope=MICROSCOPE,
        frozen_phonons=options.phonons,
    )
    start = Atoms(truth.numbers, rng.normal(truth.positions, 0.05))
    print(f"{machine()}; {len(truth)} atoms", end="\n\n")
    header("diffuse scattering", "score", "error/σ", "χ² per pixel", "fitted strength", "seconds")
    for modelled in (True, False):
        elastic = mock.patch("pcaet.physics.diffuse.matters", return_value=False)
        begun = time.perf_counter()
        with contextlib.nullcontext() if modelled else elastic, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the table has χ²
            atoms = pcaet.refine(series, start)
        row(
            "modelled" if modelled else "left out",
            score(atoms, truth),
            f"{standard_score(atoms, truth):.2f}",
            f"{atoms.info['chi_squared']:.3f}",
            f"{atoms.info.get('diffuse_scattering', 0):.2f}",
            f"{time.perf_counter() - begun:.0f}",
        )


if __name__ == "__main__":
    main()
