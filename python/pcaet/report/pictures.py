"""Pictures of the images, of their spectra and waves, and of the potential."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
from ase import Atoms
from matplotlib.collections import PolyCollection
from scipy import ndimage

from ..calibration import periodograms
from ..focal.result import ExitWave
from ..models.measurements import Measurements
from ..models.modes import mode_of_result
from ..models.prediction import predict
from ..models.resampling import resampled
from ..physics import counts, geometry, optics
from ..physics.reconstruction import Reconstruction
from ..physics.series import TiltSeries, check_series
from ..physics.spectra import centred, ring_means
from ..runtime import checks
from ..runtime.arrays import Images
from ..runtime.checks import InputError
from ._structure import Agreement, species, tetrahedra
from ._style import MISTAKES, Figure, panels, picture, spread, view

#: Atoms this close to a slice, in Å, show in it.
SLICE_REACH = 0.6
# For the slices across z, x and y: the coordinates that run rightwards and upwards.
_PLANES = {2: [0, 1], 0: [2, 1], 1: [0, 2]}
# Spectra end at this frequency in 1/Å, beyond which hardly any specimen shows rings.
_LAST_RING = 1.0
# The margins of a row of pictures, with a colour bar at its right.
_CLOSE: Any = {"left": 0.04, "right": 0.92, "wspace": 0.08}


def _least_tilted(series: TiltSeries) -> int:
    """The tilt nearest to 0° that is not wholly masked."""
    tilts, pitches, _ = geometry.stage_angles(series.tilt_angles).T
    order: list[int] = np.hypot(tilts, pitches).argsort(kind="stable").tolist()
    return next((tilt for tilt in order if not counts.masked(series, tilt).all()), order[0])


def _name(series: TiltSeries, tilt: int, frame: int | None = None) -> str:
    """A view's angles, and the defocus of one of its images if that has any."""
    defocus = frame is not None and series.defocus[tilt, frame]
    angles = view(geometry.stage_angles(series.tilt_angles)[tilt])
    return f"{angles}, defocus {defocus:,.0f} Å" if defocus else angles


def _greys(images: Any) -> Any:
    """The range of all but the extremes of some images, which may be masked."""
    return np.quantile(np.ma.compressed(images), [0.002, 0.998]) if np.ma.count(images) else (0, 1)


def _with_colour_bar(figure: Figure, shown: Any, label: str) -> Figure:
    figure.colorbar(shown, ax=figure.axes, label=label, fraction=0.02, pad=0.02, panchor=False)
    return figure


def _gallery(titles: list[str], images: Any, pixel: float, unit: str) -> Figure:
    """A row of images, which may be masked, on one grey scale."""
    figure, *row = panels(*zip(titles), height=1.2 + min(8.5 / len(titles), 5), **_CLOSE)
    for axes, image in zip(row, images, strict=True):
        axes.title.set_size("medium")
        shown = picture(axes, image, pixel, _greys(images))
    return _with_colour_bar(figure, shown, unit)


@checks.public
def plot_series(series: TiltSeries) -> Figure:
    """Up to four images of a series, from its lowest tilt to its highest.

    Parameters
    ----------
    series
        Slice it to choose the images, as in ``series[30]`` or ``series[:, 0]``. Masked pixels are
        yellow.
    """
    check_series(series)
    tilts, frames = np.divmod(spread(series.defocus.size), series.defocus.shape[1])
    tilts = geometry.stage_angles(series.tilt_angles)[:, geometry.TILT].argsort()[tilts]
    chosen = [*zip(tilts, frames, strict=True)]
    images = [np.ma.array(series.images[t, f], mask=counts.masked(series, t)[f]) for t, f in chosen]
    titles = [_name(series, *each) for each in chosen]
    return _gallery(titles, np.ma.array(images, float), series.pixel_size, "")


