"""Plain, extended and Kirkland's XYZ. ASE takes any columns for the right ones, so check them."""

import io
import itertools
import json
import numbers
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.io.extxyz import key_val_str_to_dict, read_xyz, write_xyz
from ase.io.formats import open_with_compression

from ...runtime import checks
from ...runtime.arrays import Values
from ...runtime.checks import InputError
from ..origin import MARK
from . import elements, lammps

#: The start of Kirkland's format: a comment, the cell's sides, and a row of six numbers.
KIRKLAND = re.compile(r".*\n\s*([\d.]\S*[ \t]+){2}[\d.].*\n\s*\d+([ \t]+[-+.\d]\S*){5}")
_DIGIT = re.compile(r"\d")
_NAME = re.compile(r"[A-Za-z_][\w.+-]*", re.ASCII)
# Names to which the format gives a meaning of its own.
_RESERVED_KEYS = ("Lattice", "Properties", "pbc", "stress", "virial")
_RESERVED_COLUMNS = ("species", "symbols", "pos", "Z")
# Numbers up to this are more often atom types than the lightest elements.
_MOST_TYPES = 4
# ASE knows these keys and columns in one spelling only. Quoted text is matched to pass it over.
_KEYS = re.compile(
    r"""(?ai)"(?:\\.|[^"\\])*"|(?<!\S)(properties|lattice(?=\s*=\s*["'[{]))\s*=\s*"""
)
_COLUMNS = {
    "pos:R:3": "(pos|positions?|coords?|coordinates):R:3",
    "species:S:1": "(species|elements?|symbols?):S:1",
    "Z:I:1": "(Z|numbers):I:1",
}
# What in a comment speaks against x, y and z in Å. Other units show in the distances.
_OTHER_MEANING = re.compile(
    r"(?i)(?<![\d.])(?<!\d[ -])\b(bohrs?|fractional|atomic[ _]units?|(?<=tions in )a\.u"
    r"|(?<=nates in )a\.u|x\s+z\s+y|[yz]\s+[xyz]\s+[xyz])\b"
)
# The titles of the columns, as clTEM writes them.
_OCCUPIED = re.compile(r"(?i)\bx\W+y\W+z\W+occ")

#: Lines by their numbers.
Rows = dict[int, str]


def read(path: Path, lines: list[str]) -> Atoms:
    """The last frame of a plain or extended XYZ file."""
    comment, rows = _last_frame(path, lines)
    comment = _KEYS.sub(lambda key: f"{key[1].title()}=" if key[1] else key[0], comment)
    declared = re.search(r"""(?<!\S)Properties=["']?([^\s"']*)["']?""", comment)
    if declared:
        columns = _columns(path, declared[1], rows)
        # It comes first, or else a stray quote before it would hide it from ASE.
        atoms = _extended(path, f"Properties={columns} {comment.replace(declared[0], '')}", rows)
        if "species:S:1" not in columns and {1, 2} <= set(atoms.numbers):
            raise lammps.types_error(path)
        comment = " ".join(str(value) for key, value in atoms.info.items() if "unit" in key.lower())
    elif "Lattice=" in comment or not rows:
        atoms = _extended(path, comment, rows)
    else:
        atoms = _plain(path, comment, rows)
    if mention := _OTHER_MEANING.search(comment):
        raise InputError(
            f"the comment of {path} mentions {mention[0]}",
            "give x y z in Å, and remove those words",
        )
    return atoms


def read_kirkland(path: Path, lines: list[str]) -> Atoms:
    """The format of computem and Prismatic. ASE's reader drops the last row, whatever it is."""
    (_, cell), *body, (_, end) = _with_numbers(enumerate(lines[1:], 2))
    if end.split()[0] != "-1":
        raise InputError(f"{path} does not end in -1, as Kirkland's format does", "end it so")
    table = _table(path, dict(body), "u1,3f8,f8,f8", "Kirkland's 'Z x y z occupancy rms'")
    atoms = Atoms(table["f0"], table["f1"], cell=np.array(cell.split()[:3], float))
    atoms.set_array("occupancies", table["f2"])
    atoms.set_array("debye_waller_factors", 8 * np.pi**2 * table["f3"] ** 2)
    return atoms


