"""LAMMPS numbers its atom types from 1, and ASE takes those for atomic numbers unless told more."""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..runtime import checks
from ..runtime.checks import InputError
from . import elements
from .text import plain, read_lines

if TYPE_CHECKING:
    import ase

#: ASE's names for the formats.
DUMP = "lammps-dump-text"
DATA = "lammps-data"
BINARY = "lammps-dump-binary"
# In u: how far from the standard mass a force field's may be, and a rounded one.
_SAME_MASS = 0.05
_ROUNDED_MASS = 1.0
# The elements with no standard atomic weight, for which tables give the mass of an isotope.
_UNSTABLE = [43, 61, *range(84, 90), *range(93, 119)]


def kind_of(start: str) -> str | None:
    """The format of a file with this beginning, as LAMMPS's have no suffix of their own."""
    if re.search(r"^ITEM: TIMESTEP\s*$", start, re.MULTILINE):
        return DUMP
    return DATA if re.search(r"^[ \t]*\d+[ \t]+atom types\b", start, re.MULTILINE) else None


def types_error(path: Path) -> InputError:
    """The refusal of a file that does not say which element each type is."""
    return InputError(
        f"{path} has numbered atom types, as LAMMPS writes them, in place of elements",
        "write it with elements ('dump_modify ID element Si O' for an xyz dump, or for a custom "
        "one with the column 'element'), or replace the numbers by symbols",
    )


def read(path: Path, kind: str) -> ase.Atoms:
    """The atoms of a data file or of a text dump's last frame, where the file has them."""
    lines = [plain(line) for line in read_lines(path)]
    units = re.search(r"(?:\A.*units = |^ITEM: UNITS\s+)(\w+)", "\n".join(lines[:10]), re.MULTILINE)
    if units and units[1] not in ("metal", "real"):
        raise InputError(
            f"{path} is in LAMMPS's units {units[1][:20]!r}, whose lengths are not Å",
            "write it in the units metal or real",
        )
    return _data(path, lines) if kind == DATA else _dump(path, lines)


def _data(path: Path, lines: list[str]) -> ase.Atoms:
    from ase.io.lammpsdata import read_lammps_data

    if not any(line.strip().startswith(("Masses", "Atom Type Labels")) for line in lines):
        raise InputError(
            f"the LAMMPS data file {path} has numbered atom types and no elements",
            "add its section Masses",
        )
    text = "\n".join([*lines, ""])
    numbers = {}
    section = re.search(r"^\s*Masses.*\n\s*((?:[ \t]*\d.*\n)+)", text, re.MULTILINE)
    for row in section[1].splitlines() if section else ():
        values, _, comment = row.partition("#")
        kind, mass = values.split()[:2]
        numbers[int(kind)] = _element(path, float(mass), "".join(comment.split()[:1]))
    style = _style(path, text)
    atoms: ase.Atoms = read_lammps_data(
        io.StringIO(text), Z_of_type=numbers or None, read_image_flags=False, atom_style=style
    )
    return atoms


def _style(path: Path, text: str) -> str | None:
    """The style of six untitled columns: a charge follows the type, and a molecule precedes it."""
    bare = re.search(r"^[ \t]*Atoms\s*\n((?:[ \t]*\d.*\n)+)", text, re.MULTILINE)
    rows = [row.partition("#")[0].split() for row in bare[1].splitlines()] if bare else []
    if not rows or len(rows[0]) not in (6, 9):
        return None
    declared = re.search(r"^[ \t]*(\d+)[ \t]+atom types", text, re.MULTILINE)
    count = int(declared[1]) if declared else 0

    def is_type(word: str) -> bool:
        return 0 < int(word) <= count if word.isdecimal() else word[0].isalpha()

    styles = [
        style
        for style, column in (("charge", 1), ("molecular", 2))
        if all(is_type(word) for word in {row[column] for row in rows})
    ]
    if len(styles) != 1:
        raise InputError(
            f"the columns of the section Atoms in {path} do not tell its atom style",
            "name it in the title, as in 'Atoms # charge' or 'Atoms # molecular'",
        )
    return styles[0]


def _dump(path: Path, lines: list[str]) -> ase.Atoms:
    from ase.data import chemical_symbols
    from ase.io.lammpsrun import read_lammps_dump_text

    starts = [row for row, line in enumerate(lines) if line.startswith("ITEM: TIMESTEP")]
    frame = [line for line in lines[starts[-1] :] if line.strip()]
    text = "\n".join([*frame, ""])
    count = re.search(r"^ITEM: NUMBER OF ATOMS\s+(\d+)", text, re.MULTILINE)
    title = next((row for row, line in enumerate(frame) if line.startswith("ITEM: ATOMS")), None)
    if title is None or count is None or len(frame) - title - 1 < int(count[1]):
        raise InputError(f"the last frame of {path} is cut short", "remove that frame")
    columns = frame[title].split()[2:]

    def column(name: str) -> list[str]:
        index = columns.index(name)
        return [line.split()[index] for line in frame[title + 1 : title + 1 + int(count[1])]]

    if "element" not in columns:
        if "mass" not in columns:
            raise types_error(path)
        masses = column("mass")
        numbers = {mass: _element(path, float(mass), "") for mass in sorted(set(masses))}
        added = ["element", *(chemical_symbols[numbers[mass]] for mass in masses)]
        for row, word in enumerate(added, title):  # ASE would go by the nearest mass.
            frame[row] += f" {word}"
        text = "\n".join([*frame, ""])
    elif "type" in columns and set(column("element")) == {"C"} and len(set(column("type"))) > 1:
        checks.warn(
            f"all the atom types of {path} are C, which LAMMPS also writes if it is told no "
            "elements ('dump_modify ID element Si O')"
        )
    atoms: ase.Atoms = read_lammps_dump_text(io.StringIO(text), index=-1)
    if not {"x", "xu"} & set(columns):  # ASE leaves the box's corner out of scaled positions.
        atoms.positions += atoms.get_celldisp().ravel()
    if len(starts) > 1:
        checks.warn(f"{path} has several frames, of which the last was taken")
    return atoms


def _element(path: Path, mass: float, comment: str) -> int:
    """The atomic number for a mass: that of the comment if it fits, and else the nearest."""
    from ase.data import atomic_masses, atomic_numbers, chemical_symbols

    errors = np.abs(atomic_masses - mass)
    named = atomic_numbers.get(elements.stated(comment) or "")
    if named and errors[named] < _ROUNDED_MASS:
        return int(named)
    # Half a unit of the last digit. Zeros at the end may be a format's, and do not count.
    rounding = 0.5 * 0.1 ** len(f"{mass:f}".partition(".")[2].rstrip("0"))
    handicaps = np.zeros_like(errors)
    handicaps[_UNSTABLE] = rounding
    nearest = int((errors + handicaps).argmin())
    if nearest == 0:  # ASE's dummy atom has the mass 1.
        raise InputError(
            f"{path} has the mass {mass:g}, a placeholder that tells no element",
            "give LAMMPS the elements' true masses",
        )
    reach = max(rounding, 3 * errors[nearest] if errors[nearest] > _SAME_MASS else 0)
    unclear = np.sum(errors[handicaps <= handicaps[nearest]] < reach) > 1
    if unclear or named or re.fullmatch(r"CH\d?", comment):
        checks.warn(
            f"the mass {mass:g} in {path} was taken for {chemical_symbols[nearest]}; if it is "
            "not, give more digits or name the element ('59 # Ni' in Masses)"
        )
    return nearest
