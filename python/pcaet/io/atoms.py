"""Atoms from any structure file, and to extended XYZ."""

from __future__ import annotations

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..runtime import checks
from ..runtime.checks import InputError
from . import cif, hdf5, lammps, pdb, xyz
from .atomic import atomic_path
from .compression import suffix
from .paths import Source, StrPath, as_path, input_file, parsing
from .text import read_lines

if TYPE_CHECKING:
    import ase

_XYZ_SUFFIXES = (".xyz", ".extxyz")
# ASE takes a file of these kinds for the address of a server.
_SERVERS = ("mysql", "mariadb", "postgresql")
# The text formats that ASE alone would misread, by its names for them.
_READERS = {"xyz": xyz.read, "extxyz": xyz.read, "proteindatabank": pdb.read, "cif": cif.read}
_OCCUPANCIES = ("occupancy", "occupancies", "occ")
# In Å. No bond is shorter than the first, and none in nm as long; none in pm is below the second.
_SHORTEST_BOND = 0.5
_SHORTEST_IN_PM = 70


def check_atoms_suffix(path: StrPath) -> None:
    """Refuse a `path` under which other programs would not take the file for XYZ."""
    if as_path(path).suffix.lower() not in _XYZ_SUFFIXES:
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
    path = input_file(path)
    with parsing(path, "atoms"):
        atoms = _read(path)
    with checks.within(path):
        _check_values(atoms)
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
    import ase

    check_atoms_suffix(path)
    if not isinstance(atoms, ase.Atoms):
        raise InputError(f"atoms must be an ase.Atoms, got a {type(atoms).__name__}")
    _check_values(atoms)
    with atomic_path(path) as temporary:
        xyz.write(temporary, atoms)


def _reader(path: Path, lines: list[str], kind: str) -> Callable[..., ase.Atoms] | None:
    """Ours for a text that ASE takes for this `kind`. Some formats have no suffix of their own."""
    start = "\n".join(lines[:100])
    if re.search(r"(?m)^ITEM: TIMESTEP\s*$", start):
        return lammps.read_dump
    if re.search(r"(?m)^[ \t]*\d+[ \t]+atom\s+types\b", start):
        return lammps.read_data
    if xyz.KIRKLAND.match(start):
        return xyz.read_kirkland
    if re.fullmatch(r"\.(pdb\d*|ent)", suffix(path)):  # The archive numbers an entry's assemblies.
        return pdb.read
    return xyz.read if suffix(path) in _XYZ_SUFFIXES else _READERS.get(kind)


def _read(path: Path) -> ase.Atoms:
    import ase.io
    import h5py
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    if h5py.is_hdf5(path):  # NetCDF trajectories are HDF5, and must not link to other files.
        with hdf5.opened(Source(path, "HDF5")):
            pass
    kind = ""
    with suppress(UnknownFileTypeError):
        # ASE takes a relative name that starts with "mysql" or "postgres" for a server's address.
        kind = filetype(str(path.absolute()))
    if kind in _READERS or kind not in ioformats or ioformats[kind].code.endswith("F"):  # text
        lines = read_lines(path)
        if reader := _reader(path, lines, kind):
            return reader(path, lines)
    if kind in _SERVERS or kind not in ioformats:
        raise InputError(f"{path} is in no format that ASE knows", "give a .xyz, .pdb or .cif file")
    if kind in ("gromacs", "lammps-dump-binary"):  # ASE would guess from names or types.
        raise InputError(f"{path} is in a format without elements", "save it as XYZ with symbols")
    last = slice(-1 if ioformats[kind].single else -2, None)
    frames = ase.io.read(path.absolute(), last, kind, parallel=False, do_not_split_by_at_sign=True)
    atoms = frames[-1]
    assert isinstance(atoms, ase.Atoms)
    if len(frames) > 1:
        checks.warn(f"{path} has several frames, of which the last was taken")
    return atoms


def _check_plausible(path: Path, atoms: ase.Atoms) -> None:
    """Warn of sites that are partly occupied, and of distances that cannot be in Å."""
    from scipy.spatial import KDTree

    shares = [
        values
        for name, values in atoms.arrays.items()
        if name.lower() in _OCCUPANCIES and values.dtype.kind == "f"
    ]
    refined = "species_probability" in atoms.arrays  # whose occupancies are a result, not a doubt
    if not refined and any(((values > 0) & (values < 0.99)).any() for values in shares):
        checks.warn(f"{path} has partly occupied sites; each was taken as one whole atom")
    if len(atoms) > 1:
        positions = atoms.positions.clip(-1e100, 1e100)
        tree = KDTree(positions, balanced_tree=False)
        nearest = tree.query(positions[:: len(atoms) // 100 + 1], 2)[0]
        distance = np.median(nearest[:, 1])
        if not _SHORTEST_BOND < distance < _SHORTEST_IN_PM:
            checks.warn(
                f"neighbours in {path} are {distance:.3g} Å apart; convert positions that are in "
                "nm, in pm or in fractions of the cell to Å, and remove atoms that overlap"
            )


def _check_values(atoms: ase.Atoms) -> None:
    from ase.data import chemical_symbols

    bad = ~np.isfinite(atoms.positions).all(axis=1) | (atoms.numbers >= len(chemical_symbols))
    if bad.any():
        fault = "has a NaN or infinite position, or an unknown atomic number"
        raise InputError(f"atom {bad.argmax() + 1} {fault}", "mend or remove it")
