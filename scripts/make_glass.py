"""Make the periodic silica glass cell that `needle` tiles, by melting and quenching.

    python scripts/make_glass.py python/pcaet/simulation/silica_glass.xyz

Langevin dynamics at constant volume with the BKS pair potential; a few minutes on one core. The
dynamics are chaotic, so on other hardware a seed gives another glass of the same kind.
Units are Å, eV and atomic masses.
"""

import argparse

import ase
import numpy as np
from ase import units
from tqdm import tqdm

from pcaet.io import check_atoms_suffix, check_output, save_atoms

FORMULA = "Si108O216"
DENSITY = 2.2  # g/cm³
TIME_STEP = 2 * units.fs
FRICTION = 1 / (500 * units.fs)
# (steps, first K, last K). Most steps go where the network freezes, since that heals its defects.
SCHEDULE = [(5_000, 7000, 6000), (5_000, 6000, 4200), (130_000, 4200, 2600), (15_000, 2600, 0)]

CHARGES = (2.4, -1.2)  # Si, O
# By the pair's number of oxygens: A, b and C of A exp(-b r) - C / r⁶, and the distance within which
# the force is held constant, because the potential would turn over and fuse the atoms.
BUCKINGHAM = [(0, 0, 0, 1.5), (18003.7572, 4.87318, 133.5381, 1.3), (1388.773, 2.76, 175.0, 1.75)]
CUTOFF = 8.0  # Under half the cell, so that only the nearest image counts.
TABLE_STEP = 2e-3  # Å², as the table is indexed by r².


def force_table(side):
    """Repulsive force divided by distance, as ``[oxygens in the pair, r² / TABLE_STEP]``."""
    r = np.sqrt((np.arange(int(side**2 / TABLE_STEP)) + 0.5) * TABLE_STEP)
    rows = []
    for oxygens, (a, b, c, inner) in enumerate(BUCKINGHAM):
        s = np.maximum(r, inner)
        product = CHARGES[oxygens == 2] * CHARGES[oxygens > 0] * units.Hartree * units.Bohr
        # Shifting the force to zero at the cutoff stands in for an Ewald sum.
        force = product * (s**-2 - CUTOFF**-2) + a * b * np.exp(-b * s) - 6 * c / s**7
        rows.append(np.where(r < CUTOFF, force / r, 0))
    return np.array(rows, np.float32)


def force_field(atoms):
    """The function from positions to forces, both ``[3, atom]``."""
    side = float(atoms.cell[0, 0])
    table = force_table(side)
    oxygen = (atoms.numbers == 8).astype(np.int32)
    row_start = (oxygen[:, None] + oxygen) * table.shape[1]
    offsets, images = np.empty((2, 3, len(atoms), len(atoms)), np.float32)

    def forces(positions):
        scaled = (positions / side).astype(np.float32)
        np.subtract(scaled[:, :, None], scaled[:, None, :], out=offsets)
        np.subtract(offsets, np.rint(offsets, out=images), out=offsets)
        index = np.einsum("aij,aij->ij", offsets, offsets) * (side**2 / TABLE_STEP)
        strength = table.take(index.astype(np.int32) + row_start)
        return side * np.einsum("aij,ij->ai", offsets, strength)

    return forces


def scattered_atoms(rng):
    """The atoms on random points of a grid, so that none overlap, in a cube of DENSITY."""
    atoms = ase.Atoms(FORMULA, pbc=True)
    side = np.cbrt(atoms.get_masses().sum() / units.mol / DENSITY * 1e24)
    atoms.cell = [side] * 3
    count = int(np.ceil(np.cbrt(len(atoms))))
    grid = np.indices([count] * 3).reshape(3, -1).T * side / count
    atoms.positions = rng.permutation(grid)[: len(atoms)]
    return atoms


def melt_and_quench(atoms, rng):
    """Move `atoms` through the temperature schedule, and let them come to rest."""
    forces, masses = force_field(atoms), atoms.get_masses()
    positions = atoms.positions.T.copy()
    velocities = np.zeros_like(positions)
    kept = np.exp(-FRICTION * TIME_STEP)
    ramps = [np.linspace(first, last, steps) for steps, first, last in SCHEDULE]
    for temperature in tqdm(np.concatenate([*ramps, np.zeros(3000)]), disable=None):
        kick = np.sqrt((1 - kept**2) * units.kB * temperature / masses)
        velocities = kept * velocities + kick * rng.standard_normal(positions.shape)
        velocities += TIME_STEP * forces(positions) / masses
        positions += TIME_STEP * velocities
    atoms.positions = positions.T
    atoms.wrap()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", help="the extended XYZ file to write")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    try:
        check_atoms_suffix(arguments.output)
        check_output(arguments.output)
        rng = np.random.default_rng(arguments.seed)
    except ValueError as error:
        parser.error(str(error))
    atoms = scattered_atoms(rng)
    melt_and_quench(atoms, rng)
    atoms.info.update(source="scripts/make_glass.py", seed=arguments.seed)
    save_atoms(arguments.output, atoms)


if __name__ == "__main__":
    main()
