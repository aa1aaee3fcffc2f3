"""LAMMPS numbers its atom types from 1, and ASE takes those for atomic numbers unless told more."""

import io
import re
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.data import atomic_masses, atomic_numbers
from ase.io.lammpsdata import read_lammps_data
from ase.io.lammpsrun import read_lammps_dump_text

from ...runtime import checks
from ...runtime.checks import InputError
from . import elements

# In u: how far from the standard mass a force field's may be.
_SAME_MASS = 0.05
# In Å: from a triple bond between carbon atoms to just below the bond of silica.
_C_C = 1.15, 1.58


def types_error(path: Path) -> InputError:
    """The refusal of a file that does not say which element each type is."""
    return InputError(
        f"{path} has numbered atom types, as LAMMPS writes them, in place of elements",
        "write it with elements ('dump_modify ID element Si O' for an xyz dump, or for a custom "
        "one with the column 'element'), give a data file its section Masses, or put in symbols",
    )


def read_data(path: Path, lines: list[str]) -> Atoms:
    """The atoms of a data file, without their image flags."""
    text = _text(path, lines)
    masses = re.search(r"(?m)^\s*Masses.*\n\s*((?:[ \t]*\d.*\n)+)", text)
    if not masses and not re.search("Masses|Atom Type Labels", text):
        raise types_error(path)
    rows = re.findall(r"(\d+)\s+([^\s#]+)[ \t#]*(\S*).*", masses[1] if masses else "")
    numbers = {int(kind): _element(path, float(mass), comment) for kind, mass, comment in rows}
    first = re.search(r"(?m)^[ \t]*Atoms\s*\n([^#\n]*)", text)
    if first and len(first[1].split()) in (6, 9):
        raise InputError(
            f"the columns of the section Atoms in {path} do not tell its atom style",
            "name it in the title, as in 'Atoms # charge' or 'Atoms # molecular'",
        )
    atoms: Atoms = read_lammps_data(io.StringIO(text), numbers or None, read_image_flags=False)
    return atoms


def read_dump(path: Path, lines: list[str]) -> Atoms:
    """The last frame of a text dump."""
    text = _text(path, [line for line in lines if line.strip()])
    before, mark, frame = text.rpartition("ITEM: TIMESTEP")
    layout = re.search(r"(?s)ITEM: NUMBER OF ATOMS\s+(\d+).*ITEM: ATOMS([^\n]*)\n(.*)", frame)
    if not layout or layout[3].count("\n") < int(layout[1]):
        raise InputError(f"the last frame of {path} is cut short", "remove that frame")
    columns = layout[2].split()
    if "element" not in columns:  # ASE would go by the type, or by the nearest mass.
        raise types_error(path)
    atoms: Atoms = read_lammps_dump_text(io.StringIO(mark + frame))
    if not {"x", "xu"} & set(columns):  # ASE leaves the box's corner out of scaled positions.
        atoms.positions += atoms.get_celldisp().ravel()
    if set(atoms.symbols) == {"C"} and not _C_C[0] < elements.spacing(atoms) < _C_C[1]:
        raise types_error(path)  # LAMMPS writes C if it is told no elements.
    if mark in before:
        checks.warn(f"{path} has several frames, of which the last was taken")
    return atoms


def _text(path: Path, lines: list[str]) -> str:
    """The lines as one text, if its lengths are in Å."""
    units = re.search(r"(?m)(?:\A.*units = |^ITEM: UNITS\s+)(\w+)", "\n".join(lines[:10]))
    if units and units[1] not in ("metal", "real"):
        raise InputError(
            f"{path} is in LAMMPS's units {units[1][:20]!r}, whose lengths are not Å",
            "write it in the units metal or real",
        )
    return "\n".join([*lines, ""])


def _element(path: Path, mass: float, comment: str) -> int:
    """The atomic number for a mass: that of its comment if that fits, or the only one that does."""
    errors = np.abs(atomic_masses - mass)
    named = atomic_numbers.get(elements.stated(comment) or "")
    if named and errors[named] < 1:
        return int(named)
    # A whole number may be rounded. 1 is a placeholder, and also fits ASE's dummy atom.
    fits = (errors < 0.5).sum() == 1 if mass.is_integer() else errors.min() < _SAME_MASS
    if not fits or named or re.fullmatch(r"CH\d?", comment):
        raise InputError(
            f"the mass {mass:g} in {path} does not tell one element",
            "give the element's mass with more digits, or name it ('59 # Ni' in Masses)",
        )
    return int(errors.argmin())
