"""Charts of the cost, of the atoms and of the validation."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from ase import Atoms
from matplotlib.axes import Axes
from scipy.special import ndtr

from ..physics.reconstruction import Reconstruction
from ..runtime import checks
from ..runtime.arrays import Floats
from ..runtime.checks import InputError
from ..scoring.halves import THRESHOLD
from ._pairs import RADII, pair_distributions
from ._structure import Agreement, column, coordination, error_bars, probabilities, rms, species
from ._style import MISTAKES, Figure, nothing, panels
from ._summary import noise_cost, number


def _histograms(axes: Axes, atoms: Atoms, values: Any, edges: Any = None) -> Any:
    """Of a value of each atom, for each species. By default from 0, less the farthest outliers."""
    if edges is None:
        end = max(1.2 * np.quantile(values, 0.995), 1e-6)
        edges = np.linspace(0, end, 10 + min(int(len(values) ** 0.5), 90))
    for symbol, members in species(atoms).items():
        label = f"{symbol} ({len(members):,})"
        axes.hist(values[members], edges, histtype="stepfilled", alpha=0.6, label=label)
    axes.legend()
    return edges


def _level(line: Any, value: float | None, label: str) -> None:
    """A dashed `line` at a value, if there is one."""
    if value is not None:
        line(value, color="k", ls="--", label=label).axes.legend()


@checks.public
def plot_cost(result: Reconstruction) -> Figure:
    """The cost in each iteration, against the level that noise alone would give.

    Parameters
    ----------
    result
        The level is its setting ``noise_cost``, and is left out if far below the curve.
    """
    checks.instance("result", result, Reconstruction)
    figure, axes = panels(("Cost", "iteration", "Σ residual²"))
    axes.plot(range(1, len(result.cost) + 1), result.cost, ".-", label="reconstruction")
    axes.locator_params("x", integer=True)
    _level(axes.axhline, noise_cost(result), "noise alone")
    return figure


@checks.public
def plot_intensities(atoms: Atoms) -> Figure:
    """The histogram of the traced atoms' intensities, with a Gaussian fitted to each species.

    Parameters
    ----------
    atoms
        From `pcaet.trace`, with the column ``intensity``.
    """
    values = column(atoms, "intensity")
    figure, axes = panels(("Traced intensities", "amplitude × width^1.5", "atoms"))
    # An atom that refinement added has none.
    if values is None or not any(traced := values > 0):
        nothing("no traced intensities", axes)
        return figure
    atoms, values = atoms[traced], values[traced]
    edges = _histograms(axes, atoms, values)
    for members in species(atoms).values():
        own = values[members]
        below = len(own) * ndtr((edges - own.mean()) / (own.std() + 1e-30))
        axes.plot(edges[1:] - edges[1] / 2, np.diff(below), "k", lw=1)
    _level(axes.axvline, number(atoms.info, "threshold"), "threshold")
    return figure


@checks.public
def plot_bonds(atoms: Atoms) -> Figure:
    """The pair distribution function g(r) of each pair of species, and the coordination.

    Parameters
    ----------
    atoms
        g(r) runs to 10 Å, and is corrected for the particle's shape: an ideal gas of any shape
        gives 1. Two atoms are bonded within 1.2 times the sum of their covalent radii.
    """
    checks.atoms("atoms", atoms)
    figure, left, right = panels(
        ("Pair distribution", "r (Å)", "g(r)"),
        ("Coordination", "bonded neighbours", "atoms"),
        width_ratios=(2, 1),
        wspace=0.2,
    )
    if len(atoms) < 2:
        for axes in (left, right):
            nothing("no neighbouring atoms", axes)
        return figure
    for name, values in pair_distributions(atoms):
        left.plot(RADII, values, lw=1, label=name)
    left.set(xlim=(0, 10), ylim=0)
    left.axhline(1, color="k", lw=0.5)
    left.legend(ncols=3, loc="upper right")
    neighbours = coordination(atoms)
    _histograms(right, atoms, neighbours, np.arange(neighbours.max() + 2) - 0.5)
    right.locator_params("x", nbins=8, integer=True)
    return figure


@checks.public
def plot_uncertainty(atoms: Atoms) -> Figure:
    """The error bars of each species, and how sure the atoms' species are.

    Parameters
    ----------
    atoms
        From `pcaet.refine`. Traced atoms have species probabilities, but no error bars.
    """
    figure, left, right = panels(
        ("Error bars", "", "mean standard error (pm)"),
        ("Species probability", "probability of the assigned species", "atoms"),
    )
    if (sigmas := error_bars(atoms)) is None:
        nothing("only refined atoms that explain\nthe images have error bars", left)
    else:
        _by_axis(left, {symbol: sigmas[each].mean(0) for symbol, each in species(atoms).items()})
    if (probability := probabilities(atoms)) is None:
        nothing("no species were assigned", right)
    else:
        _histograms(right, atoms, probability.clip(0.5, 1), np.linspace(0.5, 1, 21))
        right.set(yscale="log", ylim=0.6)
        right.yaxis.set_major_formatter("{x:g}")  # Powers of ten would load the slow mathtext.
        right.minorticks_off()
    return figure


def _by_axis(axes: Axes, groups: Mapping[str, Floats]) -> None:
    """Some values along x, y and z."""
    for label, values in groups.items():
        axes.plot(["x", "y (tilt axis)", "z"], values, "o:", label=label)
    axes.set(xmargin=0.2, ylim=0)
    axes.legend(ncols=4)


@checks.public
def plot_errors(atoms: Atoms, truth: Atoms) -> Figure:
    """Position errors, their RMS along each axis, and where sites are missing or false.

    Parameters
    ----------
    atoms, truth
        Matched as by `pcaet.compare`. Error bars, if any, stand beside the measured RMS.
    """
    sigmas, found = error_bars(atoms), Agreement(atoms, truth)
    figure, left, middle, right = panels(
        ("Position error", "distance from the true atom (pm)", "atoms"),
        ("Along each axis", "", "RMS (pm)"),
        ("Mistaken sites, seen along z", "x (Å)", "y (Å)"),
    )
    if len(found.matched):
        _histograms(left, atoms[found.matched], np.linalg.norm(found.offsets, axis=1))
        stated = {} if sigmas is None else {"error bars": rms(sigmas[found.matched], 0)}
        _by_axis(middle, {"measured": rms(found.offsets, 0), **stated})
    else:
        nothing("no atoms match", left)
    right.plot(*truth.positions.T[:2], ".", color="gainsboro", mew=0)
    for name, sites in found.sites.items():
        right.plot(*sites.T[:2], ".", color=MISTAKES[name], label=f"{len(sites):,} {name}")
    right.axis("equal")
    right.legend(loc="upper right", fontsize="small")
    return figure


def plot_shell_correlation(validation: Mapping[str, Any]) -> Figure:
    """The Fourier shell correlation between the two halves of a validation."""
    figure, axes = panels(("Fourier shell correlation", "frequency (1/Å)", "FSC"))
    try:
        axes.plot("frequency", "correlation", data=dict(validation["fsc"]), label="of the halves")
    except (LookupError, TypeError, ValueError):
        raise InputError(
            "validation has no Fourier shell correlation", "give that of pcaet.run"
        ) from None
    _level(axes.axhline, THRESHOLD, f"{THRESHOLD}")
    return figure
