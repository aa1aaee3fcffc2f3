import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import pcaet
from pcaet.alignment.unknowns import Unknowns
from pcaet.models.views import Views
from pcaet.physics import geometry
from pcaet.simulation.images import even_tilts
from specimens import cluster, small_result, small_series

ANGLES = st.one_of(st.floats(-400, 400), st.sampled_from([0.0, 90.0, -90.0, 180.0]))
SMALL = {"defocus": [-130, -320], "image_shape": (48, 56), "dose": 100_000, "oversampling": 2}


def score(series, **options):
    result = pcaet.reconstruct(series, **options)
    found = pcaet.compare(pcaet.trace(result.potential, 0.5, ["O", "Si"]), cluster())
    return (found.found, found.false, found.species), found.position_error


@given(st.tuples(ANGLES, ANGLES, ANGLES))
def test_euler_angles_and_their_matrix_give_the_same_rotation(euler):
    matrix = Rotation.from_euler("ZYX", [euler], degrees=True).as_matrix()
    for form in (np.array([euler]), matrix):
        np.testing.assert_allclose(
            geometry.rotations(geometry.stage_angles(form)), matrix, atol=1e-9
        )


def test_plain_tilts_given_as_matrices_take_the_plain_path():
    series = small_series()
    turned = dataclasses.replace(series, tilt_angles=geometry.about(geometry.Y, series.tilt_angles))
    potential = pcaet.reconstruct(turned, device="cpu").potential
    np.testing.assert_array_equal(potential, small_result().potential)


@pytest.mark.parametrize(
    ("matrix", "fault"), [(np.diag([1, 1, -1]), "mirrors"), (2 * np.eye(3), "stretches")]
)
def test_a_matrix_that_is_no_rotation_is_refused(matrix, fault):
    with pytest.raises(pcaet.InputError, match=f"matrix 1 of tilt_angles {fault}"):
        pcaet.TiltSeries(np.ones((2, 1, 4, 4)), [np.eye(3), matrix], [0], 1, pcaet.Microscope())


def wobbling():
    angles = np.random.default_rng(0).normal(0, 4, (30, 3))
    angles[:, 1] = even_tilts(30)
    return angles


def dual_axis():
    tilts = geometry.about(geometry.Y, np.arange(-45, 46, 6))
    return np.concatenate([tilts, tilts @ geometry.about(geometry.Z, 90)])


def axis_at(direction):
    return np.column_stack([np.full(30, direction), even_tilts(30), np.zeros(30)])


@pytest.mark.parametrize("angles", [wobbling(), dual_axis(), axis_at(-35), axis_at(90)])
def test_general_orientations_give_every_atom(angles):
    series = pcaet.simulate(cluster(), tilt_angles=angles, **SMALL)
    counts, error = score(series)
    assert counts == (100, 0, 100)
    assert error < 9
    refined = pcaet.refine(series, cluster()[1:])
    assert len(refined) == len(cluster())
    assert refined.info["explained"]


def test_the_images_of_a_matrix_are_those_of_the_turned_atoms():
    matrix, turned = Rotation.from_rotvec([0.4, -0.7, 0.9]).as_matrix(), cluster()
    turned.positions = turned.positions @ matrix.T
    options = SMALL | {"dose": None}
    expected = pcaet.simulate(turned, tilt_angles=[0], **options).images
    np.testing.assert_allclose(
        pcaet.simulate(cluster(), tilt_angles=[matrix], **options).images, expected, atol=1e-4
    )


@pytest.mark.parametrize("free", [("shift", "defocus", "tilt"), ("shift", "tilt", "pitch", "roll")])
def test_taking_out_the_rigid_part_changes_no_projection(free):
    rng, unknowns = np.random.default_rng(0), Unknowns(Views.of(small_series()), free)
    vector = np.zeros(unknowns.size)
    images, angles, _ = unknowns.split(vector)
    images[..., :3], angles[:] = (
        rng.normal(1, 1, images[..., :3].shape),
        rng.normal(0.02, 0.01, angles.shape),
    )
    angles[:, 1:] *= "pitch" in free
    points = rng.normal(0, 10, (5, 3))

    def seen(corrections, positions):
        views = unknowns.views(corrections)
        offsets = np.concatenate([views.shifts, views.defocus[..., None]], axis=-1)
        return (
            np.einsum("tij,aj->ati", geometry.rotations(views.angles), positions)[:, :, None]
            + offsets
        )

    rest = unknowns.without_rigid_part(vector)
    np.testing.assert_allclose(
        seen(rest, unknowns.moved(points, vector)), seen(vector, points), atol=1e-7
    )
    assert np.abs(np.concatenate(unknowns.rigid_part(rest))).max() < 1e-3
