"""Rotation about x and z, and by Euler angles and matrices."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pcaet import ops, reference
from pcaet.ops.orientation import Turn, rotation_steps
from strategies import (
    angles,
    arrays,
    assert_close,
    assert_transposes,
    eulers,
    factors,
    generators,
    interpolations,
)

small = st.tuples(*[st.one_of(st.integers(1, 9), st.sampled_from([16, 17]))] * 3)
turns = st.one_of(
    st.tuples(angles, st.sampled_from("xz")),
    st.tuples(eulers, st.just("y")),
    st.tuples(generators.map(lambda rng: Rotation.random(None, rng).as_matrix()), st.just("y")),
)


@settings(max_examples=15)
@given(arrays(small), turns, st.one_of(st.just(1), factors), interpolations, generators)
def test_any_projection_matches_the_reference_and_has_a_transpose(
    device, x, turn, factor, interpolation, rng
):
    angle, options = turn[0], {"axis": turn[1], "interpolation": interpolation}
    slices = device.ops.project(x, angle, factor, **options)
    assert_close(slices, reference.project(x, angle, factor, **options), scale=np.abs(x).max())
    y = rng.standard_normal(slices.shape).astype(np.float32)
    adjoint = device.ops.project_adjoint(y, angle, factor, len(x), **options)
    expected = reference.project_adjoint(y, angle, factor, len(x), **options)
    assert_close(adjoint, expected, scale=np.abs(y).max())
    assert_transposes(x, slices, y, adjoint)
    options.update(out=np.array(x, order="C"), accumulate=True)
    added = device.ops.project_adjoint(y, angle, factor, len(x), **options)
    assert_close(added, x + expected, scale=np.abs(x).max() + np.abs(y).max())


@pytest.mark.parametrize("shape", [(3, 40, 9), (44, 5, 6), (6, 7, 50), (24, 25, 26)])
def test_the_grids_between_turns_drop_nothing(shape):
    volume = np.random.default_rng(0).standard_normal(shape)
    for angle in [(44, 46, -43), (100, -20, 130)]:
        assert_close(ops.rotate(volume, angle), reference.rotate(volume, angle), scale=4)
        expected = reference.rotate_adjoint(volume, angle)
        assert_close(ops.rotate_adjoint(volume, angle), expected, scale=4)


def blobs(shape, centres):
    z, y, x = np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in shape), indexing="ij")
    return sum(
        height * np.exp(-((x - cx) ** 2 + (y - cy) ** 2 + (z - cz) ** 2) / (2 * 1.8**2))
        for height, (cx, cy, cz) in enumerate(centres, 1)
    )


@pytest.mark.parametrize(
    ("angle", "axis"),
    [(25, "x"), (-110, "x"), (25, "z"), (200, "z"), ((20, -50, 70), "y"), ((130, 100, -15), "y")],
)
def test_a_chiral_set_of_blobs_lands_where_scipy_says(device, angle, axis):
    shape, centres = (33, 34, 36), np.array([(0, 0, 0), (9, 0, 0), (0, 4, -3), (-2, -3, 8)])
    turn = Rotation.from_euler("ZYX" if axis == "y" else axis, angle, degrees=True)
    volume, expected = blobs(shape, centres), blobs(shape, turn.apply(centres))
    assert_close(device.ops.rotate(volume, angle, axis=axis), expected, 0.02)
    assert_close(device.ops.rotate(volume, turn.as_matrix()), expected, 0.02)


def test_every_rotation_of_a_cube_is_exact():
    volume = np.random.default_rng(0).random((6, 6, 6), np.float32)
    points = np.indices(volume.shape)[::-1].reshape(3, -1) - 2.5
    for matrix in Rotation.create_group("O").as_matrix():
        x, y, z = np.rint(matrix @ points + 2.5).astype(int)
        np.testing.assert_array_equal(ops.rotate(volume, matrix)[z, y, x], volume.ravel())


def test_a_matrix_of_one_axis_gives_that_axis_result():
    volume = np.random.default_rng(0).random((9, 10, 12), np.float32)
    for axis, angle in itertools.product("xyz", (31, -140)):
        matrix = Rotation.from_euler(axis, angle, degrees=True).as_matrix()
        assert_close(ops.rotate(volume, matrix), ops.rotate(volume, angle, axis=axis))


def test_a_tilt_about_y_is_one_kernel():
    assert rotation_steps((25, 6, 7), (30.0, 0.0, 0.0), 10) == [Turn((3, 6, 7), 30, 10, depth=25)]
