"""What the report shows of atoms: their species, neighbours, tetrahedra and mistakes."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols, covalent_radii
from scipy.spatial import KDTree

from ..runtime import checks
from ..runtime.arrays import Floats, Indices
from ..scoring.score import PM_PER_ANGSTROM, match

_BOND_FACTOR = 1.2  # times the sum of two covalent radii
_SILICA_BONDS = 1.225, 1.975  # Å, the shortest and the longest


def column(atoms: Atoms, name: str) -> Any:
    """A finite number for each atom, or None if there is no such column or no atom."""
    checks.atoms("atoms", atoms)
    values = atoms.arrays.get(name, np.empty(0))
    usable = len(values) and values.ndim == 1 and values.dtype.kind in "iuf"
    return values if usable and np.isfinite(values).all() else None


def species(atoms: Atoms) -> dict[str, Indices]:
    """The atoms of each element that is present, lightest first."""
    return {
        chemical_symbols[n]: np.flatnonzero(atoms.numbers == n) for n in np.unique(atoms.numbers)
    }


def probabilities(atoms: Atoms) -> Any:
    """Of each atom's species, or None if they have none."""
    return column(atoms, "species_probability") if any(atoms.numbers) else None


def error_bars(atoms: Atoms) -> Any:
    """``[atom, 3]`` standard errors in pm; or None, as for atoms that do not explain the images."""
    sigmas = [column(atoms, f"sigma_{axis}") for axis in "xyz"]
    valid = all(values is not None and values.min() > 0 for values in sigmas)
    return PM_PER_ANGSTROM * np.transpose(sigmas) if valid and explained(atoms) else None


def explained(atoms: Atoms) -> Any:
    return len(atoms) and atoms.info.get("explained", True)


def coordination(atoms: Atoms) -> Indices:
    """Each of several atoms' bonded neighbours. An X takes its radius from the spacing."""
    tree, radii = KDTree(atoms.positions), covalent_radii[atoms.numbers]
    if (unknown := atoms.numbers == 0).any():
        radii[unknown] = np.quantile(tree.query(tree.data[unknown], [2])[0], 0.9) / 2
    pairs = tree.query_pairs(2 * _BOND_FACTOR * radii.max(), output_type="ndarray")
    distances = np.linalg.norm(np.subtract(*tree.data[pairs.T]), axis=1)
    bonds = pairs[distances <= _BOND_FACTOR * radii[pairs].sum(axis=1)]
    return np.bincount(bonds.ravel(), minlength=len(atoms))


def tetrahedra(atoms: Atoms) -> Any:
    """``[tetrahedron, 5]``: each Si with just four O at a bond's length, then those O.

    None unless both elements are present.
    """
    silicon, oxygen = map(species(atoms).get, ("Si", "O"))
    if silicon is None or oxygen is None:
        return None
    shortest, longest = _SILICA_BONDS
    tree = KDTree(atoms.positions[oxygen])
    distances, nearest = tree.query(atoms.positions[silicon], 8, distance_upper_bound=longest)
    bonded = (shortest <= distances) & (distances <= longest)
    whole = bonded.sum(axis=1) == 4
    return np.column_stack([silicon[whole], oxygen[nearest[whole][bonded[whole]]].reshape(-1, 4)])


class Agreement:
    """Found atoms against true ones, matched as for the score.

    Attributes
    ----------
    matched, offsets
        The found atoms that have a true one, and ``[pair, 3]`` how far off they are in pm.
    false, wrong
        The found atoms that have no true one, and those that have one of another element.
    sites
        ``[site, 3]`` for each kind of mistake: the missing, the false and the wrong species.
    """

    def __init__(self, atoms: Atoms, truth: Atoms) -> None:
        checks.atoms("truth", truth)
        self.matched, true = found, _ = match(atoms.positions, truth.positions)
        self.offsets = PM_PER_ANGSTROM * (atoms.positions[found] - truth.positions[true])
        self.false = np.delete(np.arange(len(atoms)), found)
        self.wrong = found[atoms.numbers[found] != truth.numbers[true]]
        self.sites = {
            "missing": np.delete(truth.positions, true, axis=0),
            "false": atoms.positions[self.false],
            "wrong species": atoms.positions[self.wrong],
        }


def rms(values: Floats, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(values**2, axis))
