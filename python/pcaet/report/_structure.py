"""What the report shows of atoms: their species, neighbours, tetrahedra and mistakes."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols, covalent_radii
from scipy.spatial import KDTree

from ..runtime import checks
from ..runtime.arrays import Flags, Floats, Indices
from ..scoring.score import PM_PER_ANGSTROM, match
from ._inputs import denied
from ._style import FALSE, MISSING, PALETTE, WRONG

_BOND_FACTOR = 1.2  # times the sum of two covalent radii
_SILICA_BONDS = 1.225, 1.975  # Å, the shortest and the longest


class Species(NamedTuple):
    """An element, its colour, and which atoms are of it."""

    symbol: str
    colour: str
    members: Flags


class Structure:
    """Atoms, and those of their columns that can be shown.

    Attributes
    ----------
    species, kinds
        The elements that are present, lightest first, and each atom's index in that list.
    error_bars
        ``[atom, 3]``: the standard errors in pm, if there are any and the atoms explain the images.
    probability
        Of each atom's species, if it has one.
    """

    def __init__(self, atoms: Atoms) -> None:
        checks.atoms("atoms", atoms)
        self.atoms, self.positions = atoms, atoms.positions
        numbers, self.kinds = np.unique(atoms.numbers, return_inverse=True)
        self.species = [
            Species(chemical_symbols[number], PALETTE[kind % len(PALETTE)], self.kinds == kind)
            for kind, number in enumerate(numbers)
        ]
        self.probability = self.column("species_probability") if numbers.any() else None
        columns = [self.column(f"sigma_{axis}") for axis in "xyz"]
        sigmas = [values for values in columns if values is not None and values.min() > 0]
        valid = len(sigmas) == 3 and not denied(atoms.info, "explained")
        self.error_bars = PM_PER_ANGSTROM * np.column_stack(sigmas) if valid else None

    def column(self, name: str) -> Floats | None:
        """A finite number for each atom, or None if there is no such column or no atom."""
        values = self.atoms.arrays.get(name, np.empty(0))
        usable = len(values) and values.ndim == 1 and values.dtype.kind in "iuf"
        return values if usable and np.isfinite(values).all() else None

    def pairs(self, reach: float) -> tuple[Indices, Floats]:
        """``[pair, 2]`` indices of the atoms within `reach` Å of each other; their distances."""
        indices = KDTree(self.positions).query_pairs(reach, output_type="ndarray")
        first, second = self.positions[indices.T]
        return indices, np.linalg.norm(first - second, axis=1)

    def coordination(self) -> Indices:
        """Each of several atoms' bonded neighbours. An X takes its radius from the spacing."""
        radii = covalent_radii[self.atoms.numbers]
        if (unknown := self.atoms.numbers == 0).any():
            nearest = KDTree(self.positions).query(self.positions[unknown], [2])[0]
            radii[unknown] = np.quantile(nearest, 0.9) / 2
        indices, distances = self.pairs(2 * _BOND_FACTOR * radii.max())
        bonds = indices[distances <= _BOND_FACTOR * radii[indices].sum(axis=1)]
        return np.bincount(bonds.ravel(), minlength=len(radii))

    @cached_property
    def tetrahedra(self) -> Indices | None:
        """``[tetrahedron, 5]``: each Si with just four O at a bond's length, then those O.

        None unless both elements are present.
        """
        silicon, oxygen = map(self.atoms.symbols.search, ("Si", "O"))
        if not len(silicon) or not len(oxygen):
            return None
        shortest, longest = _SILICA_BONDS
        distances, nearest = KDTree(self.positions[oxygen]).query(
            self.positions[silicon], 8, distance_upper_bound=longest
        )
        bonded = (shortest <= distances) & (distances <= longest)
        whole = bonded.sum(axis=1) == 4
        corners = oxygen[nearest[whole][bonded[whole]]].reshape(-1, 4)
        return np.column_stack([silicon[whole], corners])


class Agreement:
    """Found atoms against true ones, matched as for the score.

    Attributes
    ----------
    matched, offsets
        The found atoms that have a true one, and ``[pair, 3]`` how far off they are in pm.
    false, wrong
        The found atoms that have no true one, and those that have one of another element.
    missing
        ``[site, 3]``: where the true atoms are that were not found.
    marks
        A label, a colour, a marker and the sites: of the missing, the false and the wrong.
    """

    def __init__(self, atoms: Atoms, truth: Atoms) -> None:
        checks.atoms("truth", truth)
        found, true = match(atoms.positions, truth.positions)
        self.matched = found
        self.offsets = PM_PER_ANGSTROM * (atoms.positions[found] - truth.positions[true])
        self.false = np.delete(np.arange(len(atoms)), found)
        self.wrong = found[atoms.numbers[found] != truth.numbers[true]]
        self.missing = np.delete(truth.positions, true, axis=0)
        self.marks = [
            ("missing", MISSING, "s", self.missing),
            ("false", FALSE, "D", atoms.positions[self.false]),
            ("wrong species", WRONG, "^", atoms.positions[self.wrong]),
        ]


def rms(values: Floats, axis: int | None = None) -> Any:
    return np.sqrt(np.mean(values**2, axis))