def plot_phase(result: ExitWave, series: TiltSeries) -> Figure:
    """The phase of a series' waves at evenly spaced tilts."""
    tilts = spread(len(series))
    titles = [
        f"Phase at {_name(series, t)}" + "\nnot converged" * (not result.converged[t])
        for t in tilts
    ]
    return _gallery(titles, np.angle(result.wave[tilts]), result.pixel_size, "rad")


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
    tilt = _least_tilted(series) if tilt is None else checks.integer("tilt", tilt, least=0)
    if tilt >= len(series):
        raise InputError(f"tilt is an index, and must be below {len(series)}; got {tilt}")
    if result.alignment:
        series = result.alignment.apply(series)
    if result.voxel_size > series.pixel_size and "pixel_size" in result.settings:
        series = resampled(series, result.voxel_size)
    predicted = predict(series, result, tilt)
    source = Measurements(series)
    if source.mode.has_lens:
        measured = np.ma.masked_less(source.views.detector.intensities(series, tilt), 0)
        measured /= source.views.gains[tilt, :, None, None]
    else:  # each image stands on its own background
        measured = np.ma.masked_invalid(source.read(tilt))
        predicted += (measured - predicted).mean((1, 2), keepdims=True).filled(0)
    residual = measured - predicted
    limit = _greys(abs(residual))[1] or 1e-6

    # Each panel holds all the rows: an axes costs more time than its picture.
    rows, voxel = spread(len(predicted))[::-1], result.voxel_size
    ny, nx = predicted.shape[1:]
    titles = f"Measured at {_name(series, tilt)}", "Predicted", "Residual"
    height = 1.2 + len(rows) * 3 * min(ny / nx, 1.3)
    figure, *row = panels(*zip(titles), height=height, **_CLOSE)
    scales = [(_greys(measured),)] * 2 + [((-limit, limit), "RdBu_r")]
    for axes, images, scale in zip(row, (measured, predicted, residual), scales, strict=True):
        shown = picture(axes, images[rows].reshape(-1, nx), voxel, *scale)
        axes.hlines(centred(len(rows) - 1) * ny * voxel, *axes.get_xlim(), "w", lw=4)
    if source.mode.has_lens:
        names = [f"defocus {value:,.0f} Å" for value in series.defocus[tilt, rows]]
        row[0].set_yticks(centred(len(rows)) * ny * voxel, names, rotation=90, va="center")
    return _with_colour_bar(figure, shown, "measured − predicted")


