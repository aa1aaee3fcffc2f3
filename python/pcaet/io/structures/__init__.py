"""Which reader a structure file needs. This package imports ASE, which takes long."""

import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import ase.io
import h5py
from ase.io.formats import UnknownFileTypeError, filetype, ioformats

from ...runtime import checks
from ...runtime.checks import InputError
from .. import hdf5
from ..paths import Source, suffix
from ..text import read_lines
from . import cif, lammps, others, pdb, xyz

# The text formats that ASE alone would misread, by its names for them.
_READERS = {"xyz": xyz.read, "extxyz": xyz.read, "proteindatabank": pdb.read, "cif": cif.read}


def read(path: Path) -> ase.Atoms:
    """The last frame of a file in any format."""
    if h5py.is_hdf5(path):  # NetCDF trajectories are HDF5, and must not link to other files.
        with hdf5.opened(Source(path, "HDF5")):
            pass
    kind = ""
    with suppress(UnknownFileTypeError):
        # ASE takes a relative name that starts with "mysql" or "postgres" for a server's address.
        kind = filetype(str(path.absolute()))
    if kind in _READERS or kind not in ioformats or ioformats[kind].code.endswith("F"):  # text
        lines = read_lines(path, "lines in a structure")
        if reader := _reader(path, lines, kind):
            return reader(path, lines)
    if kind in others.SERVERS or kind not in ioformats:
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
    return xyz.read if suffix(path) == ".xyz" else _READERS.get(kind)
