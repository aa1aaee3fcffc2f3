"""Writing atoms in ASE's other formats."""

from contextlib import suppress
from pathlib import Path

import ase.io
import numpy as np
from ase.io.formats import UnknownFileTypeError, filetype, ioformats

from ...physics.cell import enclose
from ...runtime import checks
from ...runtime.checks import InputError
from ..paths import reason, suffix

#: ASE takes a file of these kinds for the address of a server.
SERVERS = ("mysql", "mariadb", "postgresql")
_NO_FILE = (*SERVERS, "bundletrajectory", "pov", "xtd")  # the last are several files


def format_of(path: Path, named: str | None) -> str:
    """ASE's name for the format to write."""
    if named is None and suffix(path) in (".data", ".lmp"):
        return "lammps-data"
    with suppress(UnknownFileTypeError):
        kind = named or filetype(str(path.absolute()), read=False)
        if kind in ioformats and kind not in _NO_FILE and ioformats[kind].can_write:
            return kind
    raise InputError(
        f"{named or path.name} names no format that ASE writes as one file",
        f"use a name such as POSCAR, .xyz, .cif, .pdb or .lmp, or give {checks.option('format')}",
    )


def write(path: Path, atoms: ase.Atoms, kind: str) -> None:
    """Write what the format can hold of the atoms, with a cell."""
    atoms = atoms.copy()
    if atoms.cell.rank < 3:
        enclose(atoms)
    atoms.info = {key: value for key, value in atoms.info.items() if np.isscalar(value)}
    if kind in ("cif", "res", "lammps-data"):  # Their cell starts at zero, and must hold the atoms.
        atoms.positions -= atoms.get_celldisp().ravel()
    options = {"masses": True} if kind == "lammps-data" else {}  # which tell the elements
    try:
        ase.io.write(path, atoms, kind, parallel=False, **options)
    except OSError:
        raise
    except Exception as error:
        cause = f"ASE cannot write these atoms as {kind} ({reason(error)})"
        raise InputError(cause, "choose another format") from error
