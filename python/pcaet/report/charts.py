"""Charts of the cost, of the atoms and of the validation."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import chemical_symbols
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..models.modes import mode_of_result
from ..physics.reconstruction import Reconstruction
from ..runtime import checks
from ..runtime.arrays import Floats
from ..runtime.checks import InputError
from ..scoring.halves import THRESHOLD
from ..tracing.species import identify
from ._inputs import noise_cost, number
from ._structure import Agreement, Structure, rms
from ._style import PALETTE, blank, chart, nothing

_PAIR_REACH = 4.2  # Å: the first two shells of most solids


def _histograms(axes: Axes, structure: Structure, values: Any, bins: Any, **style: Any) -> None:
    """Of a value of each atom, for each species."""
    symbols, colours, members = zip(*structure.species, strict=True)
    labels = [f"{symbol} ({each.sum():,})" for symbol, each in zip(symbols, members, strict=True)]
    axes.hist([values[each] for each in members], bins, color=colours, label=labels, **style)


def _populations(axes: Axes, structure: Structure, values: Floats) -> Floats:
    """Overlapping histograms from 0, without the farthest outliers. Returns the bins' edges."""
    end = max(1.2 * np.quantile(values, 0.995), 1e-6)
    edges = np.linspace(0, end, 10 + min(math.isqrt(len(values)), 90))
    _histograms(axes, structure, values, edges, histtype="stepfilled", alpha=0.6)
    return edges


def _bars(axes: Axes, groups: list[tuple[str, str, Floats]]) -> None:
    """Side by side along x, y and z: the heights of each label and colour."""
    width = 0.8 / len(groups)
    for rank, (label, colour, heights) in enumerate(groups):
        bars = axes.bar(np.arange(3) + rank * width, heights, width, color=colour, label=label)
        axes.bar_label(bars, fmt="%.1f", fontsize="small")
    axes.set_xticks(np.arange(3) + 0.4 - width / 2, ["x", "y (tilt axis)", "z"])
    axes.legend(ncols=4)


@checks.public
def plot_cost(result: Reconstruction) -> Figure:
    """The cost in each iteration, against the level that noise alone would give.

    Parameters
    ----------
    result
        The level is its setting ``noise_cost``, and is left out if far below the curve.
    """
    checks.instance("result", result, Reconstruction)
    figure = blank()
    residual = "amplitude residual" if mode_of_result(result).has_lens else "residual"
    axes = chart(figure.subplots(), "Cost", "iteration", f"Σ ({residual})²")
    axes.plot(range(1, len(result.cost) + 1), result.cost, ".-", label="reconstruction")
    if noise := noise_cost(result):
        axes.axhline(noise, color="k", ls="--", label="noise alone")
    if len(result.cost) and max(result.cost) > 20 * min(result.cost) > 0:
        axes.set_yscale("log")
    axes.locator_params("x", integer=True)
    axes.legend()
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
    structure = Structure(atoms[traced])
    edges = _populations(axes, structure, values)
    if (
        len(numbers := np.unique(atoms.numbers[traced & (atoms.numbers > 0)])) > 1
        and np.ptp(values) > 0
    ):
        x = np.linspace(0, edges[-1], 400)
        # What a bin about each x would hold: a population may be narrower than the bins.
        within = x[:, None] + np.linspace(-0.5, 0.5, 25) * edges[1]
        densities = np.exp(identify(values, numbers, None).log_densities(within.ravel()))
        curves = densities.reshape(-1, *within.shape).mean(axis=2) * len(values) * edges[1]
        axes.plot(x, curves.T, "k", lw=1)[0].set_label("fitted populations")
    if (threshold := number(atoms.info, "threshold")) is not None:
        axes.axvline(threshold, color="k", ls="--", label="threshold")
    axes.legend()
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
    left, right = figure.subplots(1, 2)
    chart(left, "Pair distances", "distance (Å)", "pairs")
    chart(right, "Coordination", "bonded neighbours", "atoms")
    indices, distances = structure.pairs(_PAIR_REACH)
    if not len(distances):
        nothing("no neighbouring atoms", left)
        return figure

    pairs = np.sort(atoms.numbers[indices])
    kinds, counts = np.unique(pairs, axis=0, return_counts=True)
    for kind in kinds[np.argsort(-counts)[: len(PALETTE)]]:
        chosen = distances[(pairs == kind).all(axis=1)]
        label = "–".join(chemical_symbols[number] for number in kind[::-1])
        left.hist(chosen, 148, range=(0.5, _PAIR_REACH), histtype="step", label=label)
    left.legend(ncols=2)

    neighbours = structure.coordination()
    _histograms(right, structure, neighbours, np.arange(neighbours.max() + 2) - 0.5)
    right.locator_params("x", nbins=10, integer=True)
    right.legend()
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
        _bars(left, [(s.symbol, s.colour, sigmas[s.members].mean(0)) for s in structure.species])
    if (probability := structure.probability) is None:
        nothing("no species were assigned", right)
    else:
        edges = np.linspace(min(probability.min(), 0.5), 1, 21)
        _histograms(right, structure, np.minimum(probability, 1), edges, log=True)
        right.set_ylim(0.6)
        right.minorticks_off()
        right.legend()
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
    figure = blank()
    left, middle, right = figure.subplots(1, 3)
    chart(left, "Position error", "distance from the true atom (pm)", "atoms")
    chart(middle, "Along each axis", "", "RMS (pm)")
    chart(right, "Mistaken sites, seen along z", "x (Å)", "y (Å)")
    if len(errors := np.linalg.norm(found.offsets, axis=1)):
        _populations(left, Structure(atoms[found.matched]), errors)
        left.axvline(errors.mean(), color="k", ls="--", label=f"mean {errors.mean():.1f} pm")
        left.legend()
        groups = [("measured", "C0", rms(found.offsets, 0))]
        if (sigmas := structure.error_bars) is not None:
            groups.append(("error bars", "grey", rms(sigmas[found.matched], 0)))
        _bars(middle, groups)
    else:
        nothing("no atoms match", left)

    right.plot(*truth.positions.T[:2], ".", color="gainsboro", mew=0)
    for label, colour, marker, sites in found.marks:
        right.plot(*sites.T[:2], marker, color=colour, ms=3, label=f"{len(sites):,} {label}")
    right.axis("equal")
    right.legend(loc="upper left", bbox_to_anchor=(1, 1))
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
    axes.plot(*curve, label="between the halves")
    axes.axhline(THRESHOLD, color="k", ls="--", label=f"{THRESHOLD}")
    axes.legend()
    return figure
