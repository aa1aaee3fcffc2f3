"""The report's section on two halves of the series."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..runtime.checks import InputError
from ..scoring.halves import THRESHOLD
from . import _inputs, _style, _summary


def curve(validation: Any) -> NDArray[np.float64]:
    """``[(frequency, correlation), shell]``. Refuses what is no validation."""
    try:
        shells = validation["fsc"]
        return np.array([shells["frequency"], shells["correlation"]], np.float64).reshape(2, -1)
    except (KeyError, IndexError, TypeError, ValueError):
        raise InputError(
            "validation has no Fourier shell correlation", "give that of pcaet.run"
        ) from None


def plot_shell_correlation(frequencies: Any, correlations: Any) -> Figure:
    figure = _style.blank(3.3)
    axes = _style.chart(figure.subplots(), "Fourier shell correlation", "frequency (1/Å)", "FSC")
    axes.plot(frequencies, correlations, color=_style.ACCENT, label="between the halves")
    axes.axhline(THRESHOLD, color=_style.INK, ls="--", lw=1, label=f"{THRESHOLD}")
    _style.legend(axes, 2)
    return figure


def cards(validation: Mapping[str, Any]) -> str:
    limited = validation.get("resolution_is_nyquist")
    shown = [
        ("Estimated position error", "position_error", "{:.1f} pm", "mean, of the whole result"),
        ("Resolution", "resolution", "{:.2f} Å", "the voxels' limit" if limited else "by the FSC"),
        ("Atoms agree", "atoms_agree", "{:.1f}%", "within 1 Å, at half the dose"),
        ("Species agree", "species_agree", "{:.1f}%", "of those atoms"),
    ]
    return _summary.cards(
        (
            name,
            "undefined" if (v := _inputs.number(validation, key)) is None else form.format(v),
            remark,
        )
        for name, key, form, remark in shown
    )
