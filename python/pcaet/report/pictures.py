"""Pictures of the images, of their spectra and waves, and of the potential."""

import math
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from ase import Atoms
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy import ndimage

from ..calibration import periodograms
from ..focal.result import ExitWave
from ..models.measurements import Measurements
from ..models.modes import mode_of_result
from ..models.prediction import predict
from ..models.resampling import resampled
from ..physics import counts, geometry, optics, spectra
from ..physics.reconstruction import Reconstruction
from ..physics.series import TiltSeries, check_series
from ..runtime import checks
from ..runtime.arrays import Flags, Floats, Images
from ..runtime.checks import InputError
from ._structure import Agreement, Structure
from ._style import blank, chart, picture, spread, view

#: Atoms this close to a slice, in Å, show in it.
SLICE_REACH = 0.6
# For the slices across z, x and y: the coordinates that run rightwards and upwards.
_PLANES = {2: (0, 1), 0: (2, 1), 1: (0, 2)}
# Spectra end at this frequency in 1/Å, beyond which hardly any specimen shows rings.
_LAST_RING = 1.0


def _least_tilted(series: TiltSeries, angles: Floats) -> int:
    """The tilt nearest to 0° that is not wholly masked."""
    order: list[int] = np.argsort(np.hypot(*angles.T[: geometry.ROLL]), kind="stable").tolist()
    return next((tilt for tilt in order if not counts.masked(series, tilt).all()), order[0])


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
    checks.instance("result", result, Reconstruction)
    angles = geometry.stage_angles(series.tilt_angles)
    if result.alignment:
        series = result.alignment.apply(series)
    if result.voxel_size > series.pixel_size and "pixel_size" in result.settings:
        series = resampled(series, result.voxel_size)
    tilts, defoci, ny, nx = series.images.shape
    if tilt is None:
        tilt = _least_tilted(series, angles)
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
    greys = np.quantile(predicted + residual.filled(0), [0.002, 0.998])
    limit = np.quantile(abs(residual).filled(0), 0.998) or 1e-6

    rows = spread(defoci)
    figure = blank(1.3 + len(rows) * 3.4 * np.clip(ny / nx, 0.4, 1.3))
    grid = figure.subplots(len(rows), 3, squeeze=False)
    for (left, middle, right), index in zip(grid, rows, strict=True):
        grey = picture(left, measured[index], result.voxel_size, *greys)
        picture(middle, predicted[index], result.voxel_size, *greys)
        signed = picture(right, residual[index], result.voxel_size, -limit, limit, "RdBu_r")
        name = f"defocus {series.defocus[tilt, index]:,.0f} Å" if has_lens else f"frame {index}"
        chart(left, f"Measured at {view(angles[tilt])}, {name}")
        chart(middle, "Predicted")
        chart(right, "Residual")
    unit = "vacuum = 1" if has_lens else "image unit"
    figure.colorbar(grey, ax=grid[:, :2], location="bottom", label=f"intensity ({unit})", aspect=40)
    figure.colorbar(signed, ax=grid[:, 2], location="bottom", label="measured − predicted")
    return figure


