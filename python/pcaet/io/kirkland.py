"""The XYZ files of Kirkland's computem and of Prismatic.

A comment and the cell's three sides come first. Rows of ``Z x y z occupancy rms`` follow, up to -1.
"""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..runtime import checks
from ..runtime.checks import InputError
from .cells import number
from .text import plain

if TYPE_CHECKING:
    import ase


def _numbers(line: str) -> list[float]:
    """The numbers with which a line starts."""
    values = []
    for word in plain(line).split():
        if (value := number(word)) is None:
            break
        values.append(value)
    return values


def _body(lines: list[str]) -> list[int]:
    """The lines below the comment, which may be empty."""
    return [row for row in range(1, len(lines)) if lines[row].strip()]


def is_format(lines: list[str]) -> bool:
    """Whether a cell and a row of numbers follow the first line, and that is no count of atoms."""
    start = [_numbers(lines[row]) for row in _body(lines[:10])[:2]]
    if len(start) < 2 or len(start[0]) != 3 or len(start[1]) < 4:
        return False
    return not lines[0].strip().isdecimal() or _numbers(lines[_body(lines)[-1]])[:1] == [-1]


def is_marked(lines: list[str]) -> bool:
    """Whether the first lines show the format under any name: the first row is whole, too."""
    if not is_format(lines):
        return False
    row = _numbers(lines[_body(lines)[1]])
    return len(row) == 6 and row[0] % 1 == 0 and row[0] > 0 and 0 < row[4] <= 1


def read(path: Path, lines: list[str]) -> ase.Atoms:
    """The atoms, with the arrays that ASE's reader of this format gives them."""
    from ase import Atoms
    from ase.data import chemical_symbols

    cell, *body = _body(lines)
    rows = []
    for row in body:
        values = _numbers(lines[row])
        if values[:1] == [-1]:
            if any(len(_numbers(line)) > 3 for line in lines[row + 1 :]):
                checks.warn(f"the rows of {path} below its -1 were left out")
            break
        known = len(values) >= 4 and values[0] in range(1, len(chemical_symbols))
        if not known or max(map(abs, values)) > 1e100:
            raise InputError(
                f"line {row + 1} of {path} is {lines[row][:60]!r}",
                "in Kirkland's format (computem, Prismatic) it should be 'Z x y z occupancy rms'",
            )
        rows.append([*values, *[1.0, 0.0][len(values) - 4 :]][:6])
    else:
        checks.warn(f"{path} lacks the -1 that ends Kirkland's format")
    table = np.array(rows).reshape(-1, 6)
    atoms = Atoms(table[:, 0].astype(int), table[:, 1:4], cell=_numbers(lines[cell]))
    atoms.set_array("occupancies", table[:, 4])
    atoms.set_array("debye_waller_factors", 8 * math.pi**2 * table[:, 5] ** 2)
    return atoms
