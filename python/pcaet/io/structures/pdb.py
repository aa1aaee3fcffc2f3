"""PDB files on their way to ASE, which knows neither alternate locations nor the end of a model."""

import io
import re
from pathlib import Path

from ase import Atoms
from ase.io.proteindatabank import read_proteindatabank

from ...runtime import checks
from ...runtime.checks import InputError
from . import elements

# A record behind blanks, quotes or a terminal's colour codes is found too, so as to be refused.
# The first group is an atom's; any other record ends a model.
_RECORD = re.compile(
    r'(?i)(?:[\s"]|\x1b\[[\d;]*[MK])*(?:(ATOM\b|ATOM\d|HETATM)|MODEL\b|END(MDL)?\b)'
)
# In these residues an atom's name starts with its element, which has one letter.
_ORGANIC = re.compile(
    "ALA|ARG|AS[NP]|CYS|GL[NUY]|HI[SDEP]|ILE|LEU|LYS|MET|PHE|PRO|SER|THR|TRP|TYR|VAL|D?[ACGTU]"
    "|HOH|WAT|SOL|TIP3?"
)
# Symbols that also name a place in haem, ATP and other ligands.
_LIGAND = ("NA", "NB", "PA", "PB", "CM")


def read(path: Path, lines: list[str]) -> Atoms:
    """The last model, with each atom in the first of its locations."""
    lines = [line.replace(",", ".") for line in lines]
    *earlier, model = _models(path, lines)
    if earlier:
        checks.warn(f"{path} has {len(earlier) + 1} models, of which the last was taken")
    locations: dict[str, str] = {}  # The first of each residue.
    kept = [a for a in model if a[16] == " " or locations.setdefault(a[21:27], a[16]) == a[16]]
    if left := len(model) - len(kept):
        checks.warn(f"{path} has {left} atoms in alternate locations, which were left out")
    # A side of 1 Å stands for no cell.
    cells = [c.upper() for c in lines if c[:6].upper() == "CRYST1" and float(c[6:15]) > 1][-1:]
    crystal = cells and "".join(cells[0][55:66].split()) not in ("", "P1")
    # The first operator of an assembly is the identity.
    if crystal or re.search(r"REMARK 350 +BIOMT1 +2\b", "\n".join(lines)):
        checks.warn(
            f"{path} holds one asymmetric unit or a part of an assembly, and was not copied"
        )
    text = "\n".join([*cells, *(_record(path, line) for line in kept), ""])
    atoms: Atoms = read_proteindatabank(io.StringIO(text))
    return atoms


def _models(path: Path, lines: list[str]) -> list[list[str]]:
    """The atoms' lines in each model that has any."""
    models: list[list[str]] = [[]]
    for n, line in enumerate(lines, 1):
        record = _RECORD.match(line)
        if record and record[1]:
            # The fields are not parted by blanks, so a shifted line would give other numbers.
            points = {line[start : start + 8].find(".") for start in (30, 38, 46)}
            if len(points) > 1 or -1 in points or record.start(1) or not line[53:54].isdigit():
                raise InputError(
                    f"line {n} of {path} does not have x, y and z in columns 31 to 54",
                    "save it with its blanks as they were, or as XYZ",
                )
            models[-1].append(line)
        elif record:
            models.append([])
    if not any(models):
        raise InputError(f"{path} has no ATOM records", "check that it is the right file")
    return [model for model in models if model]


def _stated(line: str) -> str:
    """The symbol in columns 77-78, or one that a program has put a column beside them."""
    beside = re.match(r" ([A-Za-z]{2})  |   ([A-Za-z]{2})", line[74:79].ljust(5))
    symbol = beside[1] or beside[2] if beside else line[76:78].strip()
    return symbol if symbol.isalpha() else ""


def _record(path: Path, line: str) -> str:
    """An atom's line with its element in its place."""
    name, group = line[12:16].strip(" 0123456789"), line[17:21].strip()
    if _ORGANIC.fullmatch(group):
        name = name[:1]
    # An ion is a residue of its own name.
    symbol = _stated(line) or (name == group and name)
    element = elements.stated(symbol) if symbol else name not in _LIGAND and elements.named(name)
    if not element:
        raise elements.unknown(path, symbol or name, "put its symbol in columns 77-78")
    # Past 9,999 residues, programs fill their column with letters or stars.
    residue = line[22:26] if re.fullmatch(r" *-?[0-9]+ *", line[22:26]) else "   0"
    # The one location that is kept stands for the whole atom.
    occupancy = line[54:60] if line[16] == " " else "1.00"
    return f"ATOM  {line[6:22]}{residue}{line[26:54]}{occupancy:>6}{line[60:66]:6}{element:>12}"
