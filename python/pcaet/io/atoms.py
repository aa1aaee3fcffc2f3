"""Atoms from any structure file, and to any."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

from ..physics.scattering import check_whole
from ..runtime import checks
from ..runtime.checks import InputError
from .atomic import atomic_path
from .paths import StrPath, as_path, input_file, parsing

if TYPE_CHECKING:
    import ase


def check_atoms_suffix(path: StrPath) -> None:
    """Refuse a stage's output in a format that would lose its error bars and its verdict."""
    if as_path(path).suffix.lower() not in (".xyz", ".extxyz"):
        raise InputError(
            "atoms are written as extended XYZ", f"end {path} in .xyz; pcaet export converts it"
        )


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
    atoms.info.pop("pcaet_origin", None)  # It marks that file, and must not pass to another.
    checks.atoms(str(path), atoms)
    check_whole(path, atoms)
    _check_spacing(path, atoms)
    return atoms


@checks.public
def save_atoms(path: StrPath, atoms: ase.Atoms, *, format: str | None = None) -> None:
    """Write atoms in any format that ASE writes.

    Parameters
    ----------
    path
        The file to create or replace. Its name tells the format, as in ``.xyz``, ``.pdb``,
        ``.cif``, ``POSCAR``, or ``.lmp`` for LAMMPS data.
    atoms
        Positions in Å. In ``.xyz`` every per-atom array becomes a column, and the numbers, flags
        and text in ``atoms.info`` go into the header. For other formats, atoms that have no cell
        get one. In CIF, SHELX and LAMMPS data, they move with their cell so that it starts at zero.
    format
        ASE's name for the format, in place of the one that `path` tells.
    """
    from .structures import others, xyz

    kind = others.format_of(as_path(path), format)
    checks.atoms("atoms", atoms)
    with atomic_path(path) as temporary:
        if kind == "extxyz":
            xyz.write(temporary, atoms)
        else:
            others.write(temporary, atoms, kind)


def _check_spacing(path: Path, atoms: ase.Atoms) -> None:
    """Doubt distances that cannot be in Å."""
    from .structures.elements import SHORTEST_BOND, spacing

    # A spacing of over a hundred times the shortest bond is one in pm.
    if len(atoms) > 1 and not 1 < (distance := spacing(atoms)) / SHORTEST_BOND < 100:
        checks.warn(
            f"neighbours in {path} are {distance:.3g} Å apart; convert positions that are in "
            "nm, in pm or in fractions of the cell to Å, and remove atoms that overlap",
            checks.DoubtWarning,
        )
