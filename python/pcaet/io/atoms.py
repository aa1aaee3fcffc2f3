"""Atoms from any structure file, and to extended XYZ."""

from __future__ import annotations

import re
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..runtime import checks
from ..runtime.checks import InputError
from . import cif, hdf5, kirkland, lammps, pdb, xyz
from .atomic import atomic_path
from .compression import is_compressed, require_content, suffix, unpacking
from .paths import Source, StrPath, as_path, input_file, parsing
from .text import decoded, is_foreign, plain, read_lines

if TYPE_CHECKING:
    import ase

_XYZ_SUFFIXES = (".xyz", ".extxyz")
# ASE takes a file of these kinds for the address of a server.
_SERVERS = ("mysql", "mariadb", "postgresql")
# The memory that ASE's readers take for each byte of a frame.
_GROWTH = 10
# The bytes that show a file's format.
_START = 4096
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
    _check_positions(atoms, f" in {path}")
    _warn_of_doubts(path, atoms)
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
    _check_positions(atoms)
    with atomic_path(path) as temporary:
        xyz.write(temporary, atoms)


def _read(path: Path) -> ase.Atoms:
    with unpacking(path) as stream:
        start = stream.read(_START)
    text = plain(decoded(start)).splitlines()
    if kind := lammps.kind_of("\n".join(text)):
        return lammps.read(path, kind)
    if suffix(path) in _XYZ_SUFFIXES or kirkland.is_marked(text):
        return xyz.read(path)
    if re.fullmatch(pdb.SUFFIX, suffix(path)):
        return pdb.read(path)
    _check_content(path)
    if is_compressed(path) or not is_foreign(start):
        return _read_by_ase(path, path)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.name)
        copy.write_text("\n".join([*map(plain, read_lines(path)), ""]), "utf-8")
        return _read_by_ase(path, copy)


def _read_by_ase(path: Path, copy: Path) -> ase.Atoms:
    """`copy` holds the content of `path` as ASE can read it."""
    import ase.io
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    # ASE takes a relative name that starts with "mysql" or "postgres" for a database's address.
    name = str(copy.absolute())
    kind = None
    with suppress(UnknownFileTypeError):
        kind = filetype(name)
    if kind in ("xyz", "extxyz", "prismatic"):
        return xyz.read(path)
    if kind == "proteindatabank":
        return pdb.read(path)
    if kind == "cif":
        return cif.read(path)
    if kind in (lammps.DUMP, lammps.DATA):
        return lammps.read(path, kind)
    if kind in _SERVERS or kind not in ioformats:
        raise InputError(f"{path} is in no format that ASE knows", "give a .xyz, .pdb or .cif file")
    last = slice(-1 if ioformats[kind].single else -2, None)
    frames = ase.io.read(name, last, format=kind, parallel=False, do_not_split_by_at_sign=True)
    if not len(frames):
        raise InputError(f"{path} holds no structure", "check that it is the right file")
    atoms = frames[-1]
    assert isinstance(atoms, ase.Atoms)
    if kind == lammps.BINARY and 1 in atoms.numbers:
        raise lammps.types_error(path)
    if kind == "gromacs":
        found = ", ".join(sorted(atoms.symbols.species()))
        checks.warn(f"{path} has no elements; its names were taken for {found}")
    if len(frames) > 1:
        checks.warn(f"{path} has several frames, of which the last was taken")
    return atoms


def _warn_of_doubts(path: Path, atoms: ase.Atoms) -> None:
    """Sites that are partly occupied or overlap, and distances that cannot be in Å."""
    from scipy.spatial import KDTree

    shares = [values for name, values in atoms.arrays.items() if name.lower() in _OCCUPANCIES]
    if isinstance(sites := atoms.info.get("occupancy"), dict):  # A CIF's, by site and element.
        shares += [np.array([*site.values()]) for site in sites.values() if isinstance(site, dict)]
    numeric = [values for values in shares if values.dtype.kind == "f"]
    refined = "species_probability" in atoms.arrays  # whose occupancies are a result, not a doubt
    if not refined and any(((values > 0) & (values < 0.99)).any() for values in numeric):
        checks.warn(f"{path} has partly occupied sites; each was taken as one whole atom")
    if len(atoms) > 1:
        positions = atoms.positions.clip(-1e100, 1e100)
        tree = KDTree(positions, balanced_tree=False)
        nearest = tree.query(positions[:: len(atoms) // 100 + 1], min(len(atoms), 8))[0]
        distance, furthest = np.median(nearest[:, [1, -1]], axis=0)
        if distance < _SHORTEST_BOND and furthest > 2 * _SHORTEST_BOND:  # A unit shrinks them all.
            checks.warn(
                f"atoms in {path} overlap, only {distance:.2g} Å apart; remove those that are "
                "listed twice or are alternatives"
            )
        elif distance < _SHORTEST_BOND:
            checks.warn(
                f"neighbours in {path} are only {distance:.2g} Å apart; if its positions are in "
                "nm or are fractions of the cell, convert them to Å"
            )
        elif distance > _SHORTEST_IN_PM:
            checks.warn(
                f"neighbours in {path} are {distance:.3g} Å apart; if its positions are in pm, "
                "convert them to Å"
            )


def _check_content(path: Path) -> None:
    import h5py

    if is_compressed(path):
        require_content(path, _GROWTH)
    elif h5py.is_hdf5(path):  # NetCDF trajectories are HDF5.
        hdf5.check_whole(Source(path, "HDF5"), 0)


def _check_positions(atoms: ase.Atoms, place: str = "") -> None:
    bad = np.flatnonzero(~np.isfinite(atoms.positions).all(axis=1))
    if bad.size:
        raise InputError(
            f"atom {bad[0] + 1}{place} has a NaN or infinite position", "mend or remove it"
        )
