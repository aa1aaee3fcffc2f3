"""What the images can tell of one atom: its Fisher information as a weak phase object.

See "Error bars" in docs/method.md.
"""

import numpy as np

from ..models.atom_sweep import sectors
from ..models.grids import highest_frequency
from ..models.modes import ATOM_MODES
from ..models.views import Views
from ..physics import geometry, optics, scattering, spectra
from ..runtime.arrays import Flags, Floats

_LEAST_SEEN = 0.2  # of a sector's tilts, as the lens spreads even an outside atom into the field
_INNER = 0.75  # of the field
_RINGS = 200  # of frequency, for the overlap of two atoms


class Information:
    """The curvature of the negative log likelihood, as quadratic forms in an atom's coefficients.

    Only the elastic terms count. The coupling between atoms is in `coupling`. Only the transfer,
    which the constructor works out, is particular to phase contrast.
    """

    def __init__(self, views: Views, electrons: float, basis: scattering.Basis) -> None:
        microscope = views.microscope
        pixel_size = views.pixel_size
        self.rotations = rotations = geometry.rotations(views.angles)
        self.wavelength = microscope.wavelength
        self._shifts = views.shifts.mean(axis=1)
        self._field = np.array(views.image_shape[::-1]) * pixel_size / 2
        edge = min(optics.cutoff(microscope), 1.5 * highest_frequency(microscope, pixel_size))
        axis, dq = np.linspace(-edge, edge, 160, retstep=True)
        qy, qx = (grid.ravel() for grid in np.meshgrid(axis, axis, indexing="ij"))
        q = np.hypot(qy, qx)
        contrast, by_depth = ATOM_MODES[views.contrast].weak_transfer(views, qy, qx)
        terms = scattering.blur(basis.widths, q)
        # An amplitude has the variance 1 / 4 electrons in each pixel.
        unit = 4 * electrons * (dq / pixel_size) ** 2
        camera = unit * spectra.lookup(microscope.mtf, 2 * pixel_size * q) ** 2
        camera /= spectra.lookup(views.noise_spectrum, 2 * pixel_size * q)

        def form(weight: Floats | float) -> Floats:
            return np.asarray(np.einsum("sq,tq->st", terms * (camera * weight), terms))

        self._in_view = np.array(
            [
                form(contrast * (2 * np.pi * qx) ** 2),
                form(contrast * (2 * np.pi * qy) ** 2),
                form(by_depth),
            ]
        )
        self._strength = len(rotations) * form(contrast)
        self._members = np.equal.outer(np.unique(sectors(views)), sectors(views)).astype(float)
        #: ``[sector]``: its part of the tilts.
        self.shares = self._members.mean(axis=1)
        self._directions = np.einsum("kv,vai,vaj->kaij", self._members, rotations, rotations)
        self._directions /= self.shares[:, None, None, None]
        rings = np.rint(q / q.max() * _RINGS).astype(np.intp)
        #: ``[ring]``, in 1/Å.
        self.frequencies = np.linspace(0, q.max(), _RINGS + 1)
        self._rings = np.bincount(rings, camera * contrast)
        #: The same for each unit of area. A ring that holds no sample is interpolated.
        sampled = np.unique(rings)
        density = spectra.ring_means(camera * contrast, rings)[sampled] / dq**2
        self._ring_density = np.interp(np.arange(_RINGS + 1), sampled, density)
        self._ring_terms = scattering.blur(basis.widths, self.frequencies)

    def product(self, first: Floats, second: Floats) -> Floats:
        """``aᵀFb``, for changes ``[..., term]`` of an atom's coefficients."""
        curved = _elastic(first) @ self._strength
        return np.asarray(np.einsum("...t,...t->...", curved, _elastic(second)))

    def of_change(self, coefficients: Floats) -> Floats:
        """The curvature along each change ``[..., term]`` of an atom's coefficients."""
        return self.product(coefficients, coefficients)

    def of_rings(self, coefficients: Floats) -> Floats:
        """``[ring]``: the curvature by a factor on the contrast of the atoms ``[atom, term]``."""
        moments = _elastic(coefficients).T @ _elastic(coefficients)
        power = np.sum(self._ring_terms * (moments @ self._ring_terms), axis=0)
        return np.asarray(len(self.rotations) * self._rings * power)

    def of_position(self, coefficients: Floats, seen: Floats) -> Floats:
        """``[atom, 3, 3]`` in 1/Å², from what the sectors have `seen` of each."""
        elastic = _elastic(coefficients)
        curved = np.einsum("as,vst->avt", elastic, self._in_view)
        sizes = seen[:, :, None] * np.einsum("avt,at->av", curved, elastic)[:, None]
        return np.asarray(np.einsum("akv,kvij->aij", sizes, self._directions))

    def position_variances(self, coefficients: Floats) -> Floats:
        """``[kind, (x, y, z)]`` in Å²: the Cramér-Rao bound for each kind ``[kind, term]``."""
        return variances(self.of_position(coefficients, self.shares[None]))

    def seen(self, positions: Floats) -> Floats:
        """``[site, sector]``: the part of all the tilts that lie in a sector and show a site."""
        seen = np.ones((len(positions), len(self.shares)))
        reach = self._field.min() - np.abs(self._shifts).max()
        outer = np.flatnonzero(np.einsum("ai,ai->a", positions, positions) > reach**2)
        for sector, members in enumerate(self._members > 0):
            places = np.einsum("vij,aj->avi", self.rotations[members, :2], positions[outer])
            inside = (np.abs(places + self._shifts[members]) < self._field).all(axis=2)
            seen[outer, sector] = np.maximum(inside.mean(axis=1), _LEAST_SEEN)
        return np.asarray(seen * self.shares)

    def is_inner(self, positions: Floats) -> Flags:
        """``[site]``: whether it stays clear of the field's rim, where unseen atoms disturb it."""
        return np.asarray(self.seen(positions / _INNER).sum(axis=1) > 0.9)

    def overlap(self, first: Floats, second: Floats, distances: Floats) -> Floats:
        """``[distance, ...]``: ``aᵀFb`` in one view, for atoms so many Å apart in it."""
        from scipy.special import j0

        a, b = (_elastic(kinds) @ self._ring_terms for kinds in (first, second))
        waves = j0(2 * np.pi * np.outer(distances, self.frequencies))
        return np.tensordot(waves, self._rings * a * b, (1, -1))

    def whitened(self, coefficients: Floats, frequencies: Floats) -> Floats:
        """``[kind, frequency]``: the spectra whose products, over the plane, are `overlap`."""
        atoms = _elastic(coefficients) @ self._ring_terms * np.sqrt(self._ring_density)
        return np.array([np.interp(frequencies, self.frequencies, atom, right=0) for atom in atoms])

    def slope_area(self, coefficients: Floats) -> float:
        """In Å²: the area over which the images of two atoms' displacements overlap in one view.

        By Parseval's theorem it is ``2 ∫ w² q⁴ / (∫ w q²)²``, for the information w at each
        frequency.
        """
        slopes = (_elastic(coefficients) @ self._ring_terms * self.frequencies) ** 2
        squares = np.sum(self._rings * self._ring_density * slopes**2)
        return float(2 * squares / max(np.sum(self._rings * slopes) ** 2, 1e-300))


def variances(information: Floats) -> Floats:
    """The diagonals of the inverses. An axis that no image shows is known to about an ångström."""
    return np.asarray(np.einsum("kii->ki", np.linalg.inv(information + np.eye(3))))


def _elastic(coefficients: Floats) -> Floats:
    return coefficients[..., : scattering.TERMS]
