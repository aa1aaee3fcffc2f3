"""XYZ text on its way to and from ASE, which is strict about encodings and lax about content."""

from __future__ import annotations

import bisect
import io
import json
import numbers
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from ..runtime import checks
from ..runtime.checks import InputError
from . import elements, kirkland, lammps
from .text import plain, read_lines

if TYPE_CHECKING:
    import ase

_NAME = re.compile(r"[A-Za-z_][\w.+-]*", re.ASCII)
# Names to which the format gives a meaning of its own.
_RESERVED_KEYS = ("Lattice", "Properties", "pbc", "stress", "virial")
_RESERVED_COLUMNS = ("species", "symbols", "pos", "Z")
# Up to this many declared columns are left to ASE, as a file of no atoms has no row to check.
_MOST_COLUMNS = 10_000
# Numbers up to this are more often atom types than the lightest elements.
_MOST_TYPES = 4
# ASE knows these keys in one spelling only. Quoted text is matched so as to be passed over.
_SPELLINGS = {"properties": "Properties", "lattice": "Lattice", "pbc": "pbc"}
_KEYS = re.compile(
    r'"(?:\\.|[^"\\])*"|(?<!\S)(properties|pbc|lattice(?=\s*=\s*["\'\[{]))\s*=\s*',
    re.IGNORECASE | re.ASCII,
)
_PROPERTIES = re.compile(r"""(?<!\S)Properties=["']?([^\s"']*)["']?""")
_NEEDED_COLUMNS = {
    "pos": ("R:3", "pos|positions?|coords?|coordinates|xyz"),
    "species": ("S:1", "species|elements?|symbols?"),
    "Z": ("I:1", "z|numbers|atomic_?numbers?"),
}
_OTHER_UNIT = re.compile(
    r"(?<![\d.])(?<!\d[ -])\b(bohrs?|nm|(nano|pico)met(er|re)s?|fractional|atomic[ _]units?"
    r"|(?<=in )pm|(?<=tions in )a\.u|(?<=nates in )a\.u)\b",
    re.IGNORECASE,
)

#: A frame's rows, by their lines' numbers from 0.
Rows = dict[int, str]


def read(path: Path) -> ase.Atoms:
    """The last frame of a plain or extended XYZ file, or the atoms of Kirkland's."""
    from ase.io.extxyz import read_xyz

    lines = read_lines(path)
    if kirkland.is_format(lines):
        return kirkland.read(path, lines)
    comment, rows, vectors, frames = _last_frame(path, lines)
    comment = _KEYS.sub(lambda key: _SPELLINGS[key[1].lower()] + "=" if key[1] else key[0], comment)
    options: dict[str, Any] = {}
    if declared := _PROPERTIES.search(comment):
        columns = _columns(path, declared[1], rows)
        # It comes first, or else a stray quote before it would hide it from ASE.
        comment = f"Properties={columns} {comment[: declared.start()]}{comment[declared.end() :]}"
        body = list(rows.values())
    else:
        body = _plain_rows(path, comment, rows) + vectors
        _check_titles(path, comment)
        if "Lattice=" not in comment:  # Free text, which ASE would take for keys and values.
            options["properties_parser"] = lambda line: {"comment": line}
    text = io.StringIO("\n".join([str(len(rows)), comment, *body, ""]))
    try:
        atoms: ase.Atoms = next(read_xyz(text, **options))
    except KeyError as error:
        if re.fullmatch(r"'(Type_?)?\d+'", str(error)):
            raise lammps.types_error(path) from None
        raise elements.unknown(str(path), str(error).strip("'")) from None
    if declared and "species:S:1" not in columns and {1, 2} <= set(atoms.numbers.tolist()):
        raise lammps.types_error(path)
    if frames > 1:
        checks.warn(f"{path} has {frames} frames, of which the last was taken")
    stated = [str(value) for key, value in atoms.info.items() if "unit" in key.lower()]
    if unit := _OTHER_UNIT.search(" ".join(stated) if declared else comment):
        checks.warn(f"{path} mentions {unit[0]}, but its positions were taken as Å")
    return atoms


