"""A first alignment that needs no model of the specimen.

The images of a tilt are correlated through their contrast transfer and merged into one picture of
the phase. Neighbouring tilts are then correlated, and the tilt axis is the direction along which
all the pictures share one profile. A support film that fills the field is followed instead.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..models.measurements import Measurements
from ..models.resampling import COARSEST
from ..physics import geometry, spectra
from ..physics.geometry import ROLL, TILT, Z
from ..physics.series import TiltSeries
from ..physics.spectra import Correlator, Spectrum
from ..runtime.arrays import Floats
from ..runtime.communicator import Communicator
from .film import can_show_film, find_film, has_one_axis, what_fills_field
from .merging import merged
from .reduction import LARGEST, reduced

# Each tilt is correlated with this many of the nearest.
_NEIGHBOURS = 4
# The rms depth of a specimen, as a part of the field's width. It says which frequencies two tilts
# still share.
_DEPTH = 0.2
# A specimen stands out if its columns of the image have this many times the power of the emptiest.
_STANDS_OUT = 1.5


class CoarseAlignment(NamedTuple):
    """First `shifts` and `angles`, as in `Views`.

    If a film fills the field, `ring_offsets` ``[tilt]`` are the Å that its depth adds to the
    defocus of the Thon rings. The film is a `sheet` if nothing rests on it.
    """

    shifts: Floats
    angles: Floats
    ring_offsets: Floats | None = None
    sheet: bool = False

    def apply(self, series: TiltSeries) -> TiltSeries:
        return replace(series, shifts=self.shifts, tilt_angles=geometry.rotations(self.angles))


def coarse_alignment(measurements: Measurements, ranks: Communicator) -> CoarseAlignment:
    """The shifts hold a point of a film on the tilt axis, or else the specimen's middle."""
    views = measurements.views
    has_lens = measurements.mode.has_lens
    factor = max(max(views.image_shape) / LARGEST, has_lens * COARSEST / views.pixel_size, 1)
    contrasts, views = reduced(measurements, views, factor, ranks)
    shifts, angles = views.shifts.copy(), views.angles.copy()
    if not (lit := np.asarray(contrasts.any(axis=(1, 2, 3)))).any():
        return CoarseAlignment(shifts, angles)
    correlator = Correlator(views.image_shape, views.pixel_size)
    pictures = []
    for tilt, (picture, within) in enumerate(merged(contrasts, views, correlator)):
        shifts[tilt] += within
        if lit[tilt]:
            pictures.append(correlator.upright(picture, angles[tilt, ROLL]))

    rotations = geometry.rotations(angles[lit] * [1, 1, 0])
    steps = _chain(pictures, rotations, correlator, measurements.mode.additive)
    moved = [p * correlator.moving(-step) for p, step in zip(pictures, steps, strict=True)]
    roll = _axis(moved, correlator) if has_one_axis(angles) else 0.0
    film, sheet = None, False
    if can_show_film(angles[lit]):
        sheet, support = what_fills_field(contrasts[lit], replace(views, angles=angles[lit]))
        if sheet or (support and has_lens):
            film = find_film(
                pictures, angles[lit, TILT], steps * (not sheet), roll, correlator, sheet
            )
    if film:
        steps, roll = film.track, film.roll
    elif has_lens:
        steps += _centre(moved, correlator)
    turns = geometry.about(Z, angles[lit, ROLL])[:, :2, :2]
    shifts[lit] += np.einsum("tij,tj->ti", turns, steps)[:, None]
    angles[:, ROLL] += roll
    if not film:
        return CoarseAlignment(shifts, angles)
    offsets = np.zeros(len(angles))
    if not sheet:  # which stays on the tilt axis
        offsets[lit] = film.shares * film.depths(angles[lit], shifts[lit].mean(axis=1))
    return CoarseAlignment(shifts, angles, offsets, sheet)


