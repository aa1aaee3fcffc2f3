"""A line of text as cells: what parts them, and the number and the unit in each."""

from __future__ import annotations

import csv
import itertools
import re

import numpy as np
from numpy.typing import NDArray

from .metadata import angstroms
from .text import number as number
from .titles import degrees

_QUANTITY = re.compile(r"([-+.,\deE]*[\d.]) ?([^\W\d_]+)")
# The error behind a value is no second value.
_ERROR = re.compile(r"(?<=[\w°.])( ?)(±|\+/-)\1\d[\d.,]*")
_REMARKED = re.compile(r"[-+]?[\d.]+([eE][-+]?\d+)?, ?[^\d\s]")
_WHOLE_PAIR = re.compile(r"([-+]?\d+),(\d+)", re.ASCII)
# A blank and the bracket that holds a unit belong to a column's name.
_WORD = re.compile(r"\S+(?:\s+[(\[]\S*[)\]])?")


def is_unit(word: str) -> bool:
    """Whether a word is a unit of length or of angle."""
    return bool(angstroms(word) or degrees(word))


def quantity(cell: str) -> tuple[float | None, str]:
    """The number in a cell, and the unit that follows it."""
    if (value := number(cell)) is not None:
        return value, ""
    match = _QUANTITY.fullmatch(cell.strip("\"'"))
    return (number(match[1]), match[2]) if match and is_unit(match[2]) else (None, "")


def split(line: str, delimiter: str | None) -> list[str]:
    """The cells of a line, each number with its unit."""
    cells: list[str] = []
    if delimiter is None:
        line = _ERROR.sub("", line)
        for word in _WORD.findall(line.strip("[] ") if line.startswith("[") else line):
            if cells and is_unit(word) and number(cells[-1]) is not None:
                cells[-1] += word
            else:
                cells.append(word)
        return cells
    line = line.strip("[]") if line.startswith("[") and line.count("[") == 1 else line
    row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    cells = [_ERROR.sub("", cell).strip() for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def delimiter_of(lines: list[str]) -> str | None:
    """What parts the cells, None being blanks. A comma may instead be the decimal sign."""
    body = [line for line in lines if re.search(r"\d", line)]
    body = [line for line in body if not re.search(r"[^\W\d_eE]", line)] or body
    body = [line.strip() for line in body]
    for mark in ";|":
        if 2 * sum(mark in line for line in body) > len(body):
            return mark
    if 2 * sum("\t" in line for line in body) > len(body):
        parted = (cell.split() for line in body for cell in line.split("\t"))
        return None if any(len(w) > 1 and number(w[0]) and number(w[1]) for w in parted) else "\t"
    if not any("," in line for line in body):
        return "," if _has_sparse_remarks(lines, body) else None
    if all(pairs := [_WHOLE_PAIR.fullmatch(line) for line in body]):
        titles = [line for line in lines if not _WHOLE_PAIR.fullmatch(line)]
        return "," if _two_columns([pair for pair in pairs if pair], titles) else None
    title = next((line for line in reversed(lines) if line.strip() not in body), "")
    if _titles_two(title) and not any(re.search(r"\d\s+[-+]?\d", line) for line in body):
        return ","
    cells = [word for line in body for word in line.split() if "," in word]
    decimal = all(quantity(cell)[0] is not None and not cell.endswith(",") for cell in cells)
    return None if decimal else ","


def _has_sparse_remarks(lines: list[str], body: list[str]) -> bool:
    """Whether one column of numbers has a titled column of words beside it, empty in some rows."""
    remarked = {line for line in lines if _REMARKED.match(line)}
    titles = [line for line in lines if "," in line and line not in remarked]
    # Without a blank behind its comma, a remark may be a mistyped decimal.
    titled = any(map(_titles_two, titles)) or all(re.match(r"[^,]*, ", line) for line in remarked)
    return bool(remarked and titles) and titled and all(len(line.split()) == 1 for line in body)


def _titles_two(line: str) -> bool:
    """Whether a comma parts two titles, and not a title from its unit, as in "defocus, nm"."""
    first, _, second = line.partition(",")
    if not (first and second) or "," in second or first.count("(") > first.count(")"):
        return False
    if second[0].isspace():
        return re.match(r"\s+(de)?(tilt|angle|fo[ck]us)", second, re.IGNORECASE) is not None
    return not is_unit(second)


def _two_columns(pairs: list[re.Match[str]], titles: list[str]) -> bool:
    """Whether lines such as ``3,12`` hold two whole numbers and not one with a decimal comma."""
    if any(len(pair[2]) > 1 and pair[2].startswith("0") for pair in pairs):
        return False
    if titles and _titles_two(titles[-1]):
        return True
    left, right = np.array([[float(pair[1]), float(pair[2])] for pair in pairs]).T
    steps = {np.sign(b - a) for a, b in itertools.pairwise(right)}
    return len(pairs) > 2 and (
        is_row_number(right) or (is_row_number(left) and steps in ({1}, {-1}))
    )


def is_row_number(column: NDArray[np.float64]) -> bool:
    """Whether a column counts its rows, from 0 or 1."""
    start = column[0] if len(column) > 1 else None
    return start in (0, 1) and bool((column == start + np.arange(len(column))).all())
