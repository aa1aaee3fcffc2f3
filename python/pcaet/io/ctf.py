"""The defoci that CTFFIND and IMOD's ctfplotter have fitted. In both, underfocus is positive."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..runtime import checks
from ..runtime.checks import InputError
from .cells import number
from .metadata import Setting
from .text import plain

_CTFFIND = re.compile(r"output from ctffind|micrograph number\W+2\W+defocus", re.IGNORECASE)
_SINGLE_IMAGE = re.compile(r"input file:([^;]+);\W*number of micrographs: 1\b", re.IGNORECASE)
_ASSUMED = re.compile(
    r"pixel size: ([\d.,]+) angstroms\W+acceleration voltage: ([\d.,]+) kev", re.IGNORECASE
)
# Bits of the flags in the first line of ctfplotter's version 3, and the columns that some add.
_ASTIGMATISM = 1
_PHASE_SHIFT = 4
_ADDED_COLUMNS = {_ASTIGMATISM: 2, _PHASE_SHIFT: 1, 32: 1}
_INVERTED_ANGLES = 16
# No number in these files is as large.
_LARGEST = 1e9

Rows = dict[int, list[float]]


def read(path: Path, lines: list[str]) -> Setting | None:
    """The defoci in Å, or None if the lines are from neither program."""
    lines = [plain(line) for line in lines]
    text = "\n".join(lines[:50])
    if "lines per micrograph" in text.lower():
        raise InputError(
            f"{path} holds CTFFIND's spectra", "give the file without _avrot in its name"
        )
    rows, bad = _rows(lines)
    if _CTFFIND.search(text) or _like_ctffind(rows):
        program, parse = "CTFFIND", _ctffind
    elif _like_ctfplotter(rows, path.suffix.lower() == ".defocus"):
        program, parse = "IMOD's ctfplotter", _ctfplotter
    else:
        return None
    if bad is not None:
        raise _bad_line(path, bad, program)
    if not rows:
        raise InputError(f"{path} is from {program}, but holds no fit", "run that again")
    setting = replace(parse(path, rows), assumed=_assumed(lines))
    names = tuple(name[1].strip() for line in lines if (name := _SINGLE_IMAGE.search(line[:500])))
    return replace(setting, names=names) if len(set(names)) == len(rows) > 1 else setting


def _assumed(lines: list[str]) -> tuple[tuple[float, float], ...]:
    """The pixel sizes in Å and the energies in eV that CTFFIND's comments state."""
    matches = (_ASSUMED.search(line[:500]) for line in lines)
    pairs = dict.fromkeys((number(match[1]), number(match[2])) for match in matches if match)
    return tuple((size, 1e3 * voltage) for size, voltage in pairs if size and voltage)


def _rows(lines: list[str]) -> tuple[Rows, int | None]:
    """The numbers on each line by its number, and the first line that is neither row nor title."""
    rows: Rows = {}
    bad = None
    for at, line in enumerate(lines, 1):
        line = line.strip(" \t,;`")
        if line.count('"') == 2 and line[0] == line[-1] == '"':  # A spreadsheet's single cell.
            line = line.strip('" ')
        if not line or line.lstrip('"').startswith("#"):
            continue
        # Commas part the cells unless something else does, or they are in quotes.
        blanks = re.search(r"[\s;]", line) and not re.search(r",\s|\.[^,]*,|,[^.]*\.", line[:500])
        cells = re.findall(r'"[^"]*"|[^\s;]+' if blanks else r'"[^"]*"|[^\s,]+', line)
        if len(cells) > 6 and cells[6].lower() == "inf":  # CTFFIND's resolution of a poor fit
            cells[6] = "0"
        values = [number(cell) for cell in cells]
        row = [value for value in values if value is not None and abs(value) < _LARGEST]
        if len(row) == len(values):
            rows[at] = row
        elif rows or 2 * len(row) > len(values):
            bad = bad or at
    return rows, bad


def _bad_line(path: Path, line: int, program: str) -> InputError:
    return InputError(f"line {line} of {path} is not a row as {program} writes them", "mend it")