def _pairs(beams: Floats) -> list[tuple[int, int]]:
    """Near directions of the beam, enough to join them all."""
    from scipy.sparse.csgraph import minimum_spanning_tree

    distances = np.linalg.norm(beams[:, None] - beams, axis=2) + 1e-6
    np.fill_diagonal(distances, 0)
    linked = minimum_spanning_tree(distances).toarray() > 0
    nearest = np.argsort(distances, axis=1, kind="stable")[:, 1 : _NEIGHBOURS + 1]
    np.put_along_axis(linked, nearest, True, axis=1)
    return [(i, j) for i, j in np.argwhere(np.triu(linked | linked.T, 1)).tolist()]


def _chain(
    pictures: Sequence[Spectrum], rotations: Floats, correlator: Correlator, drifts: bool
) -> Floats:
    """Each upright picture's shift, up to a constant, from the shifts between neighbours.

    A correlation that follows whatever is brightest is wrong by that feature's depth times the
    turn, and the chain `drifts` as such errors add up. Its shifts s then give way to the Wiener
    estimate ``(L + 1/σ²)⁻¹ L s``, for the links' weighted Laplacian L and shifts that are
    independent with the chain's own variance σ².
    """
    pairs = _pairs(rotations[:, Z])
    depth = _DEPTH * correlator.window.shape[1] * correlator.pixel_size
    steps = np.zeros((len(pairs), 2))
    laplacians = np.zeros((2, len(pictures), len(pictures)))
    for step, (i, j) in zip(steps, pairs, strict=True):
        x, y = parallax = depth * rotations[i, :2] @ rotations[j, Z]
        shared = np.exp(-2 * (np.pi * (x * correlator.qx + y * correlator.qy)) ** 2)
        step[:] = correlator.peak(pictures[i] * pictures[j].conj() * shared).shift
        weights = 1 / (parallax**2 + (0.1 * correlator.pixel_size) ** 2) / _NEIGHBOURS
        laplacians[:, [i, j, i, j], [i, j, j, i]] += np.outer(weights, [1, 1, -1, -1])
    shifts = spectra.solve_links(pairs, steps, len(pictures), correlator.pixel_size / 2)[0]
    if not drifts:
        return shifts
    prior = np.eye(len(shifts)) / (shifts.var(axis=0).max() + correlator.pixel_size**2)
    return np.linalg.solve(laplacians + prior, laplacians @ shifts.T[..., None])[..., 0].T


def _axis(pictures: Sequence[Spectrum], correlator: Correlator) -> float:
    """The roll of under 45° that aligned pictures share; 0 if they do not show one."""
    size = max(correlator.shape)
    radii = np.arange(size // 16 + 1, size // 2) / (size * correlator.pixel_size)
    rolls, step = np.linspace(-45, 45, 2 * size + 1, retstep=True)
    q = np.outer(1j * np.exp(1j * np.radians(rolls)), radii)
    # Only the phases count, so that no Bragg peak can outvote the rest.
    lines = sum(np.sign(correlator.sample(picture, q.imag, q.real)) for picture in pictures)
    scores = np.sum(np.abs(lines) ** 2, axis=1)
    scores -= np.median(scores)
    best = int(scores.argmax())
    clear = scores[best] > spectra.SIGNIFICANT * 1.48 * np.median(np.abs(scores))
    if not clear or best in (0, len(rolls) - 1):
        return 0.0
    return float(rolls[best] + spectra.vertex(scores, best) * step)


def _centre(pictures: Sequence[Spectrum], correlator: Correlator) -> Floats:
    """Where ``(x, y)`` the detail of aligned pictures lies, if it stands out from the field."""
    power = np.mean([correlator.image(picture) ** 2 for picture in pictures], axis=0)
    centre = np.zeros(2)
    for axis, profile in enumerate((power.mean(axis=0), power.mean(axis=1))):
        inner = profile[len(profile) // 10 : len(profile) - len(profile) // 10]
        if inner.max() > _STANDS_OUT * inner.min():
            weights = np.maximum(profile - (0.8 * inner.min() + 0.2 * inner.max()), 0)
            centre[axis] = np.average(spectra.centred(len(profile)), weights=weights)
    return centre * correlator.pixel_size