def _check_titles(path: Path, comment: str) -> None:
    """clTEM titles the columns in the comment, as in "A x y z occ u"."""
    words = comment.lower().split()
    axes = [word for word in words if word in ("x", "y", "z")]
    if sorted(axes) == ["x", "y", "z"] != axes:
        checks.warn(
            f"the comment of {path} says {' '.join(axes)}, but its columns were taken as x y z"
        )
    if "occ" in words:
        checks.warn(f"the column occ of {path} was left out, so atoms are whole")


def _columns(path: Path, declared: str, rows: Rows) -> str:
    """The declaration of the columns as ASE needs it. Without ``pos``, ASE puts all atoms at 0."""
    if not re.fullmatch(r"([^:]+:[RISL]:[0-9]{1,12}(:|$))+", declared, re.IGNORECASE):
        raise InputError(
            f"the Properties of {path} are {declared[:60]!r}",
            "give NAME:TYPE:COUNT for each column, as in species:S:1:pos:R:3",
        )
    fields = declared.rstrip(":").split(":")
    names = fields[::3]
    forms = [f"{kind.upper()}:{int(n)}" for kind, n in zip(fields[1::3], fields[2::3], strict=True)]
    count = sum(map(int, fields[2::3]))
    widths = {row: len(line.split()) for row, line in rows.items()}
    # ASE makes a name for each column that the header declares, however many that is.
    if count > max([_MOST_COLUMNS, *widths.values()]):
        raise InputError(f"{path} declares {count} columns, more than it has", "mend it")
    for row, width in widths.items():
        if width < count:
            raise InputError(
                f"line {row + 1} of {path} has {width} of the {count} columns in its Properties",
                "check that the file is complete, and that blanks part the columns",
            )
    if max(widths.values(), default=0) > count:
        checks.warn(f"{path} has more columns than its Properties name")
    found = set()
    for name, (form, pattern) in _NEEDED_COLUMNS.items():
        like = [i for i, n in enumerate(names) if re.fullmatch(pattern, n, re.IGNORECASE)]
        like = [i for i in like if forms[i] == form]
        like = [i for i in like if names[i] == name] or like
        if len(like) == 1:
            names[like[0]] = name
            found.add(name)
    if "species" in found:  # ASE would let a column of this name overrule the symbols.
        names = [f"{name}_column" if name in ("Z", "numbers") else name for name in names]
    listed = ", ".join(names)[:80]
    if "pos" not in found:
        raise InputError(
            f"the extended XYZ file {path} has no positions among its columns ({listed})",
            "name them pos:R:3 in its Properties",
        )
    if rows and not found & {"species", "Z"}:
        raise InputError(
            f"the extended XYZ file {path} has no elements among its columns ({listed})",
            "give symbols as species:S:1, and not numbered types as in LAMMPS",
        )
    return ":".join(f"{name}:{form}" for name, form in zip(names, forms, strict=True))


def _last_frame(path: Path, lines: list[str]) -> tuple[str, Rows, list[str], int]:
    """Its comment, rows and cell vectors, once every line is accounted for; and the frames."""
    filled = [row for row, line in enumerate(lines) if plain(line).strip(" \t,;")]
    at = 0
    frames = 0
    while at < len(filled) or not frames:
        start = filled[at] if filled else 0
        first = plain("".join(lines[start : start + 1])).strip(" \t,;")
        if not (first.isascii() and first.isdecimal() and len(first) < 19):
            raise InputError(
                f"line {start + 1} of {path} should be a number of atoms, not {first[:40]!r}",
                "correct the count above it" if frames else "start the file with it",
            )
        comment = "".join(lines[start + 1 : start + 2]).strip()
        at = bisect.bisect_right(filled, start + 1)
        rows = filled[at : at + int(first)]
        if len(rows) < int(first):
            raise InputError(
                f"{path} declares {first} atoms but holds {len(rows)}",
                "it is truncated, has a wrong count, or lacks the comment line below the count",
            )
        at += len(rows)
        vectors = []
        while at < len(filled) and lines[filled[at]].lstrip().startswith("VEC"):
            vectors.append(plain(lines[filled[at]]).strip())
            at += 1
        frames += 1
    return comment, {row: plain(lines[row]) for row in rows}, vectors, frames


