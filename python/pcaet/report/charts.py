"""Charts of the cost and of the atoms."""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
from ase import Atoms
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from ..physics.reconstruction import Reconstruction
from ..runtime import checks
from ..scoring.score import PM_PER_ANGSTROM
from ..tracing.species import fit_mixture
from . import _inputs, _structure, _style
from ._style import ACCENT, GREY, INK, chart, legend, nothing, species_of

_PAIR_REACH = 4.2  # Å: the first two shells of most solids
_MOST_PAIR_CURVES = 6


def _histogram(
    axes: Axes,
    values: NDArray[np.float64],
    edges: NDArray[np.float64],
    colour: str,
    label: str | None = None,
) -> None:
    heights = np.histogram(values, edges)[0]
    axes.stairs(heights, edges, fill=True, fc=(colour, 0.4), ec=colour, lw=1, label=label)


def _bins(count: int) -> int:
    return int(np.clip(1.2 * np.sqrt(count), 10, 100))


@checks.public
def plot_cost(result: Reconstruction) -> Figure:
    """The cost in each iteration, against the level that noise alone would give.

    Parameters
    ----------
    result
        The level is its setting ``noise_cost``, and is left out if far below the curve.
    """
    _inputs.check_result(result)
    figure = _style.blank(3.3)
    cost = np.asarray(result.cost)
    residual = "residual" if _inputs.projected(result) else "amplitude residual"
    axes = chart(figure.subplots(), "Cost", "iteration", f"Σ ({residual})²")
    if not cost.size:
        nothing(axes, "no iterations were recorded")
        return figure
    axes.plot(np.arange(1, len(cost) + 1), cost, "o-", color=ACCENT, ms=4, label="reconstruction")
    noise = _inputs.number(result.settings, "noise_cost")
    if noise is not None and noise > 1e-3 * cost.min():
        axes.axhline(noise, color=INK, ls="--", lw=1, label="noise alone")
    if cost.max() > 20 * cost.min() > 0:
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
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
    _inputs.check_atoms("atoms", atoms)
    figure = _style.blank(3.3)
    label = "amplitude × width$^{1.5}$ (the volume's unit × Å$^{1.5}$)"
    axes = chart(figure.subplots(), "Traced intensities", label, "atoms")
    values = _inputs.column(atoms, "intensity")
    if values is None or not np.any(values > 0):
        nothing(axes, "no traced intensities")
        return figure
    traced = values > 0  # an atom that refinement added has none
    atoms = atoms[traced]
    values = values[traced]
    edges = np.linspace(0, 1.15 * np.quantile(values, 0.999), _bins(len(values)) + 1)
    species = sorted(species_of(atoms), key=lambda s: float(values[s.members].mean()))
    for s in species:
        _histogram(axes, values[s.members], edges, s.colour, f"{s.symbol} ({s.members.sum():,})")
    if len(species) > 1 and np.ptp(values) > 0:
        x = np.linspace(0, edges[-1], 400)
        # What a bin about each x would hold: a population may be narrower than the bins.
        within = x[:, None] + np.linspace(-0.5, 0.5, 25) * edges[1]
        densities = fit_mixture(values, len(species)).densities(within.ravel())
        curves = densities.reshape(-1, *within.shape).mean(axis=2) * len(values) * edges[1]
        axes.set_ylim(axes.get_ylim())
        axes.plot(x, curves.T, color=INK, lw=1)[0].set_label("fitted populations")
    threshold = _inputs.number(atoms.info, "threshold")
    if threshold is not None:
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
        Two are bonded within 1.2 times the sum of their covalent radii. The six commonest kinds
        of pair are shown.
    """
    _inputs.check_atoms("atoms", atoms)
    figure = _style.blank(3.3)
    species = species_of(atoms)
    left, right = figure.subplots(1, 2, width_ratios=[3, 2])
    chart(left, "Pair distances", "distance (Å)", "pairs")
    chart(right, "Coordination", "bonded neighbours", "atoms")
    indices, distances = _structure.pairs(atoms, _PAIR_REACH)
    if not len(distances):
        for axes in (left, right):
            nothing(axes, "no neighbouring atoms")
        return figure

    kinds = np.sort(np.unique(atoms.numbers, return_inverse=True)[1][indices], axis=1)
    curves = []
    for (i, one), (j, other) in combinations_with_replacement(enumerate(species), 2):
        chosen = distances[(kinds[:, 0] == i) & (kinds[:, 1] == j)]
        colour = one.colour if i == j else ("#5b6675", "#7a4fa3", "#8a6d1f")[(i + j - 1) % 3]
        curves.append((chosen, colour, f"{other.symbol}–{one.symbol}"))
    edges = np.linspace(0.5, _PAIR_REACH, 149)
    for chosen, colour, label in sorted(curves, key=lambda c: -len(c[0]))[:_MOST_PAIR_CURVES]:
        if len(chosen):
            _histogram(left, chosen, edges, colour, label)
    left.set_xlim(edges[0], edges[-1])
    legend(left, 6)

    neighbours = _structure.coordination(atoms)
    width = 0.8 / len(species)
    for rank, s in enumerate(species):
        number, count = np.unique(neighbours[s.members], return_counts=True)
        right.bar(number - 0.4 + (rank + 0.5) * width, count, width, color=s.colour, label=s.symbol)
    right.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend(right, 4)
    return figure


@checks.public
def plot_uncertainty(atoms: Atoms) -> Figure:
    """The error bars of each species, and how sure the atoms' species are.

    Parameters
    ----------
    atoms
        From `pcaet.refine`. Traced atoms have species probabilities, but no error bars.
    """
    _inputs.check_atoms("atoms", atoms)
    figure = _style.blank(3.3)
    species = species_of(atoms)
    left, right = figure.subplots(1, 2)
    chart(left, "Error bars", "", "mean standard error (pm)")
    chart(right, "Species probability", "probability of the assigned species", "atoms")
    sigmas = _inputs.error_bars(atoms)
    if sigmas is None:
        nothing(left, "only refined atoms that explain\nthe images have error bars")
    else:
        width = 0.8 / len(species)
        for rank, s in enumerate(species):
            x = np.arange(3) - 0.4 + (rank + 0.5) * width
            height = sigmas[s.members].mean(axis=0)
            bars = left.bar(x, PM_PER_ANGSTROM * height, width, color=s.colour, label=s.symbol)
            left.bar_label(bars, fmt="%.1f", fontsize=9 if len(species) < 5 else 6, color=INK)
        left.set_xticks(range(3), ["x", "y (tilt axis)", "z"])
        legend(left, 4)
    probability = _inputs.column(atoms, "species_probability")
    if probability is None or not atoms.numbers.any():
        nothing(right, "no species were assigned")
    else:
        edges = np.linspace(min(probability.min(), 0.5), 1, 21)
        groups = [np.minimum(probability[s.members], 1) for s in species]
        colours = [s.colour for s in species]
        symbols = [s.symbol for s in species]
        right.hist(groups, edges.tolist(), color=colours, label=symbols)
        right.set(yscale="log", ylim=(0.6, 3 * len(atoms)))
        right.minorticks_off()
        right.legend(loc="upper left", frameon=False, fontsize=9, ncols=4, handlelength=1.4)
    return figure


@checks.public
def plot_errors(atoms: Atoms, truth: Atoms) -> Figure:
    """Position errors, their RMS along each axis, and where sites are missing or false.

    Parameters
    ----------
    atoms, truth
        Matched as by `pcaet.compare`. Error bars, if any, stand beside the measured RMS.
    """
    _inputs.check_atoms("atoms", atoms)
    _inputs.check_atoms("truth", truth)
    figure = _style.blank(3.7)
    found = _structure.agreement(atoms, truth)
    left, middle, right = figure.subplots(1, 3, width_ratios=[4, 3, 4])
    chart(left, "Position error", "distance from the true atom (pm)", "atoms")
    chart(middle, "Along each axis", "", "RMS (pm)")
    chart(right, "Mistaken sites, seen along z", "x (Å)", "y (Å)")
    if len(found.matched):
        errors = PM_PER_ANGSTROM * np.linalg.norm(found.offsets, axis=1)
        edges = np.linspace(0, max(1.2 * np.quantile(errors, 0.995), 0.1), _bins(len(errors)) + 1)
        for s in species_of(atoms):
            _histogram(left, errors[s.members[found.matched]], edges, s.colour, s.symbol)
        mean = errors.mean()
        left.axvline(mean, color=INK, ls="--", lw=1, ymax=0.85, label=f"mean {mean:.1f} pm")
        legend(left, 3)
        bars = [("measured", ACCENT, found.offsets)]
        sigmas = _inputs.error_bars(atoms)
        if sigmas is not None:
            bars.append(("error bars", GREY, sigmas[found.matched]))
        width = 0.8 / len(bars)
        for rank, (label, colour, values) in enumerate(bars):
            x = np.arange(3) - 0.4 + (rank + 0.5) * width
            rms = np.sqrt(np.mean(values**2, axis=0))
            drawn = middle.bar(x, PM_PER_ANGSTROM * rms, width, color=colour, label=label)
            middle.bar_label(drawn, fmt="%.1f", fontsize=9, color=INK)
        middle.set_xticks(range(3), list("xyz"))
        legend(middle, 2)
    else:
        for axes in (left, middle):
            nothing(axes, "no atoms match")

    outline = truth.positions[:: len(truth) // 8000 + 1]
    right.plot(outline[:, 0], outline[:, 1], ".", color="#dfe4ea", ms=4, mew=0)
    for label, colour, marker, sites in (
        ("missing", _style.MISSING, "s", found.missing),
        ("false", _style.FALSE, "D", atoms.positions[found.false]),
        ("wrong species", _style.WRONG, "^", atoms.positions[found.wrong]),
    ):
        size = 5 if len(sites) < 200 else 2.5
        label = f"{len(sites):,} {label}"
        right.plot(*sites[:, :2].T, marker, color=colour, ms=size, mec=INK, mew=0.3, label=label)
    right.set_aspect("equal", adjustable="datalim")
    figure.legend(handles=right.lines[1:], loc="outside lower right", ncols=3, frameon=False)
    return figure
