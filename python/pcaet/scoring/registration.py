"""The rigid motion that lays found atoms on the true ones.

A small patch of atoms hardly feels a rotation of a few degrees, so its place among the true atoms
is found by shifts alone. Growing the patch then gives the rotation. In a crystal the patch fits at
every lattice site, so the shifts are tried again with all the atoms, whose outline decides.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Floats

_SEARCH_RADIUS = 20.0  # Å from an atom to its partner, once the origins or the centres are joined
_PATCH_ATOMS = 40  # atoms: more stand out better from chance, but feel the rotation
_ANCHORS = 6  # patches, as the atom in the middle of one may be false
_SAMPLE_ATOMS = 2000  # atoms that are enough for a rough fit


class Motion(NamedTuple):
    """A proper rotation about the origin, followed by a translation."""

    rotation: Floats
    translation: Floats

    def __call__(self, points: Floats) -> Floats:
        return np.asarray(points @ self.rotation.T + self.translation)


def _kabsch(points: Floats, targets: Floats) -> Motion:
    """The motion that minimises Σ |R p + t - target|², by the SVD of the covariance."""
    centre = points.mean(axis=0)
    target_centre = targets.mean(axis=0)
    covariance = (targets - target_centre).T @ (points - centre)
    # Fewer than three pairs, or a row of them, leave a turn free: this makes it zero.
    u, _, vt = np.linalg.svd(covariance + 1e-10 * (np.abs(covariance).max() + 1) * np.eye(3))
    u[:, 2] *= np.sign(np.linalg.det(u @ vt))
    return Motion(u @ vt, target_centre - u @ vt @ centre)


class _Search:
    """The found `points` in random order, so that the first of them are a sample of all."""

    def __init__(self, points: Floats, truth: Floats) -> None:
        from scipy.spatial import KDTree

        self.points = np.random.default_rng(0).permutation(points)
        self.truth = truth
        self._tree = KDTree(truth)
        some = truth[:: len(truth) // _SAMPLE_ATOMS + 1]
        spacing = np.median(self._tree.query(some, [min(5, len(truth))])[0])
        self._tolerance = max(float(spacing) / 3, 0.5)
        self._centre = self.points.mean(axis=0)
        # The two sets share either their origin or, roughly, their centre.
        self._offset = truth.mean(axis=0) - self._centre

    def anchors(self) -> Floats:
        """Some atoms that are near the centre, but not all in one patch."""
        return _nearest_first(self.points[: 4 * _ANCHORS], self._centre)[:_ANCHORS]

    def closeness(self, points: Floats) -> Floats:
        """``max(1 - (d / tolerance)², 0)`` for each point, which lies d from a true atom."""
        distances, _ = self._tree.query(points, distance_upper_bound=self._tolerance)
        return np.asarray(np.maximum(1 - (distances / self._tolerance) ** 2, 0))

    def from_patch(self, anchor: Floats) -> list[Motion]:
        """Motions grown from the best places of the patch around `anchor`."""
        ordered = _nearest_first(self.points, anchor)
        shifts = self._partners(anchor) - anchor
        scores = self.closeness(ordered[:_PATCH_ATOMS] + shifts[:, None]).sum(axis=1)
        motions = []
        for shift in shifts[np.argsort(-scores, kind="stable")[:3]]:
            motion = self.fit(ordered[:_PATCH_ATOMS], Motion(np.eye(3), shift))
            count = _PATCH_ATOMS
            while count < len(ordered):
                count *= 4
                motion = self.fit(ordered[: count : count // _SAMPLE_ATOMS + 1], motion)
            motions.append(motion)
        return motions

    def best_site(self, motion: Motion) -> Motion:
        """The same rotation with the best shift. Ever fewer shifts are tried on ever more atoms."""
        moved = motion(self.points)
        close = self.closeness(moved[:_SAMPLE_ATOMS])
        anchor = _nearest_first(
            self.points[:_SAMPLE_ATOMS][close >= 0.8 * close.max()], self._centre
        )[0]
        shifts = np.vstack([np.zeros(3), self._partners(anchor) - motion(anchor)])
        count = 2 * _PATCH_ATOMS
        while len(shifts) > 1:
            scores = self.closeness(moved[:count] + shifts[:, None]).sum(axis=1)
            kept = 1 if count >= len(moved) else max(len(shifts) // 5, 8)
            shifts = shifts[np.argsort(-scores, kind="stable")[:kept]]
            count *= 4
        return Motion(motion.rotation, motion.translation + shifts[0])

    def fit(self, points: Floats, motion: Motion, steps: int = 3) -> Motion:
        """Iterative closest points (ICP), leaving out pairs that are far worse than most."""
        for _ in range(steps):
            moved = motion(points)
            distances, partners = self._tree.query(moved, distance_upper_bound=self._tolerance)
            paired = np.isfinite(distances)
            if not paired.any():
                break
            paired &= distances <= max(3 * np.median(distances[paired]), 0.1)
            motion = _kabsch(points[paired], self.truth[partners[paired]])
            if np.abs(motion(points) - moved).max() < 1e-5:
                break
        return motion

    def _partners(self, anchor: Floats) -> Floats:
        """The true atoms that `anchor` may be."""
        places = np.array([anchor, anchor + self._offset])
        near = [*self._tree.query_ball_point(places, _SEARCH_RADIUS), self._tree.query(places)[1]]
        return self.truth[np.unique(np.concatenate(near).astype(np.intp))]


def _nearest_first(points: Floats, centre: Floats) -> Floats:
    return points[np.argsort(np.linalg.norm(points - centre, axis=1), kind="stable")]


def rigid_motion(points: Floats, truth: Floats) -> Motion:
    """The motion that takes most `points` closest to `truth`. Both are ``[atom, 3]`` in Å."""
    identity = Motion(np.eye(3), np.zeros(3))
    if not len(points) or not len(truth):
        return identity
    search = _Search(points, truth)
    grown = [motion for anchor in search.anchors() for motion in search.from_patch(anchor)]
    best = max(
        grown, key=lambda motion: search.closeness(motion(search.points[:_SAMPLE_ATOMS])).sum()
    )
    moved = search.fit(search.points, search.best_site(best), 20)
    # Atoms that fit as well where they are stay there.
    stayed = search.fit(search.points, identity, 5)
    gain = np.sum(search.closeness(moved(points)) - search.closeness(stayed(points)))
    return moved if gain > 1e-3 else stayed
