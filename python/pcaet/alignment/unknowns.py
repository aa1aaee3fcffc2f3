"""The unknowns of an alignment as one vector of corrections, and Newton's step on it."""

from __future__ import annotations

import cmath
import dataclasses
from collections.abc import Callable, Collection
from typing import NamedTuple

import numpy as np

from ..models.sensitivity import DEFOCUS, LENS_TERMS, LOG_GAIN, Sensitivity
from ..models.views import Views
from ..physics import geometry
from ..physics.geometry import PITCH, TILT, Floats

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
        gradient = np.empty(self.size)
        images, angles, lens = self.split(gradient)
        images[:] = found.gradients[..., :4]
        lens[:] = found.gradients[..., 4:].sum(axis=(0, 1))
        torques = found.torques + np.cross(found.centres, _forces(images))
        angles[:] = np.einsum("tai,ti->ta", geometry.turning_axes(views.angles), torques)
        return gradient * (self.plausible > 0)

    def newton(self, found: Sensitivity, views: Views, weight: float) -> Callable[[Floats], Floats]:
        """The inverse curvature of `weight` times the loss, for the specimen held still.

        Turns are taken about the specimen's centre, which frees them of the shifts. The lens terms
        couple all the images, and are solved for last.
        """
        by_image, by_angle, by_lens = self.split(self.plausible)
        scales = np.concatenate([by_image[0, 0], by_lens])
        # A frequency with no contrast shows a change of focus most, at twice the mean curvature.
        bounds = scales * np.sqrt([1, 1, 2, 1, *(1 + n % 2 for n, _, _ in LENS_TERMS)])
        curvatures = weight * found.curvatures * np.outer(bounds, bounds)
        own = np.linalg.inv(curvatures[..., :4, :4] + np.eye(4))
        shared = own @ curvatures[..., :4, 4:]
        rest = curvatures[..., 4:, 4:] - curvatures[..., 4:, :4] @ shared
        common = np.linalg.inv(rest.sum(axis=(0, 1)) + np.eye(len(by_lens)))

        sx, sy, sz = found.spreads.T
        kx, ky, kz = weight * np.einsum("tdii->it", found.curvatures[..., :3, :3])
        stiffness = np.column_stack([ky * sz + kz * sy, kx * sz + kz * sx, kx * sy + ky * sx])
        axes = geometry.turning_axes(views.angles)
        scaled = axes * by_angle[..., None]
        turning = np.linalg.inv(np.einsum("tai,ti,tbi->tab", scaled, stiffness, scaled) + np.eye(3))

        def solve(gradient: Floats) -> Floats:
            step = np.empty(self.size)
            images, angles, lens = self.split(gradient)
            out = self.split(step)
            lever = np.einsum("tai,ti->ta", axes, np.cross(found.centres, _forces(images)))
            out.angles[:] = by_angle * np.einsum("tab,tb->ta", turning, by_angle * (angles - lever))
            images = by_image * images
            lens = np.einsum("kl,l", common, by_lens * lens - np.einsum("tdik,tdi", shared, images))
            images = np.einsum("tdij,tdj->tdi", own, images) - np.einsum(
                "tdik,k->tdi", shared, lens
            )
            out.images[:] = by_image * images
            out.lens[:] = by_lens * lens
            moved = np.cross(np.einsum("tai,ta->ti", axes, out.angles), found.centres)
            out.images[..., :3] -= moved[:, None] * (by_image[..., :3] > 0)
            return step

        return solve

    def rigid_part(self, vector: Floats) -> tuple[Floats, Floats]:
        """The turn and the translation of the specimen that best stand for the corrections.

        The images cannot tell these apart from the corrections. Only what lies across the beam
        counts, so that a change of all the rolls or all the defoci stays what it is.
        """
        images, angles, _ = self.split(vector)
        start = self.start
        across = geometry.rotations(start.angles + np.degrees(angles))[:, :2]
        move = translation(start.angles + np.degrees(angles), images[..., :2])
        if not self.split(self.plausible).angles[:, PITCH].all():
            return np.array([0, angles[:, TILT].mean(), 0]), move
        axes = geometry.turning_axes(start.angles + np.degrees(angles))
        return _least_squares(across, np.einsum("tai,ta->ti", axes, angles)[:, :2]), move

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
    return _least_squares(geometry.rotations(angles)[:, :2], shifts.mean(axis=1))


def _forces(images: Floats) -> Floats:
    """``[tilt, (x, y, z)]``: moving along the beam is a change of defocus."""
    return np.asarray(images[..., :3].sum(axis=1))


def _least_squares(matrices: Floats, values: Floats) -> Floats:
    flat = matrices.reshape(-1, matrices.shape[-1])
    return np.asarray(np.linalg.lstsq(flat, values.ravel(), rcond=1e-3)[0], np.float64)