def _like_ctffind(rows: Rows) -> bool:
    """Whether rows without their comments hold a number, two defoci, angles and a correlation."""
    return bool(rows) and all(
        len(row) == 7 and row[0] == count and abs(row[4]) < 7 and abs(row[5]) <= 1 < abs(row[2])
        for count, row in enumerate(rows.values(), 1)
    )


def _like_ctfplotter(rows: Rows, named: bool) -> bool:
    """Whether rows start with a range of views and one of angles."""
    listed = list(rows.values())
    if listed and _is_version_3(listed[0]):
        return True
    ranges = all(len(row) >= 5 and row[0] % 1 == row[1] % 1 == 0 for row in listed)
    if not listed or not ranges:
        return named and any(len(row) >= 5 for row in listed)
    versioned = listed[0][5:] == [2] and all(len(row) == 5 for row in listed[1:])
    single = all(len(row) == 5 and row[0] == row[1] and row[2] == row[3] for row in listed)
    return named or versioned or (single and len({row[0] for row in listed}) == len(listed) > 1)


def _is_version_3(row: list[float]) -> bool:
    return row[1:] == [0, 0, 0, 0, 3]


def _of_width(path: Path, rows: Rows, width: int, program: str) -> NDArray[np.float64]:
    for at, row in rows.items():
        if len(row) != width:
            raise _bad_line(path, at, program)
    return np.array(list(rows.values()), np.float64).reshape(-1, width)


def _check_phase_shifts(path: Path, shifts: NDArray[np.float64]) -> None:
    if shifts.any():
        checks.warn(
            f"the phase shifts in {path} were left out, as a phase plate is not modelled; if "
            "there was none, fit the defoci again without them"
        )


def _ctffind(path: Path, rows: Rows) -> Setting:
    width = max(len(next(iter(rows.values()))), 4)
    values = _of_width(path, rows, width, "CTFFIND")
    if np.ptp(values[:, 0]):  # The files of single images, joined, have the number 1 throughout.
        values = values[np.argsort(values[:, 0], kind="stable")]
        if (np.diff(values[:, 0]) != 1).any():
            raise InputError(
                f"CTFFIND's micrograph numbers in {path} skip or repeat",
                "give one row for each image",
            )
    if width > 6:  # Version 3 has no column for it.
        _check_phase_shifts(path, values[:, 4])
    return Setting(values[:, 1:3].mean(axis=1), f"the mean of CTFFIND's two defoci in {path}")


def _ctfplotter(path: Path, rows: Rows) -> Setting:
    """Rows of the first and last view, the lowest and highest angle, and the defocus in nm."""
    at, first = next(iter(rows.items()))
    flags = 0
    if _is_version_3(first):
        flags = int(rows.pop(at)[0])
    elif first[5:] in ([1], [2]):
        rows[at] = first[:5]
    if not rows:
        raise InputError(f"{path} is from IMOD's ctfplotter, but holds no fit", "save one")
    width = 5 + sum(added for bit, added in _ADDED_COLUMNS.items() if flags & bit)
    values = _of_width(path, rows, width, "IMOD's ctfplotter")
    for at, row in rows.items():
        if row[0] == row[1] and abs(row[2] - row[3]) > 1:  # One view has one angle.
            raise _bad_line(path, at, "IMOD's ctfplotter")
    # As in IMOD, a later row replaces an earlier one of the same views.
    latest = {(row[0], row[1]): row for row in values.tolist()}
    values = np.array([latest[views] for views in sorted(latest)])
    defocus = values[:, 4]
    if flags & _ASTIGMATISM:  # A row that was fitted without it has 0 for the second defocus.
        defocus = np.where(values[:, 5] == 0, defocus, values[:, 4:6].mean(axis=1))
    if flags & _PHASE_SHIFT:
        _check_phase_shifts(path, values[:, 7 if flags & _ASTIGMATISM else 5])
    angles = values[:, 2:4] * (-1 if flags & _INVERTED_ANGLES else 1)
    return Setting(10 * defocus, f"ctfplotter's {path}", angles=np.sort(angles, axis=1))