def _with_numbers(lines: Iterator[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Without the empty lines, and the remarks that hold no digit."""
    return (line for line in lines if _DIGIT.search(line[1]))


def _last_frame(path: Path, lines: list[str]) -> tuple[str, Rows]:
    """Its comment and its rows, once every line is accounted for. ASE stops at an empty line."""
    numbered = enumerate(lines, 1)
    filled = _with_numbers(numbered)
    frames = 0
    for n, line in filled:
        if not (count := line.strip(" \t,;")).isdecimal():
            raise InputError(
                f"line {n} of {path} should be a number of atoms, not {count[:40]!r}",
                "correct the count above it, or remove it" if frames else "start the file with it",
            )
        _, comment = next(numbered, (n, ""))
        rows = dict(itertools.islice(filled, int(count)))
        if len(rows) < int(count):
            raise InputError(
                f"{path} declares {count} atoms but holds {len(rows)}",
                "it is truncated, has a wrong count, or lacks the comment line below the count",
            )
        frames += 1
    if not frames:
        raise InputError(f"{path} holds no numbers", "start it with the number of atoms")
    if frames > 1:
        checks.warn(f"{path} has {frames} frames, of which the last was taken")
    return comment.strip(), rows


def _table(path: Path, rows: Rows, types: str, form: str) -> Values:
    """The first columns, which have these `types`, as the fields f0, f1 and so on."""
    columns = range(types.count(",") + 3)  # One field is the position.
    line = 0
    try:
        lines = (rows[line := n] for n in rows)
        return np.loadtxt(lines, types, comments=None, usecols=columns, ndmin=1)
    except ValueError:
        cure = f"it should be {form}, with blanks and decimal points"
        raise InputError(f"line {line} of {path} is {rows[line][:60]!r}", cure) from None


def _plain(path: Path, comment: str, rows: Rows) -> Atoms:
    """Rows of ``element x y z``. The elements are symbols or labels, or else atomic numbers."""
    occupied = _OCCUPIED.search(comment)
    if "occ" in comment.lower().split() and not occupied:
        raise InputError(
            f"the comment of {path} mentions occ, but not as the column after x y z",
            "title the columns 'A x y z occ', or remove that word",
        )
    form = "an element, x y z and occ" if occupied else "an element and x y z, as in 'Si 0.5 1 2'"
    table = _table(path, rows, "U20,3f8,f8" if occupied else "U20,3f8", form)
    labels, kinds = np.unique(table["f0"], return_inverse=True)
    found: list[Any] = [int(n) if n.isdecimal() else elements.stated(n) for n in labels]
    if None in found:
        raise elements.unknown(path, str(labels[found.index(None)]))
    counted = all(map(str.isdecimal, labels))
    if counted and (max(found) <= max(len(found), _MOST_TYPES) or "timestep" in comment.lower()):
        raise lammps.types_error(path)
    places = elements.PLACES & {label[:2] for label in labels}
    if places and {"H", "C", "N"} & set(found):
        raise InputError(
            f"{min(places)} in {path} may be an element, or a place in a molecule",
            "use symbols such as Ca and C",
        )
    x = table["f1"][:, 0]
    if len(rows[min(rows)].split()) > 4 + bool(occupied) and x.min() > 0 and not (x % 1).any():
        raise InputError(
            f"column 2 of {path} may hold types or numbers", "give only an element and x y z"
        )
    info = {"comment": comment} if comment else {}
    atoms = Atoms(Atoms(found).numbers[kinds], table["f1"], info=info)
    if occupied:
        atoms.set_array("occupancy", table["f2"])
    return atoms


def _columns(path: Path, declared: str, rows: Rows) -> str:
    """The declaration of the columns as ASE needs it. Without ``pos``, ASE puts all atoms at 0."""
    columns = []
    for name, form in re.findall(r"([^:]+)(:[^:]*:[^:]*)", declared):
        known = (key for key, like in _COLUMNS.items() if re.fullmatch(like, name + form, re.I))
        columns.append(next(known, name + form.upper()))
    if "pos:R:3" not in columns:
        raise InputError(
            f"the extended XYZ file {path} has no positions among its columns ({declared[:80]})",
            "name them pos:R:3 in its Properties",
        )
    if "species:S:1" in columns:  # ASE would let atomic numbers overrule the symbols.
        columns = ["Z_column:I:1" if column == "Z:I:1" else column for column in columns]
    elif rows and "Z:I:1" not in columns:
        raise InputError(
            f"the extended XYZ file {path} has no elements among its columns ({declared[:80]})",
            "give symbols as species:S:1, and not numbered types as in LAMMPS",
        )
    count = sum(int(column.split(":")[2]) for column in columns)
    for n, row in rows.items():
        if len(row.split()) != count:
            raise InputError(
                f"line {n} of {path} does not have the {count} columns in its Properties",
                "check that the file is complete, and that its Properties name every column",
            )
    return ":".join(columns)


def _extended(path: Path, comment: str, rows: Rows) -> Atoms:
    try:
        atoms: Atoms = next(
            read_xyz(io.StringIO("\n".join([str(len(rows)), comment, *rows.values(), ""])))
        )
    except KeyError as error:
        label = str(error.args[0])
        numbered = re.fullmatch(r"(Type_?)?\d+", label)
        raise lammps.types_error(path) if numbered else elements.unknown(path, label) from None
    if np.shape(atoms.info.get("Origin", 0)) == (3,):
        atoms.set_celldisp(atoms.info.pop("Origin"))
    return atoms


def write(path: Path, atoms: Atoms) -> None:
    """Write one frame, with every per-atom array and the scalars of ``atoms.info``."""
    frame = Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
    for name, values in atoms.arrays.items():
        if name not in frame.arrays:
            _check_name("atoms.arrays", name, _RESERVED_COLUMNS)
            frame.arrays[name] = _column(name, values)
    for key, value in atoms.info.items():
        if isinstance(value, str | numbers.Real | np.bool_) or key == "missed":
            _check_name("atoms.info", key, _RESERVED_KEYS)
            frame.info[key] = _header_text(value) if isinstance(value, str) else value
    if (origin := np.ravel(atoms.info.get("Origin", atoms.get_celldisp()))).any():
        frame.info["Origin"] = origin  # OVITO's name, which ASE leaves in the info
    if MARK.get():
        frame.info["pcaet_origin"] = MARK.get()
    with open_with_compression(str(path), "w") as file:
        write_xyz(file, frame)  # ase.io.write would look for MPI, and warn of it


def _check_name(owner: str, name: Any, reserved: tuple[str, ...]) -> None:
    if not isinstance(name, str) or not _NAME.fullmatch(name) or name in reserved:
        raise InputError(
            f"extended XYZ cannot hold the name {name!r} in {owner}",
            "rename it, using letters, digits and _",
        )


def _column(name: str, values: Values) -> Values:
    if values.ndim > 2 or values.dtype.kind not in "biufSUO":
        raise InputError(
            f"atoms.arrays[{name!r}] ({values.dtype}, shape {values.shape}) cannot be a column",
            "give real numbers or words, as [atom] or [atom, component]",
        )
    if values.dtype.kind in "SUO":  # A blank in a field, or an empty field, would shift the row.
        words = ["_".join(text.split()) or "_" for text in values.astype(str).flat]
        return np.array(words, str).reshape(values.shape)
    return values.astype(np.int64) if values.dtype.kind == "u" else values


def _header_text(text: str) -> str:
    """`text` in a form that ASE reads back unchanged, and not as a number, a flag or more keys."""
    if re.fullmatch(r"[A-Za-z0-9./][\w ./,:+-]*", text, re.ASCII) and isinstance(
        key_val_str_to_dict(f'key="{text}"')["key"], str
    ):
        return text
    # ASE's writer escapes quotes but not backslashes.
    return "_JSON " + json.dumps(text).replace("\\", "\\\\")
