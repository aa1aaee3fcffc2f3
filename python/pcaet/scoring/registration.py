"""The rigid motion that lays found atoms on the true ones.

A small patch of atoms hardly feels a rotation of a few degrees, so its place among the true atoms
is found by shifts alone. Growing the patch then gives the rotation. In a crystal the patch fits at
every lattice site, so the shifts are tried again with all the atoms, whose outline decides.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Floats
from ..runtime.blas import one_blas_thread

_SEARCH_RADIUS = 20.0  # Å from an atom to its partner, once the origins or the centres are joined
_PATCH_ATOMS = 40  # more stand out better from chance, but feel the rotation
_PATCHES = 10  # The atom in the middle of one may be false, or it may fit best by chance.
_SAMPLE_ATOMS = 2000  # enough for a rough fit


class Motion(NamedTuple):
    """A proper rotation about the origin, followed by a translation."""

    rotation: Floats = np.eye(3)
    translation: Floats = np.zeros(3)

    def __call__(self, points: Floats) -> Floats:
        return points @ self.rotation.T + self.translation


@one_blas_thread()
def rigid_motion(points: Floats, truth: Floats) -> Motion:
    """The motion that takes most `points` closest to `truth`. Both are ``[atom, 3]`` in Å."""
    from scipy.spatial import KDTree

    if not (len(points) and len(truth)):
        return Motion()
    points = np.random.default_rng(0).permutation(points)  # so that the first are a sample of all
    sample, centre = points[:_SAMPLE_ATOMS], points.mean(axis=0)
    # The two sets share either their origin or, roughly, their centre.
    offsets = np.outer([0, 1], truth.mean(axis=0) - centre)
    tree = KDTree(truth)
    fourth = tree.query(truth[:: len(truth) // _SAMPLE_ATOMS + 1], [min(5, len(truth))])[0]
    tolerance = max(float(np.median(fourth)) / 3, 0.5)

    def closeness(moved: Floats) -> Floats:
        """``max(1 - (d / tolerance)², 0)`` for each point, which lies d from a true atom."""
        distances: Floats = tree.query(moved, distance_upper_bound=tolerance)[0]
        return np.maximum(1 - (distances / tolerance) ** 2, 0)

    def shifted(some: Floats, anchor: Floats, motion: Motion) -> Motion:
        """Put the `anchor` on the true atom that suits best. Each pass scores the best of the
        remaining shifts on four times as many atoms.
        """
        near = tree.query_ball_point(anchor + offsets, _SEARCH_RADIUS)
        shifts = truth[[*{*near.sum(), *tree.query(anchor + offsets)[1]}]] - motion(anchor)
        count = 2 * _PATCH_ATOMS
        while len(shifts) > 1:
            scores = closeness(motion(some[:count]) + shifts[:, None]).sum(axis=1)
            kept = max(len(shifts) // 5, 8) if count < len(some) else 1
            shifts = shifts[np.argsort(-scores)[:kept]]
            count *= 4
        return Motion(motion.rotation, motion.translation + shifts[0])

    def fitted(some: Floats, motion: Motion, steps: int) -> Motion:
        """Iterative closest points, leaving out pairs that are far worse than most."""
        for _ in range(steps):
            distances, partners = tree.query(motion(some), distance_upper_bound=tolerance)
            if (paired := np.isfinite(distances)).any():
                paired &= distances <= max(3 * np.median(distances[paired]), 0.1)
                motion = _kabsch(some[paired], truth[partners[paired]])
        return motion

    def grown(anchor: Floats) -> Motion:
        ordered, count = _nearest_first(points, anchor), _PATCH_ATOMS
        motion = shifted(ordered[:count], anchor, Motion())
        while count < 4 * len(points) + _PATCH_ATOMS:
            motion = fitted(ordered[: count : count // _SAMPLE_ATOMS + 1], motion, 3)
            count *= 4
        return motion

    anchors = _nearest_first(points[: 4 * _PATCHES], centre)[:_PATCHES]
    best = max(map(grown, anchors), key=lambda motion: closeness(motion(sample)).sum())
    close = closeness(best(sample))
    anchor = _nearest_first(sample[close >= 0.8 * close.max()], centre)[0]
    moved, stayed = (
        fitted(points, start, 8) for start in (shifted(points, anchor, best), Motion())
    )
    # Atoms that fit as well where they are stay there.
    return moved if np.sum(closeness(moved(points)) - closeness(stayed(points))) > 1e-3 else stayed


def _kabsch(points: Floats, targets: Floats) -> Motion:
    """The motion that minimises Σ |R p + t - target|², by the SVD of the covariance."""
    centre = points.mean(axis=0)
    covariance = targets.T @ (points - centre)
    # Fewer than three pairs, or collinear ones, leave a rotation free. The ridge makes it zero.
    u, _, vt = np.linalg.svd(covariance + 1e-10 * (np.abs(covariance).max() + 1) * np.eye(3))
    u[:, 2] *= np.sign(np.linalg.det(u @ vt))
    return Motion(u @ vt, targets.mean(axis=0) - u @ vt @ centre)


def _nearest_first(points: Floats, centre: Floats) -> Floats:
    return points[np.argsort(np.linalg.norm(points - centre, axis=1))]