def plot_thon_rings(series: TiltSeries) -> Figure:
    """The power spectra of the least tilted images, each beside the rings of its stated lens."""
    angles = geometry.stage_angles(series.tilt_angles)
    tilt = _least_tilted(series, angles)
    # A half plane out to the highest frequency that can show rings, with zero in its middle row.
    plane = periodograms.plane_of(series)
    highest = min(0.5 / series.pixel_size, optics.cutoff(series.microscope), _LAST_RING)
    rows = np.argsort(plane.qy[:, 0])
    band = np.ix_(rows[np.abs(plane.qy[rows, 0]) <= highest], plane.qx[0] <= highest)
    qy, qx, q = (each[band] for each in np.broadcast_arrays(plane.qy, plane.qx, plane.q))
    rings = max(min(len(q) // 2, q.shape[1] - 1), 1)
    ring = np.rint(q / highest * rings).clip(0, rings).astype(int)
    frequencies = spectra.ring_means(q, ring)[2:-1]

    transforms = periodograms.transforms(series, tilt)[0]
    columns = spread(len(transforms))
    figure = blank(5.8)
    figure.suptitle(f"Thon rings at {view(angles[tilt])}")
    panels = figure.subplots(2, len(columns), squeeze=False, height_ratios=(3, 2))
    for column, (above, below) in zip(columns, panels.T, strict=True):
        defocus = series.defocus[tilt, column]
        chi = optics.even_phase(series.microscope, qy, qx, defocus)
        model = np.sin(chi - np.arctan(series.absorption)) ** 2
        power = np.abs(transforms[column][band], dtype=float) ** 2
        # The mean stands in for the hole that the image's own mean leaves.
        logs = np.log(np.where(q > 0, power, power.mean()) + 1e-30)
        profile = spectra.ring_means(logs, ring)
        background = ndimage.gaussian_filter1d(profile, rings / 12, mode="nearest")
        flat = ndimage.gaussian_filter(logs - background[ring], max(rings / 128, 0.8))
        grey = np.interp(flat, np.percentile(flat, [3, 97]), [0, 1])

        # The spectrum is even, so its half turned about the origin is the left half.
        above.imshow(np.hstack([grey[::-1, :0:-1], model]), "gray", origin="lower")
        chart(above, f"defocus {defocus:,.0f} Å", "measured | model").set(xticks=[], yticks=[])
        chart(below, x="frequency (1/Å)", y="log power").set_yticks([])
        below.plot(frequencies, profile[2:-1], "k", lw=1)
        # The model's height is a fraction of the panel's.
        heights = spectra.ring_means(model, ring)[2:-1]
        below.fill_between(frequencies, heights, alpha=0.25, transform=below.get_xaxis_transform())
    return figure


def plot_phase(result: ExitWave, series: TiltSeries) -> Figure:
    """The phase of a series' waves at evenly spaced tilts."""
    angles = geometry.stage_angles(series.tilt_angles)
    tilts = spread(len(angles))
    phases = np.angle(result.wave[tilts])
    limits = np.percentile(phases, [0.1, 99.9])
    figure = blank(9)
    side = math.ceil(math.sqrt(len(tilts)))
    for place, (tilt, phase) in enumerate(zip(tilts, phases, strict=True), 1):
        state = "" if result.converged[tilt] else ", not converged"
        axes = figure.add_subplot(side, side, place)
        chart(axes, f"Phase at {view(angles[tilt])}{state}")
        shown = picture(axes, phase, result.pixel_size, *limits)
    figure.colorbar(shown, ax=figure.axes, label="rad")
    return figure


def brightest(potential: Images) -> float:
    """The potential that shows as white: only the tops of the strongest atoms exceed it."""
    sample = potential.ravel()[:: max(potential.size // 500_000, 1) | 1]
    matter = sample[sample > 0.05 * sample.max()]
    return float(np.quantile(matter, 0.993)) if matter.size else 1.0


def fullest_planes(potential: Images) -> list[int]:
    """Along x, y and z: the index of the plane with the most contrast."""
    profiles = (np.einsum(f"zyx,zyx->{axis}", potential, potential) for axis in "xyz")
    return [int(p.argmax()) if p.any() else len(p) // 2 for p in profiles]


def volume_unit(result: Reconstruction) -> str:
    return mode_of_result(result).unit or "image unit / Å"


def _overlay(
    axes: Axes, normal: int, depth: float, structure: Structure, marks: list[Any], size: float
) -> None:
    """Mark the atoms near a slice across the axis `normal`. `size` is a mark's, in points²."""
    positions = structure.positions
    plane = _PLANES[normal]

    def near(sites: Floats) -> Flags:
        return np.abs(sites[:, normal] - depth) <= SLICE_REACH

    if (units := structure.tetrahedra) is not None:
        faces = units[near(positions[units[:, 0]])][:, list(combinations(range(1, 5), 3))]
        shapes = positions[:, plane][faces].reshape(-1, 3, 2).tolist()
        axes.add_collection(PolyCollection(shapes, fc="#ffd98a30", label="SiO₄"))
    for symbol, colour, members in structure.species:
        x, y = positions[members & near(positions)][:, plane].T
        axes.scatter(x, y, size, fc="none", ec=colour, lw=min(size / 14, 0.7), label=symbol)
    for label, colour, marker, sites in marks:
        axes.plot(*sites[near(sites)][:, plane].T, marker, mfc="none", mec=colour, label=label)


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
    checks.instance("result", result, Reconstruction)
    atoms = Atoms() if atoms is None else atoms
    structure = Structure(atoms)
    mistakes = [] if truth is None or not atoms else Agreement(atoms, truth).marks[:2]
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

    widths = sizes[[0, 2, 0]]
    inches = min(9.2 / widths.sum(), 6 / sizes.max())  # for a voxel, the same in every panel
    figure = blank(1.3 + max(sizes[1:].max() * inches, 1.5))
    size = min((100 * inches / voxel) ** 2, 60)  # a little wider than an atom
    panels = figure.subplots(1, 3, width_ratios=np.maximum(widths * inches, 1))
    for axes, (normal, plane) in zip(panels, _PLANES.items(), strict=True):
        image = np.moveaxis(potential, 2 - normal, 0)[indices[normal]]
        shown = picture(axes, image.T if normal == 0 else image, voxel, 0, white)
        labels = ("xyz"[axis] for axis in plane)
        chart(axes, f"{'xyz'[normal]} = {depths[normal]:.2f} Å", *labels)
        _overlay(axes, normal, depths[normal], structure, mistakes, size)
    quantity = "potential" if mode_of_result(result).unit else "density"
    figure.colorbar(shown, ax=panels, label=f"{quantity} ({volume_unit(result)})", shrink=0.8)
    if atoms:
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=10)
    return figure