def plot_thon_rings(series: TiltSeries) -> Figure:
    """The power spectra of the least tilted images, each beside the rings of its stated lens.

    A defocus is that of the tilt axis, but the rings come from amorphous matter, such as a film
    below it. So they are drawn for the one depth, within half the field, that fits best.
    """
    tilt, plane, lens = _least_tilted(series), periodograms.plane_of(series), series.microscope
    rings = plane.rings(min(plane.shape) // 2)
    q = ring_means(plane.q, rings)
    highest = min(0.5 / series.pixel_size, optics.cutoff(lens), _LAST_RING)
    shown = (q > 0) & (q <= highest)
    frames = spread(series.defocus.shape[1])
    rate = np.pi * lens.wavelength * plane.q**2  # what χ falls by for each Å of defocus
    chi = optics.even_phase(lens, plane.qy, plane.qx) - np.arctan(series.absorption)
    chi = chi - rate * series.defocus[tilt, frames, None, None]

    logs = np.log(np.abs(periodograms.transforms(series, tilt)[0][frames]) + 1e-15)
    logs[:, 0, 0] = logs[:, 0, -1]  # The image's mean has been taken off.
    profiles = np.array([ring_means(each, rings) for each in logs])
    smooth = ndimage.gaussian_filter1d(profiles, shown.sum() / 12 + 0.1, mode="nearest")
    depths = np.linspace(-0.5, 0.5, 101) * series.images.shape[3] * series.pixel_size
    phases = [ring_means(each, rings) for each in chi]
    trials = np.cos(2 * (phases - ring_means(rate, rings) * depths[:, None, None]))
    depth = depths[np.tensordot(trials, (profiles - smooth) * shown).argmin()]

    pictures = [(_name(series, tilt, frame), "measured | model") for frame in frames]
    curves = [("", "frequency (1/Å)", "log power")] * len(frames)
    rows = min(len(frames), 2)
    figure, *row = panels(*pictures, *curves, rows=rows, height=1 + 2.8 * rows, hspace=0.15)
    figure.suptitle(
        f"Thon rings, for matter at {depth:+.0f} Å along the beam from the tilt axis", y=0.995
    )
    for k in range(len(frames)):
        above, below = row[k :: len(frames)]
        expected = np.sin(chi[k] - rate * depth) ** 2
        flat = ndimage.gaussian_filter(logs[k] - smooth[k, rings], max(shown.sum() / 128, 0.8))
        grey = np.interp(flat, np.percentile(flat[plane.q <= highest], [3, 97]), [0, 1])
        # The spectrum is even, so its half turned about the origin is the left half.
        grey, right = np.fft.fftshift([grey, expected], 1)
        extent = np.array([-0.5, 0.5, -0.5, 0.5]) / series.pixel_size
        above.imshow(np.hstack([grey[::-1, :0:-1], right]), "gray", origin="lower", extent=extent)
        above.set(xlim=(-highest, highest), ylim=(-highest, highest), xticks=[], yticks=[])
        below.plot(q[shown], profiles[k, shown], "k", lw=1)
        heights = ring_means(expected, rings)[shown]  # as a fraction of the panel's
        below.fill_between(q[shown], heights, fc="#3d9be950", transform=below.get_xaxis_transform())
        below.set_yticks([])
    return figure


def brightest(potential: Images) -> float:
    """The potential that shows as white: only the tops of the strongest atoms exceed it."""
    sample = potential.ravel()[:: potential.size // 500_000 | 1]
    matter = sample[sample > 0.05 * sample.max()]
    return float(np.quantile(matter, 0.993)) if matter.size else 1.0


def fullest_planes(potential: Images) -> list[int]:
    """Along x, y and z: the index of the plane with the most contrast."""
    profiles = (np.einsum(f"zyx,zyx->{axis}", potential, potential) for axis in "xyz")
    return [int(p.argmax()) if p.any() else len(p) // 2 for p in profiles]


def volume_unit(result: Reconstruction) -> str:
    return mode_of_result(result).unit or "image unit / Å"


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
    checks.atoms("atoms", atoms)
    volume, voxel = result.potential.T, result.voxel_size
    sizes = np.array(volume.shape)
    if through is None:
        indices = fullest_planes(result.potential)
    else:
        point = checks.real_array("through", through)
        if point.shape != (3,) or any(abs(point) > sizes * voxel / 2):
            raise InputError(
                f"through must be a point (x, y, z) within ±{sizes * voxel / 2} Å, got {through!r}"
            )
        indices = np.rint(point / voxel + (sizes - 1) / 2).clip(0, sizes - 1).astype(int)
    depths = (indices - (sizes - 1) / 2) * voxel

    inches = min(8.8 / sizes[[0, 2, 0]].sum(), 6 / sizes.max())  # for a voxel, in every panel
    figure, *row = panels(
        *((f"{'xyz'[n]} = {depths[n]:.2f} Å", "xyz"[r], "xyz"[u]) for n, (r, u) in _PLANES.items()),
        height=1.3 + max(sizes[1:]) * inches,
        width_ratios=sizes[[0, 2, 0]],
        **_CLOSE,
    )
    size = min(100 * inches / voxel, 8)  # in points, a little wider than an atom
    ring = {"marker": "o", "ms": size, "mew": size / 7}
    marks = [(symbol, atoms.positions[each], ring) for symbol, each in species(atoms).items()]
    for name, sites in Agreement(atoms, truth).sites.items() if truth is not None else ():
        marks.append((name, sites, {"marker": "s", "color": MISTAKES[name]}))
    units, white = tetrahedra(atoms), brightest(result.potential)
    for axes, (normal, plane) in zip(row, _PLANES.items(), strict=True):
        image = volume.transpose(normal, *plane[::-1])[indices[normal]]
        shown = picture(axes, image, voxel, (0, white))
        if units is not None:
            near = units[abs(atoms.positions[units[:, 0], normal] - depths[normal]) <= SLICE_REACH]
            faces = atoms.positions[:, plane][near[:, [*combinations(range(1, 5), 3)]]]
            axes.add_collection(
                PolyCollection(faces.reshape(-1, 3, 2), fc="#ffd98a30", label="SiO₄")
            )
        for label, sites, style in marks:
            near = sites[abs(sites[:, normal] - depths[normal]) <= SLICE_REACH]
            axes.plot(*near.T[plane], ls="", mfc="none", label=label, **style)
    if marks:
        figure.legend(
            *axes.get_legend_handles_labels(), loc="lower center", ncols=10, frameon=False
        )
    return _with_colour_bar(figure, shown, f"in {volume_unit(result)}")
