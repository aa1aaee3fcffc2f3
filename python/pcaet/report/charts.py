"""Charts of the cost, of the atoms and of the validation."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from ase import Atoms
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..models.modes import mode_of_result
from ..physics.geometry import Floats
from ..physics.reconstruction import Reconstruction
from ..runtime import checks
from ..runtime.checks import InputError
from ..scoring.halves import THRESHOLD
from ..tracing.species import fit_mixture
from ._inputs import check, noise_cost, number
from ._structure import Agreement, Structure, rms
from ._style import ACCENT, GREY, INK, PALETTE, blank, chart, legend, nothing

_PAIR_REACH = 4.2  # Å: the first two shells of most solids


def _histogram(axes: Axes, values: Floats, edges: Floats, colour: str, label: str) -> None:
    axes.stairs(
        *np.histogram(values, edges), fill=True, fc=(colour, 0.4), ec=colour, lw=1, label=label
    )


def _edges(end: float, count: int) -> Floats:
    """Of bins from 0 for so many values."""
    return np.linspace(0, end, int(np.clip(1.2 * np.sqrt(count), 10, 100)) + 1)


def _bars(
    axes: Axes, groups: Sequence[tuple[str, str, Any, Any]], names: Sequence[str] = ()
) -> None:
    """Groups of a label, a colour, whole-numbered places and their heights, side by side.

    If those places have `names`, each bar gets its value.
    """
    width = 0.8 / len(groups)
    for rank, (label, colour, places, heights) in enumerate(groups):
        x = np.asarray(places) - 0.4 + (rank + 0.5) * width
        bars = axes.bar(x, heights, width, color=colour, label=label)
        if names:
            axes.bar_label(bars, fmt="%.1f", fontsize=9 if len(groups) < 5 else 6)
            axes.set_xticks(places, names)
    legend(axes, 4)


@checks.public
def plot_cost(result: Reconstruction) -> Figure:
    """The cost in each iteration, against the level that noise alone would give.

    Parameters
    ----------
    result
        The level is its setting ``noise_cost``, and is left out if far below the curve.
    """
    check("result", result, Reconstruction)
    figure = blank()
    cost = np.asarray(result.cost)
    residual = "amplitude residual" if mode_of_result(result).has_lens else "residual"
    axes = chart(figure.subplots(), "Cost", "iteration", f"Σ ({residual})²")
    if not cost.size:
        nothing("no iterations were recorded", axes)
        return figure
    axes.plot(np.arange(1, len(cost) + 1), cost, "o-", color=ACCENT, ms=4, label="reconstruction")
    if noise := noise_cost(result):
        axes.axhline(noise, color=INK, ls="--", lw=1, label="noise alone")
    if cost.max() > 20 * cost.min() > 0:
        axes.set_yscale("log")
    axes.locator_params("x", nbins=10, integer=True, min_n_ticks=1)
    legend(axes)
    return figure


@checks.public
def plot_intensities(atoms: Atoms) -> Figure:
    """The histogram of the traced atoms' intensities, with the population fitted to each species.

    Parameters
    ----------
    atoms
        From `pcaet.trace`, with the column ``intensity``.
    """
    values = Structure(atoms).column("intensity")
    figure = blank()
    label = "amplitude × width$^{1.5}$ (the volume's unit × Å$^{1.5}$)"
    axes = chart(figure.subplots(), "Traced intensities", label, "atoms")
    # An atom that refinement added has none.
    if values is None or not np.any(traced := values > 0):
        nothing("no traced intensities", axes)
        return figure
    values = values[traced]
    edges = _edges(1.15 * np.quantile(values, 0.999), len(values))
    species = Structure(atoms[traced]).species
    for symbol, colour, members in sorted(species, key=lambda s: values[s.members].mean()):
        _histogram(axes, values[members], edges, colour, f"{symbol} ({members.sum():,})")
    if len(species) > 1 and np.ptp(values) > 0:
        x = np.linspace(0, edges[-1], 400)
        # What a bin about each x would hold: a population may be narrower than the bins.
        within = x[:, None] + np.linspace(-0.5, 0.5, 25) * edges[1]
        densities = fit_mixture(values, len(species)).densities(within.ravel())
        curves = densities.reshape(-1, *within.shape).mean(axis=2) * len(values) * edges[1]
        axes.set_ylim(axes.get_ylim())
        axes.plot(x, curves.T, color=INK, lw=1)[0].set_label("fitted populations")
    if (threshold := number(atoms.info, "threshold")) is not None:
        axes.axvline(threshold, color=GREY, ls="--", lw=1, ymax=0.85, label="threshold")
    axes.set_xlim(0, edges[-1])
    legend(axes, 6)
    return figure


@checks.public
def plot_bonds(atoms: Atoms) -> Figure:
    """Pair distances, and the coordination of each species.

    Parameters
    ----------
    atoms
        Two are bonded within 1.2 times the sum of their covalent radii. The eight commonest kinds
        of pair are shown.
    """
    structure = Structure(atoms)
    figure = blank()
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    chart(left, "Pair distances", "distance (Å)", "pairs")
    chart(right, "Coordination", "bonded neighbours", "atoms")
    indices, distances = structure.pairs(_PAIR_REACH)
    if not len(distances):
        nothing("no neighbouring atoms", left, right)
        return figure

    lighter, heavier = np.sort(structure.kinds[indices]).T
    curves = []
    for (i, one), (j, other) in combinations_with_replacement(enumerate(structure.species), 2):
        colour = one.colour if i == j else ("#5b6675", "#7a4fa3", "#8a6d1f")[(i + j - 1) % 3]
        if len(chosen := distances[(lighter == i) & (heavier == j)]):
            curves.append((chosen, colour, f"{other.symbol}–{one.symbol}"))
    edges = np.linspace(0.5, _PAIR_REACH, 149)
    for chosen, colour, label in sorted(curves, key=lambda c: -len(c[0]))[: len(PALETTE)]:
        _histogram(left, chosen, edges, colour, label)
    left.set_xlim(0.5, _PAIR_REACH)
    legend(left, 6)

    neighbours = structure.coordination()
    counted = [
        (symbol, colour, *np.unique_counts(neighbours[members]))
        for symbol, colour, members in structure.species
    ]
    _bars(right, counted)
    right.locator_params("x", nbins=10, integer=True, min_n_ticks=1)
    return figure


@checks.public
def plot_uncertainty(atoms: Atoms) -> Figure:
    """The error bars of each species, and how sure the atoms' species are.

    Parameters
    ----------
    atoms
        From `pcaet.refine`. Traced atoms have species probabilities, but no error bars.
    """
    structure = Structure(atoms)
    figure = blank()
    left, right = figure.subplots(1, 2)
    chart(left, "Error bars", "", "mean standard error (pm)")
    chart(right, "Species probability", "probability of the assigned species", "atoms")
    if (sigmas := structure.error_bars) is None:
        nothing("only refined atoms that explain\nthe images have error bars", left)
    else:
        means = [
            (symbol, colour, range(3), sigmas[members].mean(axis=0))
            for symbol, colour, members in structure.species
        ]
        _bars(left, means, ["x", "y (tilt axis)", "z"])
    if (probability := structure.probability) is None:
        nothing("no species were assigned", right)
    else:
        symbols, colours, members = zip(*structure.species, strict=True)
        groups = [np.minimum(probability[each], 1) for each in members]
        right.hist(groups, 20, range=(min(probability.min(), 0.5), 1), color=colours, label=symbols)
        right.set(yscale="log", ylim=(0.6, 3 * len(atoms)))
        right.minorticks_off()
        legend(right, 4, "upper left")
    return figure


@checks.public
def plot_errors(atoms: Atoms, truth: Atoms) -> Figure:
    """Position errors, their RMS along each axis, and where sites are missing or false.

    Parameters
    ----------
    atoms, truth
        Matched as by `pcaet.compare`. Error bars, if any, stand beside the measured RMS.
    """
    structure = Structure(atoms)
    found = Agreement(atoms, truth)
    figure = blank(3.7)
    left, middle, right = figure.subplots(1, 3, width_ratios=[4, 3, 4])
    chart(left, "Position error", "distance from the true atom (pm)", "atoms")
    chart(middle, "Along each axis", "", "RMS (pm)")
    chart(right, "Mistaken sites, seen along z", "x (Å)", "y (Å)")
    if len(errors := np.linalg.norm(found.offsets, axis=1)):
        edges = _edges(max(1.2 * np.quantile(errors, 0.995), 0.1), len(errors))
        for symbol, colour, members in structure.species:
            _histogram(left, errors[members[found.matched]], edges, colour, symbol)
        left.axvline(
            errors.mean(), color=INK, ls="--", lw=1, ymax=0.85, label=f"mean {errors.mean():.1f} pm"
        )
        legend(left, 3)
        groups = [("measured", ACCENT, range(3), rms(found.offsets, 0))]
        if (sigmas := structure.error_bars) is not None:
            groups.append(("error bars", GREY, range(3), rms(sigmas[found.matched], 0)))
        _bars(middle, groups, list("xyz"))
    else:
        nothing("no atoms match", left, middle)

    outline = truth.positions[:: len(truth) // 8000 + 1, :2]
    right.plot(*outline.T, ".", color="#dfe4ea", ms=4, mew=0)
    for label, colour, marker, sites in found.marks:
        size = 5 if len(sites) < 200 else 2.5
        label = f"{len(sites):,} {label}"
        right.plot(*sites[:, :2].T, marker, color=colour, ms=size, mec=INK, mew=0.3, label=label)
    right.set_aspect("equal", adjustable="datalim")
    figure.legend(handles=right.lines[1:], loc="outside lower right", ncols=3, frameon=False)
    return figure


def plot_shell_correlation(validation: Mapping[str, Any]) -> Figure:
    """The Fourier shell correlation between the two halves of a validation."""
    try:
        shells = validation["fsc"]
        curve = np.array([shells["frequency"], shells["correlation"]], float).reshape(2, -1)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            "validation has no Fourier shell correlation", "give that of pcaet.run"
        ) from None
    figure = blank()
    axes = chart(figure.subplots(), "Fourier shell correlation", "frequency (1/Å)", "FSC")
    axes.plot(*curve, color=ACCENT, label="between the halves")
    axes.axhline(THRESHOLD, color=INK, ls="--", lw=1, label=f"{THRESHOLD}")
    legend(axes, 2)
    return figure
