"""The Fisher information between neighbours, whose images overlap in some of the views."""

import numpy as np

from ..runtime.arrays import Flags, Floats, Indices
from .information import Information

#: In Å. Atoms that are nearer are coupled pair by pair.
NEAR = 3.0
#: In Å: a step that samples all that an atom's image holds.
CELL = 0.2
_RADII = np.arange(0, NEAR + 2 * CELL, CELL / 10)
_LEAST_CURVATURE = 0.5  # below which the expansion to second order fails
_MOST_VIEWS = 60  # more views change the sums little


def pairs_within(positions: Floats, distance: float) -> Indices:
    """``[pair, 2]``, each pair once."""
    from scipy.spatial import KDTree

    tree = KDTree(positions, balanced_tree=False)
    return np.asarray(tree.query_pairs(distance, output_type="ndarray"), np.intp)


def suppressed(positions: Floats, scores: Floats, distance: float) -> Flags:
    """Non-maximum suppression: the sites that lie within `distance` of one with a higher score."""
    first, second = pairs_within(positions, distance).T
    losers = np.zeros(len(positions), bool)
    losers[np.where(scores[first] < scores[second], first, second)] = True
    return losers


class Relaxation:
    """What follows from each site's neighbours being free to move, to second order in the coupling.

    The blocks of a pair are derivatives of the overlap k(r) of their images, summed over the views.
    The neighbours' strengths cancel, so one `kind` of atom stands for them all.
    """

    def __init__(
        self, information: Information, kind: Floats, positions: Floats, occupied: Flags
    ) -> None:
        self._information = information
        self._kind = kind
        self._occupied = occupied
        self.pairs = pairs_within(positions, NEAR)
        # The pairs' displacements are rounded to cells, so that many share their work.
        side = 2 * int(NEAR / CELL) + 5
        cells = np.rint(np.diff(positions[self.pairs], axis=1)[:, 0] / CELL).astype(np.intp)
        keys = np.ravel_multi_index((cells + side // 2).T, (side,) * 3)
        distinct, self._cells = np.unique(np.minimum(keys, side**3 - 1 - keys), return_inverse=True)
        steps = (np.array(np.unravel_index(distinct, (side,) * 3)).T - side // 2) * CELL
        axes = information.rotations[:: -(-len(information.rotations) // _MOST_VIEWS), :2]
        #: ``[view, 3, 3]``: the projections onto the images' planes.
        self._planes = axes.swapaxes(1, 2) @ axes
        #: ``[cell, view]``: a displacement's length in the image, by `_RADII`, and its direction.
        seen = np.tensordot(steps, self._planes, (1, 1))
        lengths = np.linalg.norm(seen, axis=2)
        self._radii = np.rint(lengths / _RADII[1]).astype(np.intp)
        self._units = seen / (lengths[..., None] + 1e-9)
        self._slope = _slope(information.overlap(kind, kind, _RADII))
        self._along = -np.gradient(self._slope, _RADII)
        self._inverse = np.linalg.inv(self._along[0] * self._planes.sum(axis=0) + np.eye(3))

    def of_amounts(self, kinds: Floats, chosen: Flags) -> Floats:
        """``[pair, kind, kind]``: the mixed derivative by the amounts of `kinds`, in some pairs."""
        overlaps = self._information.overlap(kinds[:, None], kinds, _RADII)
        means = np.asarray(sum(overlaps[radii] for radii in self._radii.T)) / len(self._planes)
        return np.asarray(len(self._information.rotations) * means[self._cells[chosen]])

    def of_variances(self) -> Floats:
        """``[site, (x, y, z)]``: the factor on a position's variance.

        It comes from the Schur complement ``F - Σ K F⁻¹ K`` of its Fisher information F, where K is
        minus the Hessian of k.
        """
        across = np.append(self._along[0], -self._slope[1:] / _RADII[1:])
        blocks = np.einsum("cv,vij->cij", across[self._radii], self._planes)
        bent = self._units * (self._along - across)[self._radii, None]
        blocks += np.einsum("cvi,cvj->cij", bent, self._units)
        leaks = self._inverse @ blocks
        added = np.sum(leaks @ self._inverse * leaks, axis=2)
        lost = np.column_stack([self._sums(a) for a in (added / np.diag(self._inverse)).T])
        return 1 / np.maximum(1 - lost, _LEAST_CURVATURE)

    def of_curvature(self, changes: Floats) -> Floats:
        """``[site]``: the factor on the curvature along `changes` of its coefficients, on average.

        It is the Schur complement ``1 - Σ GᵀF⁻¹G / k(0)``, where G is the gradient of k.
        """
        overlap = self._information.overlap
        lost = np.zeros(len(self._units))
        for change in changes:
            slopes = _slope(overlap(self._kind, change, _RADII))[self._radii]
            pulls = np.einsum("cv,cvi->ci", slopes, self._units)
            whole = len(self._planes) * overlap(change, change, _RADII[:1]) + 1e-30
            lost += np.sum(pulls @ self._inverse * pulls, axis=1) / whole
        return np.maximum(1 - self._sums(lost / len(changes)), _LEAST_CURVATURE)

    def _sums(self, of_cells: Floats) -> Floats:
        values = (of_cells[self._cells, None] * self._occupied[self.pairs[:, ::-1]]).ravel()
        return np.asarray(np.bincount(self.pairs.ravel(), values, len(self._occupied)), np.float64)


def leverages(information: Information, kind: Floats, positions: Floats) -> Floats:
    """``[site]``: the part of its position's information that the sites in line with it take up.

    Each of the n sites in an Å² of a view spreads three coordinates over V views of two directions.
    So it is 3nA / 2V, for the area A in which two of them overlap.
    """
    rotations = information.rotations
    sampled = rotations[:: len(rotations) // len(information.shares), :2]
    counts = np.zeros(len(positions))
    for axes in sampled:
        cells = np.floor(np.einsum("ij,aj->ia", axes, positions) / NEAR)
        _, column, sizes = np.unique(
            cells[0] + 1j * cells[1], return_inverse=True, return_counts=True
        )
        counts += sizes[column] - 1
    density = counts / (len(sampled) * NEAR**2)
    taken = 1.5 * density * information.slope_area(kind) / len(rotations)
    return np.minimum(taken, 1 - _LEAST_CURVATURE)


def _slope(overlap: Floats) -> Floats:
    return np.append(0, np.gradient(overlap, _RADII)[1:])
