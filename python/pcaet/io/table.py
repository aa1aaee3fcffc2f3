"""Tables of numbers in text files, as programs, spreadsheets and people write them."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..runtime.checks import InputError
from .cells import delimiter_of, is_row_number, is_unit, number, quantity, split
from .paths import parsing
from .text import plain, read_lines
from .titles import words

_ROW_LIKE = re.compile(r"#|\W*(\d|(nan|inf|infinity|n/?a)$)", re.IGNORECASE)
# A spreadsheet's error, such as #N/A or #DIV/0!, is no comment.
_COMMENT = re.compile(r"(?:^\"?|\s)#(?!N/A|NV\b|[A-ZÜ/0]{3,9}[!?])")
# A list in one line as Python, JSON or Mathematica write it, perhaps behind a name.
_LITERAL = re.compile(r"([^\d]{0,80}?)[(\[{]+\s*([-+.]?\d[-+.,\deE\s]*)[)\]}]+;?")
_LOOSE_DASH = re.compile(r"(?<!\S)- \.?\d")
_SUMMARY = re.compile(r"(totals?|sum|mean|average|median)\W*", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TITLE = re.compile(r"tilt|angle|theta|alpha|fo[ck]us|\b(df|c10?)\b", re.IGNORECASE)
# A table that runs along its lines has no more of them than this.
_MOST_ACROSS = 12
# A name and its values on one line, as in "defocus (nm): 21 22" or "angles = [-40, 0];".
_ACROSS = re.compile(r"([^\W\d_][^\d,;:=\t]*?)[\s,;:=]+\[?\s*([-+.]?\d[-+.,;\deE\s]*)\]?;?")


@dataclass(frozen=True)
class Table:
    """The rows of a file, and the text above them.

    Attributes
    ----------
    numbers
        ``[row, column]`` for the columns that hold numbers, with NaN where a cell has none.
    names
        Those columns' titles, if they have any.
    units
        The unit that follows the numbers in each of those columns, or else "".
    texts
        The other columns, as their titles and their cells.
    remarks
        The lines above the rows that do not title the columns, and all the comments.
    """

    path: Path
    numbers: NDArray[np.float64]
    names: list[str]
    units: list[str]
    texts: list[tuple[str, list[str]]]
    remarks: list[str]
    lines: list[int]

    def columns(self, indices: Sequence[int]) -> NDArray[np.float64]:
        """``[row, column]``. Only a gap in the columns that are wanted is a mistake."""
        values = self.numbers[:, indices]
        if len(gaps := np.argwhere(np.isnan(values))):
            row, column = gaps[0]
            raise InputError(
                f"line {self.lines[row]} of {self.path} has no number in "
                f"{self.label(indices[column])}",
                "mend it, or start it with #",
            )
        return values

    @property
    def values(self) -> NDArray[np.float64]:
        """All the columns of numbers."""
        return self.columns(range(self.numbers.shape[1]))

    def reordered(self, rows: list[int]) -> Table:
        """The table with its rows in another order."""
        texts = [(title, [cells[row] for row in rows]) for title, cells in self.texts]
        lines = [self.lines[row] for row in rows]
        return replace(self, numbers=self.numbers[rows], texts=texts, lines=lines)

    def label(self, column: int) -> str:
        """A column, for a message."""
        return f"column {self.names[column][:40]!r}" if self.names else f"column {column + 1}"

    def named(self, pattern: str) -> list[int]:
        """The columns that have a match among the lower-case words of their titles."""
        return [i for i, name in enumerate(self.names) if re.search(pattern, " ".join(words(name)))]

    def uncounted(self, indices: Iterable[int]) -> list[int]:
        """Those of the columns that do more than count the rows, or else the first."""
        listed = list(indices)
        return [i for i in listed if not is_row_number(self.numbers[:, i])] or listed[:1]


def read_table(path: Path, what: str) -> Table:
    """The table of `what` in a file. Comments and blank lines are skipped."""
    with parsing(path, "text"):
        text = [plain(line).rstrip().lstrip(" ") for line in read_lines(path)]
        text = _upright(_unbracketed(text))
        parted = [_COMMENT.split(line, maxsplit=1) for line in text]
        bare = {n: parts[0].rstrip(", \t") for n, parts in enumerate(parted)}
        lines = {n: line for n, line in bare.items() if line.strip(',; \t"`')}
        delimiter = delimiter_of(list(lines.values()))
        cells = {n: split(line, delimiter) for n, line in lines.items()}
        read = {n: [quantity(cell) for cell in row] for n, row in cells.items()}
        forms = {
            n: tuple(i for i, (value, _) in enumerate(row) if value is not None)
            for n, row in read.items()
        }
        first, form, width = _body(path, what, cells, forms)
        titles = [line.lstrip("#% ") for line in text[:first] if line.strip('#,;-=|: \t"`')]
        header, remarks = _header(titles, delimiter, width)
        remarks += [comment for parts in parted[first:] for comment in parts[1:]]
    rows = [n for n in cells if n >= first]
    titled = len(header) > 1
    for n in rows:
        # Under titles, a cell keeps its column though another is empty or holds a word.
        placed = len(cells[n]) == width if delimiter is None else len(cells[n]) <= len(header)
        shifted = delimiter == "," and titled and len(cells[n]) > max(len(header), width)
        if cells[n] and _SUMMARY.fullmatch(cells[n][0]):
            raise InputError(f"line {n + 1} of {path} sums up the others", "remove it")
        if shifted or (forms[n] != form and not (titled and placed and {*forms[n]} & {*form})):
            raise InputError(
                f"line {n + 1} of {path} is {lines[n][:40]!r}, where the other lines have "
                f"{len(form)} number{'s' * (len(form) > 1)}",
                "mend it, or start it with #",
            )
    if delimiter is None:
        unplaced = {n: lines[n] for n in rows if len(cells[n]) != len(header)}
        above = {n: line for n, line in lines.items() if n < first and _is_wordless(line)}
        _check_dashes(path, above | unplaced)
    if len(rows) == 1 and not titled:
        _check_only_row(path, first, cells[first], form)
    title = titles[-1] if titles and delimiter == "," and not header else ""
    if re.search(r",\S", title) and title.count(",") < max(form):
        raise InputError(
            f"line {first + 1} of {path} has more columns than titles",
            "if it has decimal commas, save it with semicolons between the columns",
        )
    labels = {n: cells[n][0] for n in rows if not header and form[0] == 1 and len(form) > 2}
    kinds = {re.search(r"\bdefocus\b(?!\S*\.)", label, re.I) is None for label in labels.values()}
    if len(kinds) > 1:
        raise InputError(
            f"the lines of {path} hold different quantities", "give each a titled column"
        )
    names = [header[i] for i in form] if header else []
    written = [{n: "".join(cells[n][i : i + 1]).strip('"') for n in rows} for i in form]
    _check_thousands(path, written, names)
    padded = {n: read[n] + [(None, "")] * (width - len(read[n])) for n in rows}
    for i in form:
        if re.fullmatch(r"(.*[ _])?units?", "".join(header[i + 1 : i + 2]), re.IGNORECASE):
            for n in rows:
                padded[n][i] = padded[n][i][0], "".join(cells[n][i + 1 : i + 2])
    units = [_unit(path, {n: padded[n][i] for n in rows}) for i in form]
    if len(rows) == 1 and not header and not any(units[:-1]):  # As in "21 22 23 nm".
        units = units[-1:] * len(units)
    return Table(
        path,
        np.array([[padded[n][i][0] for i in form] for n in rows], np.float64),
        names,
        units,
        [
            (header[i] if header else "", ["".join(cells[n][i : i + 1]) for n in rows])
            for i in range(max(width, *(min(len(cells[n]), len(header)) for n in rows)))
            if i not in form
        ],
        remarks,
        [n + 1 for n in rows],
    )


def _unbracketed(text: list[str]) -> list[str]:
    """The lines, with a list such as ``{"tilts": [-3, 0, 3]}`` as its name and then its values."""
    filled = [n for n, line in enumerate(text) if line and line[0] != "#"]
    if len(filled) != 1 or not (match := _LITERAL.fullmatch(text[filled[0]])):
        return text
    name = re.sub(r"\b(np|numpy|array)\b|\W", " ", match[1]).strip()
    return [f"{name} {match[2]}".strip() if n in filled else line for n, line in enumerate(text)]


def _is_wordless(line: str) -> bool:
    return re.search(r"[^\W\d_]", line) is None


def _check_dashes(path: Path, lines: dict[int, str]) -> None:
    """The dash in "- 40" may be a minus sign, a bullet or a separator, unless "- -40" tells."""
    if any("- -" in line for line in lines.values()):
        return
    for n, line in lines.items():
        if _LOOSE_DASH.search(line):
            raise InputError(
                f"line {n + 1} of {path}, {line[:40]!r}, has a dash apart from its number",
                "join them if it is a minus sign, or else remove it",
            )


def _check_only_row(path: Path, n: int, cells: list[str], form: Sequence[int]) -> None:
    """No other row shows that a cell of this one is a slip and not a column of text."""
    for i, cell in enumerate(cells):
        slip = _ROW_LIKE.match(cell) and not re.search(r"\.[a-zA-Z]{2}", cell)  # A file's name.
        if i not in form and (slip or form[0] < i < form[-1]):
            raise InputError(
                f"line {n + 1} of {path} has {cell[:40]!r} among its numbers",
                "list every value, and nothing else",
            )


def _upright(text: list[str]) -> list[str]:
    """The lines of a table, turned so that a quantity runs down a column if it ran along a line."""
    filled = [line for line in text if line.strip(',; \t"`') and line[0] != "#"]
    if len(filled) > _MOST_ACROSS or max(map(len, filled), default=0) > 1 << 16:
        return text
    matches = [_ACROSS.fullmatch(" ".join(line.replace('"', "").split())) for line in filled]
    first = next((n for n, match in enumerate(matches) if match and _TITLE.search(match[1])), None)
    while first and (match := matches[first - 1]) and number(match[2]) is None:
        first -= 1
    if first is None or any(len(re.findall(r"\d[,;\t]", line)) > 1 for line in filled[:first]):
        return text
    found = [match for match in matches[first:] if match]
    names = [match[1] for match in found]
    delimiter = delimiter_of([match[2] for match in found])
    columns = [split(match[2], delimiter) for match in found]
    uneven = len({len(column) for column in columns}) > 1
    if len(set(names)) < len(matches[first:]) or uneven or len(columns[0]) <= len(columns):
        return text
    above = [line for line in text if line.startswith("#")] + [f"# {t}" for t in filled[:first]]
    return [*above, *(";".join(row) for row in (names, *zip(*columns, strict=True)))]


def _check_thousands(path: Path, columns: list[dict[int, str]], names: list[str]) -> None:
    """The mark in 1,250 or 1.250 may part the thousands, beside 950 or the other decimal sign."""
    # Columns such as "defocus 1" and "defocus 2" hold one quantity.
    alike = {i: re.sub(r"\d", "", name) for i, name in enumerate(names) if _TITLE.search(name)}
    in_hundreds = set()
    decimal_signs = set()
    for i, column in enumerate(columns):
        for cell in column.values():
            if re.fullmatch(r"[-+]?[1-9]\d\d", cell):
                in_hundreds.add(alike.get(i, i))
            elif not _THOUSANDS.fullmatch(cell):
                decimal_signs.update(re.findall(r"\d([.,])\d", cell))
    for i, column in enumerate(columns):
        marked = {n: cell for n, cell in column.items() if re.search("[.,]", cell)}
        if marked and all(map(_THOUSANDS.fullmatch, marked.values())):
            n, cell = next(iter(marked.items()))
            if alike.get(i, i) in in_hundreds or (decimal_signs and cell[-4] not in decimal_signs):
                raise InputError(
                    f"{cell} on line {n + 1} of {path} may be in thousands",
                    "write it without a separator, or with another number of decimals",
                )


def _unit(path: Path, column: dict[int, tuple[float | None, str]]) -> str:
    """The unit in the cells of a column, which must all have the same."""
    units = {n: unit for n, (value, unit) in column.items() if value is not None}
    usual = next(iter(units.values()))
    for n, unit in units.items():
        if unit.casefold() != usual.casefold():
            raise InputError(
                f"line {n + 1} of {path} has another unit than the lines above it",
                "give a column one unit",
            )
    return usual


def _header(titles: list[str], delimiter: str | None, width: int) -> tuple[list[str], list[str]]:
    """The columns' titles, if any, with the units that may stand below; and the other lines."""
    if width == 1 and delimiter is None:
        return titles[-1:], titles[:-1]
    # Origin writes a line of comments below that of the units.
    for at in range(len(titles) - 2, max(len(titles) - 4, -1), -1):
        names = _titles(titles[at], delimiter, width)
        units = _units(titles[at + 1], delimiter, width)
        if names and units and not any(map(_TITLE.search, titles[at + 2 :])):
            pairs = itertools.zip_longest(names, units, fillvalue="")
            return [f"{name} ({unit})" if unit else name for name, unit in pairs], titles[:at]
    for at in reversed(range(len(titles))[-2:]):
        if names := _titles(titles[at], delimiter, width):
            return names, titles[:at] + titles[at + 1 :]
    return [], titles