def _plain_rows(path: Path, comment: str, rows: Rows) -> list[str]:
    """Rows of ``element x y z``, checked, with atomic numbers turned into symbols."""
    from ase.data import atomic_numbers, chemical_symbols

    checked = []
    numbered = set()
    labels = {}
    doubtful = bool(rows)
    for row, line in rows.items():
        place = f"line {row + 1} of {path}"
        try:
            element, x, y, z, *more = line.split()
            position = f"{float(x)} {float(y)} {float(z)}"
        except ValueError:
            raise InputError(
                f"{place} is {line[:60]!r}",
                "it should be an element and x y z, with blanks and decimal points: 'Si 0.5 1 2'",
            ) from None
        if re.fullmatch("[0-9]{1,3}", element) and int(element) < len(chemical_symbols):
            numbered.add(int(element))
            element = chemical_symbols[int(element)]
        if (symbol := elements.stated(element)) is None:
            raise elements.unknown(place, element)
        labels[element[:2]] = symbol
        whole = x.isdecimal() or float(x) == atomic_numbers[symbol]
        doubtful = doubtful and whole and bool(more) and "." in y and "." in more[0]
        checked.append(f"{symbol} {position}")
    if numbered:
        counted = min(numbered) <= 1 and max(numbered) - min(numbered) < len(numbered)
        if counted or "timestep" in comment.lower():
            raise lammps.types_error(path)
        if max(numbered) <= _MOST_TYPES:
            checks.warn(
                f"the numbers in {path} were taken as atomic numbers, not as LAMMPS's types"
            )
    places = sorted(labels.keys() & elements.PLACES)
    if places and {"H", "C", "N"} & set(labels.values()):
        checks.warn(
            f"{places[0]} in {path} was taken as {places[0].capitalize()}; if it names an atom of "
            f"{places[0][0]} in a molecule, replace the names by elements"
        )
    if doubtful:
        checks.warn(
            f"column 2 of {path} was taken as x, though it looks like a type or a number; if it "
            "is, remove it"
        )
    return checked


def write(path: Path, atoms: ase.Atoms) -> None:
    """Write one frame, with every per-atom array and the scalars of ``atoms.info``."""
    import ase
    from ase.io.extxyz import write_xyz

    frame = ase.Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
    for name, values in atoms.arrays.items():
        if name not in frame.arrays:
            _check_name("atoms.arrays", name, _RESERVED_COLUMNS)
            frame.arrays[name] = _column(name, values)
    for key, value in atoms.info.items():
        if isinstance(value, str | numbers.Real | np.bool_):
            _check_name("atoms.info", key, _RESERVED_KEYS)
            frame.info[key] = _header_text(value) if isinstance(value, str) else value
    with path.open("w", encoding="utf-8", newline="\n") as stream:
        write_xyz(stream, frame)  # Under MPI, `ase.io.write` would wait for every rank.


def _check_name(owner: str, name: Any, reserved: tuple[str, ...]) -> None:
    if not isinstance(name, str) or not _NAME.fullmatch(name) or name in reserved:
        raise InputError(
            f"extended XYZ cannot hold the name {name!r} in {owner}",
            "rename it, using letters, digits and _",
        )


def _column(name: str, values: NDArray[Any]) -> NDArray[Any]:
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
    from ase.io.extxyz import key_val_str_to_dict

    if re.fullmatch(r"[A-Za-z0-9./][\w ./,:+-]*", text, re.ASCII) and isinstance(
        key_val_str_to_dict(f'key="{text}"')["key"], str
    ):
        return text
    # ASE's writer escapes quotes but not backslashes.
    return "_JSON " + json.dumps(text).replace("\\", "\\\\")
