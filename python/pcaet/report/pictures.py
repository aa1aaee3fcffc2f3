"""Figures of the images and of the potential."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from numpy.typing import NDArray

from ..models.measurements import LineIntegrals
from ..models.prediction import predict
from ..models.resampling import resampled
from ..physics import counts, geometry
from ..physics.reconstruction import Reconstruction
from ..physics.series import PROJECTION, TiltSeries, check_series
from ..runtime import checks
from ..runtime.checks import InputError
from . import _inputs, _structure, _style

#: Atoms this close to a slice, in Å, show in it.
SLICE_REACH = 0.6
#: For the slices across z, x and y: the coordinates that run rightwards and upwards.
PLANES = {2: (0, 1), 0: (2, 1), 1: (0, 2)}
_MOST_DEFOCI = 4
_MASKED = "#e6c84f"  # in neither colour map


def _show(
    axes: Axes, image: NDArray[np.float32], pixel: float, colours: str, low: float, high: float
) -> AxesImage:
    top, right = (size * pixel / 2 for size in image.shape)
    axes.set(xticks=[], yticks=[], frame_on=False)
    extent = (-right, right, -top, top)
    shown = axes.imshow(image, colours, vmin=low, vmax=high, origin="lower", extent=extent)
    shown.set_cmap(shown.get_cmap().with_extremes(bad=_MASKED))
    axes.set_autoscale_on(False)
    return shown


@checks.public
def plot_images(series: TiltSeries, result: Reconstruction, *, tilt: int | None = None) -> Figure:
    """Measured, predicted and residual images, with a row for each defocus.

    Parameters
    ----------
    series
        The measurements. Of more than four defoci, four are shown.
    result
        The potential that predicts them, with its alignment if it has one.
    tilt
        The index of the tilt. By default the one nearest to 0° that is not wholly masked.
    """
    check_series(series)
    _inputs.check_result(result)
    tilts, defoci, ny, nx = series.images.shape
    angles = geometry.stage_angles(series.tilt_angles)
    if result.alignment is not None:
        series = result.alignment.apply(series)
    if result.voxel_size > series.pixel_size and "pixel_size" in result.settings:
        series = resampled(series, result.voxel_size)
    if tilt is None:
        nearest = np.argsort(np.hypot(*angles[:, : geometry.ROLL].T), kind="stable").tolist()
        tilt = next((t for t in nearest if not counts.masked(series, t).all()), nearest[0])
    if checks.integer("tilt", tilt, least=0) >= tilts:
        raise InputError(f"tilt is an index, and must be below {tilts}; got {tilt}")
    predicted = predict(series, result, [tilt], threads=1)[0]
    if series.contrast == PROJECTION:
        measured = LineIntegrals(series).read(tilt)
        predicted += (
            np.ma.masked_invalid(measured - predicted).mean((1, 2), keepdims=True).filled(0)
        )
        names = [f"frame {index}" for index in range(defoci)]
        unit = "image unit"
    else:
        exposure = counts.measure(series)
        measured = exposure.intensities(series, tilt)
        gains = exposure.gains(series)[tilt, :, None, None]
        measured = np.where(measured != counts.IGNORED, measured / gains, np.nan)
        names = [f"defocus {defocus:,.0f} Å" for defocus in series.defocus[tilt]]
        unit = "vacuum = 1"
    seen = np.isfinite(measured)
    residual = measured - predicted
    low, high = np.quantile(measured[seen] if seen.any() else predicted, [0.002, 0.998])
    limit = float(np.quantile(np.abs(residual[seen]), 0.998) if seen.any() else 0) or 1e-6

    rows = np.linspace(0, defoci - 1, min(defoci, _MOST_DEFOCI)).round().astype(int)
    figure = _style.blank(1.0 + len(rows) * 3.4 * float(np.clip(ny / nx, 0.4, 1.3)))
    grid = figure.subplots(len(rows), 3, squeeze=False)
    for row, index in zip(grid, rows, strict=True):
        grey = _show(row[0], measured[index], series.pixel_size, "gray", low, high)
        _show(row[1], predicted[index], series.pixel_size, "gray", low, high)
        signed = _show(row[2], residual[index], series.pixel_size, "RdBu_r", -limit, limit)
        row[0].set_ylabel(names[index], color=_style.INK)
        _style.scale_bar(row[0])
    titles = (f"Measured at {_style.view(angles[tilt])}", "Predicted", "Residual")
    for axes, title in zip(grid[0], titles, strict=True):
        _style.heading(axes, title)
    for shown, under, label, aspect in (
        (grey, grid[:, :2], f"intensity ({unit})", 50),
        (signed, grid[:, 2], "measured − predicted", 25),
    ):
        figure.colorbar(
            shown, ax=under, location="bottom", label=label, aspect=aspect, shrink=0.8, pad=0.01
        )
    return figure


def brightest(potential: NDArray[np.float32]) -> float:
    """The potential that shows as white: only the tops of the strongest atoms exceed it."""
    sample = potential.ravel()[:: max(potential.size // 500_000, 1) | 1]
    matter = sample[sample > 0.05 * sample.max()]
    return float(np.quantile(matter, 0.993)) if matter.size else 1.0


def fullest_planes(potential: NDArray[np.float32]) -> list[int]:
    """Along x, y and z: the index of the plane with the most contrast."""
    across_y = np.einsum("zyx,zyx->zy", potential, potential)
    across_x = np.einsum("zyx,zyx->x", potential, potential)
    profiles = (across_x, across_y.sum(axis=0), across_y.sum(axis=1))
    return [int(p.argmax()) if p.any() else len(p) // 2 for p in profiles]


def _overlay(
    panels: Sequence[Axes],
    depths: NDArray[np.float64],
    atoms: Atoms,
    truth: Atoms | None,
    scale: float,
) -> None:
    """Mark the atoms near each slice. `depths` are the slices' x, y and z, and `scale` is in
    points per Å.
    """
    positions = atoms.positions
    marks = [(s.symbol, s.colour, "o", positions[s.members]) for s in _style.species_of(atoms)]
    if truth is not None:
        found = _structure.agreement(atoms, truth)
        marks.append(("missing", _style.MISSING, "s", found.missing))
        marks.append(("false", _style.FALSE, "D", positions[found.false]))
    units = _structure.tetrahedra(atoms)
    for axes, (normal, plane) in zip(panels, PLANES.items(), strict=True):
        if units is not None:
            near = units[np.abs(positions[units[:, 0], normal] - depths[normal]) <= SLICE_REACH]
            faces = positions[:, plane][near[:, [[1, 2, 3], [1, 2, 4], [1, 3, 4], [2, 3, 4]]]]
            shapes = list(faces.reshape(-1, 3, 2))
            axes.add_collection(PolyCollection(shapes, fc="#ffd98a30", ec="none", label="SiO₄"))
        size = min((1.4 * scale) ** 2, 60)  # in points²: a little wider than an atom
        for label, colour, marker, sites in marks:
            x, y = sites[np.abs(sites[:, normal] - depths[normal]) <= SLICE_REACH][:, plane].T
            area = size if marker == "o" else size + 16
            width = min(size / 14, 0.7) if marker == "o" else 1.0
            axes.scatter(x, y, area, marker=marker, fc="none", ec=colour, lw=width, label=label)


@checks.public
def plot_slices(
    result: Reconstruction,
    atoms: Atoms | None = None,
    *,
    truth: Atoms | None = None,
    through: Sequence[float] | None = None,
) -> Figure:
    """Slices of the potential across z, x and y.

    Parameters
    ----------
    result
        The potential.
    atoms
        Those within 0.6 Å of a slice are marked on it, with their SiO₄ tetrahedra.
    truth
        With `atoms`, to mark missing and false sites.
    through
        The point ``(x, y, z)`` that the slices share, in Å from the centre. By default each slice
        is the one with the most contrast.
    """
    _inputs.check_result(result)
    for name, given in (("atoms", atoms), ("truth", truth)):
        if given is not None:
            _inputs.check_atoms(name, given)
    potential = result.potential
    voxel = result.voxel_size
    sizes = np.array(potential.shape[::-1])
    if through is None:
        indices = np.array(fullest_planes(potential))
    else:
        point = checks.real_array("through", through)
        if point.shape != (3,) or np.any(np.abs(point) > sizes * voxel / 2):
            raise InputError(
                f"through must be a point (x, y, z) within ±{sizes * voxel / 2} Å, got {through!r}"
            )
        indices = np.clip(np.rint(point / voxel + (sizes - 1) / 2), 0, sizes - 1).astype(int)
    depths = (indices - (sizes - 1) / 2) * voxel
    white = brightest(potential)

    widths = sizes[[right for right, _ in PLANES.values()]]
    height = sizes[1:].max()
    inches = min(9.6 / widths.sum(), 6 / height)  # for a voxel, the same in every panel
    figure = _style.blank(0.9 + max(height * inches, 1.5))
    panels = figure.subplots(1, 3, width_ratios=np.maximum(widths * inches, 1))
    for axes, (normal, (right, up)) in zip(panels, PLANES.items(), strict=True):
        image = np.moveaxis(potential, 2 - normal, 0)[indices[normal]]
        shown = _show(axes, image.T if normal == 0 else image, voxel, "gray", 0, white)
        title = f"{'xyz'[normal]} = {depths[normal]:.2f} Å"
        _style.heading(axes, title)
        compass = f"{'xyz'[up]} ↑  {'xyz'[right]} →"
        axes.text(
            0.97, 0.98, compass, c="w", ha="right", va="top", size=9, transform=axes.transAxes
        )
        _style.scale_bar(axes)
    quantity = "density" if _inputs.projected(result) else "potential"
    label = f"{quantity} ({_inputs.volume_unit(result)})"
    figure.colorbar(shown, ax=panels, label=label, shrink=0.85, pad=0.015)
    if atoms is not None and len(atoms) + len(truth or ()):
        _overlay(panels, depths, atoms, truth, 72 * inches / voxel)
        handles, labels = panels[0].get_legend_handles_labels()
        key = figure.legend(handles, labels, loc="outside lower center", ncols=10, frameon=False)
        for handle, label in zip(key.legend_handles, labels, strict=True):
            if handle is not None:
                handle.set(**{"alpha": 1} if label == "SiO₄" else {"sizes": [40], "lw": 1.5})
    return figure