def _units(line: str, delimiter: str | None, width: int) -> list[str]:
    """The cells of a line, if they are the columns' units."""
    cells = [cell.strip("()[]-") for cell in split(line, delimiter)]
    placed = delimiter is not None or len(cells) == width
    short = all(is_unit(cell) or (len(cell) < 4 and cell != "df") for cell in cells)
    # Units that we do not know, such as e/Å², may stand beside those that we do.
    untitled = any(is_unit(cell) and len(cell) > 1 for cell in cells) and not _TITLE.search(line)
    return cells if placed and (short or untitled) and any(map(is_unit, cells)) else []


def _titles(line: str, delimiter: str | None, width: int) -> list[str]:
    """The cells of a line, if it has one for each column."""
    if delimiter is not None:
        cells = split(line, delimiter)
        return cells if len(cells) >= width else []
    # A title may hold blanks where wider gaps, commas or its unit part it from the next.
    wide = (re.split(mark, line) for mark in (r"\s*\t\s*|\s{2,}", r"\s*[,;]\s*"))
    joined = re.sub(r"(?i)\b(tilt) (angle)", r"\1_\2", line)
    narrow = split(line, None), re.split(r"(?<=[)\]])\s+", line), split(joined, None)
    return next((cells for cells in (*wide, *narrow) if len(cells) == width), [])


