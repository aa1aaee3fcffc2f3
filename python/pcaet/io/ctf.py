"""The defoci that CTFFIND and IMOD's ctfplotter have fitted. In both, underfocus is positive."""

import re
from pathlib import Path

import numpy as np

from ..runtime.arrays import Floats
from ..runtime.checks import InputError
from .metadata import Setting
from .table import Table
from .text import bad_line, number, read_lines


def _check_phase_shifts(path: Path, shifts: Floats) -> None:
    if shifts.any():
        raise InputError(
            f"{path} has phase shifts, and a phase plate is not modelled",
            "if there was none, fit the defoci again without them",
        )


def ctffind(table: Table) -> Setting | None:
    """Rows of the image's number and two defoci in Å; None if CTFFIND did not write the table."""
    comments = "\n".join(table.remarks + table.titles)
    if "output from ctffind" not in comments.lower():
        return None
    if len(table.titles) != 7:
        raise InputError(
            f"{table.path} has not the seven columns of CTFFIND 4's fits",
            "give the file without _avrot in its name, or list the defoci",
        )
    values = table.numbers(range(5))
    # The files of single images, joined, have the number 1 throughout, and each names its image.
    values = values[values[:, 0].argsort(kind="stable")]
    names = re.findall(r"(?i)input file: *([^;\n]+?) *;\W*number of micrographs: 1\b", comments)
    _check_phase_shifts(table.path, values[:, 4])
    source = f"the mean of CTFFIND's two defoci in {table.path}"
    return Setting(values[:, 1:3].mean(axis=1), source, names if len(names) == len(values) else ())


def ctfplotter(path: Path) -> Setting:
    """Rows of the first and last view, the lowest and highest angle, and the defocus in nm."""
    lines = enumerate((re.findall(r"[^\s;]+", line) for line in read_lines(path)), 1)
    rows = {n: list(map(number, cells)) for n, cells in lines if cells and cells[0][0] != "#"}
    at, first = next(iter(rows.items()), (0, []))
    # Version 3 starts with a line of flags.
    flags = int(rows.pop(at)[0] or 0) if first[1:] == [0, 0, 0, 0, 3] else 0
    astigmatic, _, shifted, _, inverted = (flags >> bit & 1 for bit in range(5))
    if not rows:
        raise InputError(f"{path} holds no fit of IMOD's ctfplotter", "save one")
    width = 5 + 2 * astigmatic + shifted
    for n, row in rows.items():
        if None in row or len(row) - width not in (0, 1):  # The last may be a version or a cut-on.
            raise bad_line(path, n, "is not a row as IMOD's ctfplotter writes them")
    values = np.array([row[:width] for row in rows.values()], float)
    defocus = values[:, 4]
    if astigmatic:  # A row that was fitted without it has 0 for the second defocus.
        defocus = np.where(values[:, 5] == 0, defocus, values[:, 4:6].mean(axis=1))
    if shifted:
        _check_phase_shifts(path, values[:, -1])
    angles = values[:, 2:4].mean(axis=1) * (-1 if inverted else 1)
    return Setting(10 * defocus, f"ctfplotter's {path}", angles=angles, smooth=True)
