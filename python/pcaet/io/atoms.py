"""Atoms from any structure file, and to extended XYZ."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from ..physics.slips import UnitWarning
from ..runtime import checks
from ..runtime.checks import InputError
from .atomic import atomic_path
from .paths import StrPath, as_path, input_file, parsing

if TYPE_CHECKING:
    import ase

_OCCUPANCIES = ("occupancy", "occupancies", "occ")


def check_atoms_suffix(path: StrPath) -> None:
    """Refuse a `path` under which other programs would not take the file for XYZ."""
    if as_path(path).suffix.lower() not in (".xyz", ".extxyz"):
        raise InputError("atoms are written as extended XYZ", f"end {path} in .xyz")


@checks.public
def load_atoms(path: StrPath) -> ase.Atoms:
    """Read atoms.

    Parameters
    ----------
    path
        A file in any format that ASE reads. Of several frames, the last is taken. A warning
        says what was left out.

    Returns
    -------
    ase.Atoms
        With the positions in Å as the file has them: neither centred nor wrapped.
    """
    from . import structures

    path = input_file(path)
    with parsing(path, "atoms"):
        atoms = structures.read(path)
    atoms.info.pop("pcaet_origin", None)  # which is of the file, and not of a changed copy
    checks.atoms(str(path), atoms)
    _check_plausible(path, atoms)
    return atoms


@checks.public
def save_atoms(path: StrPath, atoms: ase.Atoms) -> None:
    """Write atoms as extended XYZ.

    Parameters
    ----------
    path
        The file to create or replace, ending in ``.xyz`` or ``.extxyz``.
    atoms
        Positions in Å. Every per-atom array becomes a column, and the numbers, flags and text in
        ``atoms.info`` go into the header.
    """
    from .structures import xyz

    check_atoms_suffix(path)
    checks.atoms("atoms", atoms)
    with atomic_path(path) as temporary:
        xyz.write(temporary, atoms)


def _check_plausible(path: Path, atoms: ase.Atoms) -> None:
    """Warn of sites that are partly occupied, and of distances that cannot be in Å."""
    from .structures.elements import SHORTEST_BOND, spacing

    shares = [
        values
        for name, values in atoms.arrays.items()
        if name.lower() in _OCCUPANCIES and values.dtype.kind == "f"
    ]
    refined = "species_probability" in atoms.arrays  # whose occupancies are a result, not a doubt
    if not refined and any(((values > 0) & (values < 0.99)).any() for values in shares):
        checks.warn(f"{path} has partly occupied sites; each was taken as one whole atom")
    # Beyond a hundred times the shortest, it is a bond in pm.
    if len(atoms) > 1 and not 1 < (distance := spacing(atoms)) / SHORTEST_BOND < 100:
        checks.warn(
            f"neighbours in {path} are {distance:.3g} Å apart; convert positions that are in "
            "nm, in pm or in fractions of the cell to Å, and remove atoms that overlap",
            UnitWarning if distance < SHORTEST_BOND else UserWarning,
        )