def _body(
    path: Path, what: str, cells: dict[int, list[str]], forms: dict[int, tuple[int, ...]]
) -> tuple[int, tuple[int, ...], int]:
    """The line on which the rows start, the columns that have numbers, and the number of all."""
    # Of forms that are as common as each other the last wins, as a title may hold a number.
    usual = Counter(form for form in reversed(forms.values()) if form).most_common(1)
    if not usual:
        cure = f"give a text file of {what}, with one kind of separator between its columns"
        raise InputError(f"{path} holds no numbers", cure)
    form = usual[0][0]
    width = next(len(cells[n]) for n in cells if forms[n] == form)

    def is_row(n: int) -> bool:
        """Whether a line is meant as a row, so that a mistake in the first is not a title."""
        row = cells[n]
        if row == ["", *map(str, range(len(row) - 1))]:  # The titles that pandas makes up.
            return False
        like = len(row) == width and _ROW_LIKE.match(row[form[0]]) is not None
        if n > min(cells) and len(row) <= width + 1:  # Below a title, such as "about 2.5".
            like = like or re.search(r"(?<![\w.])\d+[.,]\d+(?![.\d])", " ".join(row)) is not None
        return like or len(forms[n]) == len(row) or len({*forms[n]} & {*form}) >= len(form) / 2

    return next(filter(is_row, cells)), form, width
