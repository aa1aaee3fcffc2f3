"""The unknowns of an alignment as one vector of corrections, and Newton's step on it."""

import cmath
import dataclasses
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from ..models.sensitivity import DEFOCUS, LENS_TERMS, LOG_GAIN, Sensitivity
from ..models.views import Views
from ..physics import geometry
from ..physics.geometry import PITCH, TILT
from ..runtime.arrays import Floats

# The errors that are plausible, in Å and radians. They damp Newton's step where the images say
# little, and bias nothing.
_PLAUSIBLE = {
    "shift": 20.0,
    "defocus": 200.0,
    "gain": 0.3,
    "tilt": 0.03,
    "pitch": 0.03,
    "roll": 0.03,
}
_PLAUSIBLE_LENS = {1: 100.0, 2: 3000.0, 3: 3e5}  # by order
EVERYTHING = (*_PLAUSIBLE, "even", "odd")  # the last two are the aberrations, by their symmetry


class Parts(NamedTuple):
    """Views of a vector: ``[tilt, defocus, 4]``, ``[tilt, 3]`` in radians, and the lens terms."""

    images: Floats
    angles: Floats
    lens: Floats


class Unknowns:
    """Corrections to the views `start`, of which those named in `free` may change."""

    def __init__(self, start: Views, free: Collection[str] = EVERYTHING) -> None:
        self.start = start
        self.size = 4 * start.defocus.size + start.angles.size + len(LENS_TERMS)
        #: The size of the error that each may have; 0 for those that are held.
        self.plausible = np.zeros(self.size)
        sizes = {name: size * (name in free) for name, size in _PLAUSIBLE.items()}
        images, angles, lens = self.split(self.plausible)
        images[:] = [sizes[name] for name in ("shift", "shift", "defocus", "gain")]
        angles[:] = [sizes[name] for name in ("tilt", "pitch", "roll")]
        lens[:] = [_PLAUSIBLE_LENS[n] * (("odd", "even")[n % 2] in free) for n, _, _ in LENS_TERMS]

    def split(self, vector: Floats) -> Parts:
        images, angles, lens = np.split(vector, [4 * self.start.defocus.size, -len(LENS_TERMS)])
        return Parts(images.reshape(*self.start.defocus.shape, 4), angles.reshape(-1, 3), lens)

    def views(self, vector: Floats) -> Views:
        """The corrected views."""
        start = self.start
        images, angles, lens = self.split(vector)
        aberrations = dict(start.microscope.aberrations)
        for (n, m, part), change in zip(LENS_TERMS, lens.tolist(), strict=True):
            size = f"C{n}{m}"
            azimuth = f"phi{n}{m}"
            if change and not m:
                aberrations[size] = aberrations.get(size, 0.0) + change
            elif change:
                before = cmath.rect(aberrations.get(size, 0.0), m * aberrations.get(azimuth, 0.0))
                aberrations[size], turn = cmath.polar(before + part * change)
                aberrations[azimuth] = turn % (2 * cmath.pi) / m
        return dataclasses.replace(
            start,
            microscope=dataclasses.replace(start.microscope, aberrations=aberrations),
            angles=start.angles + np.degrees(angles),
            defocus=start.defocus + images[..., DEFOCUS],
            shifts=start.shifts + images[..., :2],
            gains=start.gains * np.exp(images[..., LOG_GAIN]),
        )

    def gradient(self, found: Sensitivity, views: Views) -> Floats:
        """The loss's gradient by the vector, at the corrected `views`."""
        images, lens = np.split(found.gradients, [4], axis=2)
        angles = _by_turns(geometry.turning_axes(views.angles), found, images, found.torques)
        gradient = np.concatenate([images, angles, lens.sum(axis=(0, 1))], axis=None)
        return gradient * (self.plausible > 0)

    def newton(self, found: Sensitivity, views: Views, weight: float) -> Callable[[Floats], Floats]:
        """The inverse curvature of `weight` times the loss, for the specimen held still.

        Turns are taken about the specimen's centre, which frees them of the shifts. The lens terms
        couple all the images, and are solved for last.
        """
        by_image, by_angle, by_lens = self.split(self.plausible)
        # A frequency with no contrast shows a change of focus most, at twice the mean curvature.
        bounds = np.sqrt([1, 1, 2, 1, *(1 + n % 2 for n, _, _ in LENS_TERMS)])
        curvatures = weight * found.curvatures * np.outer(bounds, bounds)
        own = _damped_inverse(curvatures[..., :4, :4], by_image)
        coupling = own @ curvatures[..., :4, 4:]
        schur = curvatures[..., 4:, 4:] - curvatures[..., 4:, :4] @ coupling
        common = _damped_inverse(schur.sum(axis=(0, 1)), by_lens)

        sx, sy, sz = found.spreads.T
        kx, ky, kz = weight * np.einsum("tdii->it", found.curvatures[..., :3, :3])
        stiffness = np.column_stack([ky * sz + kz * sy, kx * sz + kz * sx, kx * sy + ky * sx])
        axes = geometry.turning_axes(views.angles)
        turning = _damped_inverse(np.einsum("tai,ti,tbi->tab", axes, stiffness, axes), by_angle)

        def solve(gradient: Floats) -> Floats:
            images, angles, lens = self.split(gradient)
            turns = np.einsum("tab,tb->ta", turning, angles - _by_turns(axes, found, images, 0))
            lens = common @ (lens - np.tensordot(images, coupling, 3))
            images = np.einsum("tdij,tdj->tdi", own, images) - coupling @ lens
            moved = np.cross(np.einsum("tai,ta->ti", axes, turns), found.centres)
            images[..., :3] -= moved[:, None] * (by_image[..., :3] > 0)
            return np.concatenate([images, turns, lens], axis=None)

        return solve

    def rigid_part(self, vector: Floats) -> tuple[Floats, Floats]:
        """The turn and the translation of the specimen that best stand for the corrections.

        The images cannot tell these apart from the corrections. Only what lies across the beam
        counts, so that a change of all the rolls or all the defoci stays what it is.
        """
        images, angles, _ = self.split(vector)
        now = self.start.angles + np.degrees(angles)
        move = translation(now, images[..., :2])
        if not self.split(self.plausible).angles[:, PITCH].all():
            return np.array([0, angles[:, TILT].mean(), 0]), move
        # As with moves, only the parts of small turns that lie across the beam count.
        turns = np.einsum("tai,ta->ti", geometry.turning_axes(now), angles)
        return translation(now, turns[:, None, :2]), move

    def moved(self, positions: Floats, vector: Floats) -> Floats:
        """Positions ``[..., (x, y, z)]`` after the `rigid_part` of the corrections."""
        from scipy.spatial.transform import Rotation

        turn, move = self.rigid_part(vector)
        return np.asarray((positions + move) @ Rotation.from_rotvec(turn).as_matrix().T)

    def without_rigid_part(self, vector: Floats) -> Floats:
        """Corrections that give the same images once the specimen has made `rigid_part`."""
        from scipy.spatial.transform import Rotation

        turn, move = self.rigid_part(vector)
        vector = vector.copy()
        images, angles, _ = self.split(vector)
        now = self.start.angles + np.degrees(angles)
        if turn[[0, 2]].any():
            back = geometry.rotations(now) @ Rotation.from_rotvec(-turn).as_matrix()
            angles += np.radians((geometry.stage_angles(back) - now + 180) % 360 - 180)
        else:
            angles[:, TILT] -= turn[1]
        images[..., :3] -= (geometry.rotations(now) @ move)[:, None]
        return vector


def translation(angles: Floats, shifts: Floats) -> Floats:
    """The move ``(x, y, z)`` of the specimen that best stands for its images' `shifts`."""
    across = geometry.rotations(angles)[:, :2].reshape(-1, 3)
    return np.asarray(np.linalg.lstsq(across, shifts.mean(axis=1).ravel(), rcond=1e-3)[0], float)


def _by_turns(axes: Floats, found: Sensitivity, images: Floats, torques: Floats | float) -> Floats:
    """``[tilt, 3]``: the gradient by turns about `axes`, of `torques` and of the `images`' forces.

    The forces act at the specimen's centre. Moving along the beam is a change of defocus.
    """
    torques = torques + np.cross(found.centres, images[..., :3].sum(axis=1))
    return np.asarray(np.einsum("tai,ti->ta", axes, torques))


def _damped_inverse(curvatures: Floats, spreads: Floats) -> Floats:
    """Of ``[..., n, n]``, with Gaussian priors of these `spreads`. One of 0 holds its unknown."""
    scales = spreads[..., None] * spreads[..., None, :]
    return scales * np.linalg.inv(curvatures * scales + np.eye(spreads.shape[-1]))
