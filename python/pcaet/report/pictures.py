"""Figures of the images and of the potential."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from numpy.typing import NDArray

from ..models.measurements import Measurements
from ..models.modes import mode_of_result
from ..models.prediction import predict
from ..models.resampling import resampled
from ..physics import geometry
from ..physics.geometry import Floats
from ..physics.reconstruction import Reconstruction
from ..physics.series import TiltSeries, check_series
from ..runtime import checks
from ..runtime.checks import InputError
from ._inputs import check, least_tilted
from ._structure import Agreement, Marks, Structure
from ._style import MOST_DEFOCI, blank, heading, picture, scale_bar, spread, view

#: Atoms this close to a slice, in Å, show in it.
SLICE_REACH = 0.6
# For the slices across z, x and y: the coordinates that run rightwards and upwards.
_PLANES = {2: (0, 1), 0: (2, 1), 1: (0, 2)}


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
    check("result", result, Reconstruction)
    angles = geometry.stage_angles(series.tilt_angles)
    if result.alignment:
        series = result.alignment.apply(series)
    if result.voxel_size > series.pixel_size and "pixel_size" in result.settings:
        series = resampled(series, result.voxel_size)
    tilts, defoci, ny, nx = series.images.shape
    if tilt is None:
        tilt = least_tilted(series)
    if checks.integer("tilt", tilt, least=0) >= tilts:
        raise InputError(f"tilt is an index, and must be below {tilts}; got {tilt}")
    predicted = predict(series, result, [tilt], threads=1)[0]
    source = Measurements(series)
    if has_lens := source.mode.has_lens:
        measured = np.ma.masked_less(source.views.detector.intensities(series, tilt), 0)
        measured /= source.views.gains[tilt, :, None, None]
    else:  # each image stands on its own background
        measured = np.ma.masked_invalid(source.read(tilt))
        predicted += (measured - predicted).mean((1, 2), keepdims=True).filled(0)
    residual = measured - predicted
    greys = np.quantile(measured.compressed() if measured.count() else predicted, [0.002, 0.998])
    limit = np.quantile(abs(residual).compressed() if measured.count() else 0, 0.998) or 1e-6

    rows = spread(defoci, MOST_DEFOCI)
    figure = blank(1.0 + len(rows) * 3.4 * np.clip(ny / nx, 0.4, 1.3))
    grid = figure.subplots(len(rows), 3, squeeze=False)
    for (left, middle, right), index in zip(grid, rows, strict=True):
        grey = picture(left, measured[index], result.voxel_size, *greys)
        picture(middle, predicted[index], result.voxel_size, *greys)
        signed = picture(right, residual[index], result.voxel_size, -limit, limit, "RdBu_r")
        defocus = series.defocus[tilt, index]
        left.set_ylabel(f"defocus {defocus:,.0f} Å" if has_lens else f"frame {index}")
        scale_bar(left)
    titles = (f"Measured at {view(angles[tilt])}", "Predicted", "Residual")
    for axes, title in zip(grid[0], titles, strict=True):
        heading(axes, title)
    unit = "vacuum = 1" if has_lens else "image unit"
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


def volume_unit(result: Reconstruction) -> str:
    return mode_of_result(result).unit or "image unit / Å"


def _overlay(
    panels: Sequence[Axes], depths: Floats, structure: Structure, marks: list[Marks], scale: float
) -> None:
    """Mark the atoms near the slices at x, y and z = `depths`. `scale` is in points per Å."""
    positions = structure.positions
    species = [Marks(s.symbol, s.colour, "o", positions[s.members]) for s in structure.species]
    size = min((1.4 * scale) ** 2, 60)  # in points²: a little wider than an atom
    for axes, (normal, plane) in zip(panels, _PLANES.items(), strict=True):
        if (units := structure.tetrahedra) is not None:
            near = units[np.abs(positions[units[:, 0], normal] - depths[normal]) <= SLICE_REACH]
            faces = positions[:, plane][near[:, [[1, 2, 3], [1, 2, 4], [1, 3, 4], [2, 3, 4]]]]
            shapes = faces.reshape(-1, 3, 2).tolist()
            axes.add_collection(PolyCollection(shapes, fc="#ffd98a30", ec="none", label="SiO₄"))
        for label, colour, marker, sites in species + marks:
            x, y = sites[np.abs(sites[:, normal] - depths[normal]) <= SLICE_REACH][:, plane].T
            area, width = (size, min(size / 14, 0.7)) if marker == "o" else (size + 16, 1.0)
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
    check("result", result, Reconstruction)
    structure = None if atoms is None else Structure(atoms)
    mistakes = [] if atoms is None or truth is None else Agreement(atoms, truth).marks[:2]
    potential = result.potential
    voxel = result.voxel_size
    sizes = np.array(potential.shape[::-1])
    if through is None:
        indices = fullest_planes(potential)
    else:
        point = checks.real_array("through", through)
        if point.shape != (3,) or np.any(np.abs(point) > sizes * voxel / 2):
            raise InputError(
                f"through must be a point (x, y, z) within ±{sizes * voxel / 2} Å, got {through!r}"
            )
        indices = np.rint(point / voxel + (sizes - 1) / 2).clip(0, sizes - 1).astype(int)
    depths = (indices - (sizes - 1) / 2) * voxel
    white = brightest(potential)

    widths = sizes[[right for right, _ in _PLANES.values()]]
    height = sizes[1:].max()
    inches = min(9.6 / widths.sum(), 6 / height)  # for a voxel, the same in every panel
    figure = blank(0.9 + max(height * inches, 1.5))
    panels = figure.subplots(1, 3, width_ratios=np.maximum(widths * inches, 1))
    for axes, (normal, (right, up)) in zip(panels, _PLANES.items(), strict=True):
        image = np.moveaxis(potential, 2 - normal, 0)[indices[normal]]
        shown = picture(axes, image.T if normal == 0 else image, voxel, 0, white)
        heading(axes, f"{'xyz'[normal]} = {depths[normal]:.2f} Å")
        compass = f"{'xyz'[up]} ↑  {'xyz'[right]} →"
        axes.text(
            0.97, 0.98, compass, c="w", ha="right", va="top", size=9, transform=axes.transAxes
        )
        scale_bar(axes)
    quantity = "potential" if mode_of_result(result).unit else "density"
    label = f"{quantity} ({volume_unit(result)})"
    figure.colorbar(shown, ax=panels, label=label, shrink=0.85, pad=0.015)
    if structure and (atoms or truth):
        _overlay(panels, depths, structure, mistakes, 72 * inches / voxel)
        handles, labels = panels[0].get_legend_handles_labels()
        key = figure.legend(handles, labels, loc="outside lower center", ncols=10, frameon=False)
        for handle, label in zip(key.legend_handles, labels, strict=True):
            if handle is not None:
                handle.set(**{"alpha": 1} if label == "SiO₄" else {"sizes": [40], "lw": 1.5})
    return figure
