"""PDB files on their way to ASE, which knows neither alternate locations nor the end of a model."""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import TYPE_CHECKING

from ..runtime import checks
from ..runtime.checks import InputError
from . import elements
from .cells import number
from .text import plain, read_lines

if TYPE_CHECKING:
    import ase

#: The archive numbers an entry's assemblies .pdb1, .pdb2 and so on.
SUFFIX = r"\.(pdb\d*|ent)"
# A record behind blanks, quotes or a terminal's colour codes is found too, so as to be refused.
_RECORD = re.compile(r'(?:[\s"]|\x1b\[[\d;]*[MK])*(ATOM\b|ATOM\d|HETATM|MODEL\b|END(MDL)?\b)')
# The first operator of an assembly is the identity.
_SECOND_OPERATOR = re.compile(r"REMARK 350 +BIOMT1 +2\b", re.IGNORECASE)
# In these residues an atom's name starts with its element, which has one letter.
_ORGANIC = re.compile(
    "ALA|ARG|AS[NP]|CYS|GL[NUY]|HI[SDEP]|ILE|LEU|LYS|MET|PHE|PRO|SER|THR|TRP|TYR|VAL|D?[ACGTU]"
    "|HOH|WAT|SOL|TIP3?"
)


def read(path: Path) -> ase.Atoms:
    """The last model, with each atom in the first of its locations."""
    from ase.io.proteindatabank import read_proteindatabank

    lines = [plain(line) for line in read_lines(path)]
    models = _models(lines)
    if not models:
        raise InputError(f"{path} has no ATOM records", "check that it is the right file")
    remarks = [f"has {len(models)} models, of which the last was taken"] * (len(models) > 1)
    records = []
    locations: dict[str, str] = {}
    guessed = 0
    for row in models[-1]:
        line = lines[row].ljust(80)
        place = f"line {row + 1} of {path}"
        _check_position(place, line)
        if line[16] == " " or locations.setdefault(line[21:27], line[16]) == line[16]:
            stated = _stated(line)
            guessed += not stated
            label = stated or _named(line)
            if (element := elements.stated(label)) is None:
                raise elements.unknown(place, label, "put its symbol in columns 77-78")
            # Past 9,999 residues, programs fill their column with letters or stars.
            residue = line[22:26] if re.fullmatch(r" *-?[0-9]+ *", line[22:26]) else "   0"
            numbers = line[30:66].replace(",", ".")
            records.append(f"ATOM  {line[6:22]}{residue}{line[26:30]}{numbers}{element:>12}")
    if left := len(models[-1]) - len(records):
        remarks.append(f"has {left} atoms in alternate locations, which were left out")
    if guessed:
        remarks.append(
            f"has no element in columns 77-78 for {guessed} atoms; their names were used"
        )
    cells = [line for line in lines[: models[-1][0]] if line[:6].upper() == "CRYST1"][-1:]
    cells = [line for line in cells if number(line[6:15]) not in (0, 1)]  # 1 Å stands for no cell.
    if cells and "".join(cells[0][55:66].upper().split()) not in ("", "P1"):
        remarks.append("holds one asymmetric unit; its copies by symmetry were not made")
    elif any(map(_SECOND_OPERATOR.match, lines)):
        remarks.append("lists an assembly (BIOMT); its copies were not made")
    text = "\n".join([*(line.upper().replace(",", ".") for line in cells), *records, ""])
    atoms: ase.Atoms = read_proteindatabank(io.StringIO(text))
    for remark in remarks:
        checks.warn(f"{path} {remark}")
    return atoms


def _models(lines: list[str]) -> list[list[int]]:
    """For each model that has any, the lines of its atoms."""
    models: list[list[int]] = [[]]
    for row, line in enumerate(lines):
        record = _RECORD.match(line.upper())
        if record and record[1].startswith(("ATOM", "HETATM")):
            models[-1].append(row)
        elif record and models[-1]:
            models.append([])
    return [model for model in models if model]


def _check_position(place: str, line: str) -> None:
    """The fields are not parted by blanks, so a shifted line would give other numbers."""
    fields = [line[start : start + 8] for start in (30, 38, 46)]
    points = {field.replace(",", ".").find(".") for field in fields}
    shifted = len(points) > 1 or not line[0].isalpha() or line[53] == " "
    if shifted or None in map(number, fields):
        raise InputError(
            f"{place} does not have x, y and z in columns 31 to 54, as PDB files must",
            "save it again with its blanks as they were, or as XYZ",
        )


def _stated(line: str) -> str:
    """The symbol in columns 77-78, or one that a program has put a column beside them."""
    beside = re.match(r" ([A-Za-z]{2})  |   ([A-Za-z]{2})", line[74:79])
    symbol = beside[1] or beside[2] if beside else line[76:78].strip()
    return symbol if symbol.isalpha() else ""


def _named(line: str) -> str:
    """The element in an atom's name. One of two letters starts in column 13: " CA " is carbon."""
    from ase.data import atomic_numbers

    name = line[12:16]
    residue = line[17:21].strip().upper()
    letters = re.sub(r"^[\s\d]*([A-Za-z]*).*", r"\1", name)
    if letters.upper() == residue and (ion := elements.by_custom(letters)):
        return ion
    if letters[:2].capitalize() not in atomic_numbers or _ORGANIC.fullmatch(residue):
        return letters[:1]
    hydrogen = name[0] in "Hh" and name[3] != " "  # A name of four characters starts there too.
    inorganic = letters[:1] not in "CHNOP" or letters.upper() == residue or letters.istitle()
    return letters[:2] if (name[0].isalpha() and not hydrogen) or inorganic else letters[:1]
