"""A detector's MTF and noise spectrum from the files that list them."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..io import titles
from ..io.table import Table, read_table
from ..runtime.checks import InputError
from .columns import NO_VALUE, stored_list, unclear_column


def mtf(path: Path) -> NDArray[np.float64]:
    """A detector's transfer at even steps from zero to the Nyquist frequency."""
    return _spectrum(path, "MTF", "mtf")


def noise_spectrum(path: Path) -> NDArray[np.float64]:
    """A detector's noise power at even steps from zero to the Nyquist frequency."""
    return _spectrum(path, "noise spectrum", "noise|nps")


def _spectrum_columns(table: Table, pattern: str) -> tuple[NDArray[np.float64], float | None]:
    """The frequencies, if any, and the values; and the Nyquist frequency, if the title gives it."""
    if len(table.names) < 2:
        return table.values, None
    frequencies = table.named(r"freq|nyq|resol|^[qkfu]\b")[:1]
    named = [i for i in table.named(pattern) if i not in frequencies + table.named(NO_VALUE)]
    if len(named) > 1:
        raise unclear_column(table, named, pattern.split("|")[0])
    if not frequencies:
        return table.values, None
    title = table.names[frequencies[0]]
    if titles.length_units(re.sub(r"\^?-1|⁻¹", "", title)):
        raise InputError(
            f"the frequencies of {table.path} are per length, in {table.label(frequencies[0])}",
            "give them per pixel, or as parts of the Nyquist frequency",
        )
    others = named or [i for i in range(len(table.names)) if i not in frequencies]
    nyquist = 0.5 if re.search("pix|px", title, re.I) else 1.0 if "nyq" in title.lower() else None
    return table.columns(frequencies + others), nyquist


def _spectrum(path: Path, kind: str, pattern: str) -> NDArray[np.float64]:
    nyquist = None
    if stored := stored_list(path, pattern):
        values = stored[0]
    else:
        values, nyquist = _spectrum_columns(read_table(path, f"{kind} values"), pattern)
    values = np.squeeze(values).clip(-1e100, 1e100)
    if values.ndim == 1:
        return np.asarray(values)
    if values.ndim == 2 and values.shape[1] == 2 and (np.diff(values[:, 0]) > 0).all():
        frequencies, transfer = values.T
        # The last frequency shows the unit. It lies beyond Nyquist's if it is the corner's.
        nyquist = nyquist or (0.5 if frequencies[-1] < 0.75 else 1.0)
        if frequencies[0] < 0.1 * nyquist and 0.9 < frequencies[-1] / nyquist < 1.5:
            steps = np.linspace(0, nyquist, len(values))
            if frequencies[0] > 0:
                frequencies = np.r_[0, frequencies]
                transfer = np.r_[1, transfer]
            return np.asarray(np.interp(steps, frequencies, transfer))
    raise InputError(
        f"{path} is no {kind}",
        "give one column of values from zero to the Nyquist frequency, or before it a column of "
        "frequencies that rise from 0 to 0.5 (per pixel) or 1 (of Nyquist's)",
    )
