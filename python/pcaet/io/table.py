"""Tables in text files: titles, and rows of cells with one separator."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import mode

import numpy as np

from ..runtime.arrays import Floats
from ..runtime.checks import InputError
from .paths import parsing
from .quantities import angstroms, degrees
from .text import bad_line, number, read_lines

# A spreadsheet's error, such as #N/A or #DIV/0!, is no comment.
_COMMENT = re.compile(r"(?:^\"?|\s)#(?!N/A|[A-Z/0]+[!?]).*")
_QUOTED = re.compile(r'(?<![^\n,;|\t]) ?"(?:[^"]|"")*+"(?![^\n,;|\t])')
# A cell that is meant as a number, though it may be none.
_NUMERAL = re.compile(r"#|\W*(\d|(nan|inf|infinity|n/a)$)", re.IGNORECASE)
# Between blanks, a title runs on through "angle", a number, and a bracket.
_TITLE = re.compile(r"[^\s(\[]+(?: (?:angles?|\d+)\b)?(?: ?[(\[].*?[)\]])?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    """The cells of a file.

    Attributes
    ----------
    titles
        One for each column; all "" if there are none.
    rows
        The cells of each row, by the number of its line.
    numeric
        The columns that hold numbers.
    remarks
        The comments, and the lines above the titles.
    """

    path: Path
    titles: list[str]
    rows: dict[int, list[str]]
    numeric: list[int]
    remarks: list[str]

    def named(self, pattern: str) -> list[int]:
        """The columns that have a match among the lower-case words of their titles."""
        return [i for i, title in enumerate(self.titles) if re.search(pattern, words(title))]

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows.values()]

    def numbers(self, columns: Sequence[int]) -> Floats:
        """``[row, column]``. Only a gap in the columns that are wanted is a mistake."""
        cells = [(line, row[i]) for line, row in self.rows.items() for i in columns]
        # In 1,250 or 1.250 the mark may be for thousands, if another cell is like 950 or has the
        # other mark.
        others = " ".join(cell for _, cell in cells)
        hundreds = re.search(r"(?<![\d.,])\d{3}(?!\S)", others) or {*".,"} <= {*others}
        for line, cell in cells:
            if number(cell) is None:
                raise bad_line(self.path, line, f"has {cell[:40]!r} where a number belongs")
            if hundreds and re.fullmatch(r"[-+]?[1-9]\d?[.,]\d{3}", cell):
                raise bad_line(self.path, line, f"has {cell}, which may be in thousands")
        return np.reshape([number(cell) for _, cell in cells], (len(self.rows), -1)).astype(float)


def words(title: str) -> str:
    """The words in lower case with blanks between them, of ``TiltAngle`` and ``tilt_angle`` too."""
    parted = re.sub(r"(?<=[a-z]{2}|In)(?=[A-Z])", " ", title).casefold()
    return " ".join(re.findall(r"(?:[^\W\d_º]|\ufffd)+|\d+|[°º]", parted))


def read_table(path: Path) -> Table:
    """The table in a file. Comments and empty rows are skipped."""
    text = {n: line for n, line in _records(path) if line.strip('#,;|"=- \t')}
    lines = {n: bare for n, line in text.items() if (bare := _COMMENT.sub("", line))}
    # The later half of the lines, and any without letters, are rows and show the table's form.
    wordless = {n for n in lines if not re.search(r"[^\W\d]", lines[n])}
    body = sorted({*wordless, *[*lines][len(lines) // 2 :]})
    titles = [text[n] for n in text if body and n < body[0]]
    separator = _separator(path, [lines[n] for n in body], "".join(titles[-1:]))
    with parsing(path, "a table"):
        cells = {n: _split(line, separator) for n, line in lines.items()}
    forms = {n: {i for i, c in enumerate(cells[n]) if number(c) is not None} for n in cells}
    numeric = mode(frozenset(forms[n]) for n in body[::-1]) if body else None
    if not numeric:
        raise InputError(f"{path} holds no table of numbers", "give one number in each cell")
    first = next(n for n in cells if forms[n] >= numeric)
    width = mode(len(cells[n]) for n in body[::-1])
    # A row with a mistake in it is no title.
    for n in [n for n in cells if n < first][::-1]:
        if n not in wordless and (len(cells[n]) > width or not any(map(_NUMERAL.match, cells[n]))):
            break
        first = n

    *remarks, title = "", *(text[n].lstrip("#% ") for n in text if n < first)
    titles = (
        _split(title, separator) if separator else _TITLE.findall(title) if width > 1 else [title]
    )
    if len(titles) < width or (len(titles) > width and not separator):
        remarks, titles = [*remarks, title], [""] * width
    rows = {n: row for n, row in cells.items() if n >= first}
    for n, row in rows.items():
        if separator:  # Only a separator keeps a cell in its column when another is missing.
            row += [""] * (len(titles) - len(row))
        if len(row) != len(titles):
            raise bad_line(path, n, f"has {len(row)} cells, and the table {len(titles)}")
    remarks += [comment for n in text if n >= first for comment in _COMMENT.findall(text[n])]
    return Table(path, titles, rows, sorted(numeric), remarks)


def _records(path: Path) -> Iterator[tuple[int, str]]:
    """Each line and its number. Within a quoted cell, a line break or a # is ordinary text."""
    text = "\n".join(read_lines(path))
    text = _QUOTED.sub(lambda cell: re.sub(r"(?<=\s)#", "", cell[0]).replace("\n", "\0"), text)
    number = 1
    for line in text.split("\n"):
        yield number, line.replace("\0", " ").strip(" ")
        number += 1 + line.count("\0")


def _separator(path: Path, rows: list[str], title: str) -> str | None:
    """The cells' separator, or None for blanks. A comma may instead be the decimal sign."""
    for mark in ";|\t":
        if 2 * sum(mark in row for row in rows) > len(rows):
            return mark
    if any("," in word and number(word) is None for row in rows for word in row.split()):
        return ","
    # Lines such as 3,12 hold one number, unless a title or a count of the rows suggests two.
    if rows and all(re.fullmatch(r"[-+]?\d+,\d+\s*", row) for row in rows):
        second = title.partition(",")[2]
        titled = second and not (angstroms(second) or degrees(second))
        if titled and not second[0].isspace():
            return ","
        if titled or any(map(is_count, np.loadtxt(rows, delimiter=",", ndmin=2).T)):
            raise InputError(
                f"the commas in {path} may part columns or be decimal signs",
                "use semicolons between columns, or decimal points",
            )
    return None


def is_count(column: Floats) -> bool:
    """Whether a column counts its rows, from 0 or 1."""
    return len(column) > 1 and column[0] in (0, 1) and bool((np.diff(column) == 1).all())


def _split(line: str, separator: str | None) -> list[str]:
    if separator is None:
        return line.split()
    row = next(
        csv.reader([line.rstrip(f"{separator} ")], delimiter=separator, skipinitialspace=True)
    )
    return [cell.strip() for cell in row]
