"""Where the slices of the atoms' model lie, and how wide its wave and its lens are."""

import math
from fractions import Fraction

import numpy as np

from ..ops.camera import fast_size
from ..physics import geometry
from ..runtime.arrays import Floats
from .grids import guard_band, passed_frequency, wave_size
from .imaging import Grid
from .views import Views


def extents(positions: Floats, rotations: Floats) -> Floats:
    """``[tilt, (x, y, z)]``: how far from the origin the turned atoms reach, in Å."""
    return np.array([np.abs(rotation @ positions.T).max(axis=1) for rotation in rotations])


class AtomGrid(Grid):
    """Slices that hold the atoms in every view, about a `centre` that turns with the specimen.

    Multislice runs on a wave that is no wider than the slices. Only the lens, which spreads the
    wave much further, works on a period that holds the images and a guard band.

    Parameters
    ----------
    oversampling
        Pixels of the wave for each of the detector's, along an axis.
    thickness, margin, tail
        In Å: between the slices, by which atoms may stray, and to which each one reaches.
    recentre
        Whether the centre may leave the origin, so that an off-centre specimen gets small slices.
    """

    def __init__(
        self,
        views: Views,
        positions: Floats,
        oversampling: Fraction,
        thickness: float,
        margin: float,
        tail: float,
        recentre: bool,
    ) -> None:
        microscope = views.microscope
        sampling = views.pixel_size / oversampling
        self.thickness = thickness
        rotations = geometry.rotations(views.angles)
        depth = extents(positions, rotations[:, 2:]).max() + margin
        guard = guard_band(microscope, views.defocus, 2 * depth, sampling)
        guard += np.abs(views.shifts).max()
        # Atoms beyond the guard band reach no image.
        field = np.array(views.image_shape[::-1]) * views.pixel_size / 2 + guard
        low, high = _visible_bounds(positions, rotations, field + margin + tail)
        angle = microscope.wavelength * passed_frequency(microscope, sampling)
        border = margin + max(tail, angle * (np.abs([low, high])[..., 2].max() + margin))

        def halves(centre: Floats) -> Floats:
            """Half the slices' width and height."""
            middles = (rotations @ centre)[:, :2]
            reach = np.maximum(high[:, :2] - middles, middles - low[:, :2]).max(axis=0)
            return np.asarray(np.minimum(reach + border, field + np.abs(middles).max(axis=0)))

        middle = (positions.min(axis=0) + positions.max(axis=0)) / 2
        centres = [np.zeros(3), np.round(recentre * middle / sampling) * sampling]
        centre = min(centres, key=lambda centre: float(halves(centre).prod()))
        middles = rotations @ centre
        spans = 2 * halves(centre)[::-1] / sampling
        guards = (guard + np.abs(middles).max(axis=0)[1::-1]) / sampling
        period = tuple(
            wave_size(span, math.ceil(size * oversampling), band, oversampling.numerator)
            for span, size, band in zip(spans, views.image_shape, guards, strict=True)
        )
        points = tuple(int(size / oversampling) for size in period)
        wave = tuple(map(min, (fast_size(math.ceil(span)) for span in spans), period))
        self._first = np.floor((low[:, 2] - middles[:, 2] - margin) / thickness).astype(int)
        self._last = np.ceil((high[:, 2] - middles[:, 2] + margin) / thickness).astype(int)
        count = 2 * int(np.abs([self._first, self._last]).max()) + 1
        shape = (count, math.ceil(spans[0]), math.ceil(spans[1]))
        super().__init__(views, sampling, shape, wave, period, points, centre=centre)

    def share_planes(self, group: int) -> None:
        """Give the tilts of each `group` one range of slices, which covers all of theirs."""
        starts = np.arange(0, len(self._first), group)
        self._first = np.minimum.reduceat(self._first, starts).repeat(group)
        self._last = np.maximum.reduceat(self._last, starts).repeat(group)

    def planes(self, tilt: int, depths: Floats, symmetric: bool) -> range:
        """The slices that atoms at `depths` Å past the centre touch. Slice 0 holds the centre.

        The rest are vacuum, so leaving them out changes nothing.
        """
        bounds = self._first[tilt], self._last[tilt]
        lowest = np.fmin.reduce(depths, initial=np.inf) / self.thickness
        highest = np.fmax.reduce(depths, initial=-np.inf) / self.thickness
        first = int(np.clip(np.floor(lowest), *bounds))
        last = int(np.clip(np.ceil(highest), first, bounds[1]))
        half = max(abs(first), abs(last))
        return range(-half, half + 1) if symmetric else range(first, last + 1)

    def affine(self, rotation: Floats, planes: range) -> Floats:
        """``[3, 4]``: from a position (x, y, z, 1) to fractional indices (slice, y, x)."""
        _, ny, nx = self.slice_shape
        matrix = rotation[::-1] / np.array([[self.thickness], [self.sampling], [self.sampling]])
        middle = np.array([-planes.start, (ny - 1) / 2, (nx - 1) / 2])
        return np.ascontiguousarray(np.column_stack([matrix, middle - matrix @ self.centre]))

    def spacing(self, rotation: Floats, planes: range) -> Floats:
        """The steps after the slices. The last goes back to the plane through the tilt axis."""
        spacing = np.full(len(planes), float(self.thickness))
        spacing[-1] = -(planes[-1] * self.thickness + rotation[2] @ self.centre)
        return spacing


def _visible_bounds(positions: Floats, rotations: Floats, field: Floats) -> Floats:
    """``[(low, high), tilt, (x, y, z)]`` of the turned atoms within `field` (x, y) of the axis."""
    bounds = np.zeros((2, len(rotations), 3))
    for tilt, rotation in enumerate(rotations):
        turned = rotation @ positions.T
        visible = (np.abs(turned[:2]) <= field[:, None]).all(axis=0)
        if visible.any():
            turned = turned if visible.all() else turned[:, visible]
            bounds[:, tilt] = turned.min(axis=1), turned.max(axis=1)
    return bounds
