"""The SciPy operators."""

import numpy as np
import pytest
from scipy.sparse.linalg import lsqr
from scipy.spatial.transform import Rotation

from pcaet import InputError, operators, ops
from strategies import assert_close, assert_transposes

SHAPE = (9, 18, 7)
VOLUME = np.random.default_rng(0).standard_normal(SHAPE)


def check(operator, expected):
    assert (operator.dims, operator.dimsd) == (SHAPE, expected.shape)
    x, y = VOLUME.ravel(), np.random.default_rng(1).standard_normal(expected.size)
    assert_close(operator @ x, expected.ravel())
    assert_transposes(x, operator @ x, y, operator.T @ y)
    assert_close(operator @ np.column_stack([x, 2j * x]), np.outer(expected, [1, 2j]))


def test_rotation_and_binning_are_the_ops_with_their_transposes():
    check(operators.rotation(SHAPE, 25, axis="z"), ops.rotate(VOLUME, 25, axis="z"))
    check(operators.binning(SHAPE, 4), ops.bin_slices(VOLUME, 4))


@pytest.mark.parametrize(
    ("tilts", "axis"),
    [
        *[([-50, 0, 20, 100], axis) for axis in "xyz"],
        ([(10, 20, 30), (0, 0, 40)], "y"),
        (Rotation.random(2, 0).as_matrix(), "y"),
    ],
)
def test_projection_is_the_op_at_each_angle_with_its_transpose(device, tilts, axis):
    slices = np.array([ops.project(VOLUME, tilt, 4, axis=axis) for tilt in tilts])
    check(operators.projection(SHAPE, tilts, 4, axis=axis, device=device.name), slices)


@pytest.mark.parametrize("view", [0, 30, 60, 90, -135, (0, 60, 0), (8, 70, -12)])
def test_the_images_of_a_slab_hold_all_its_mass(device, view):
    slab = np.zeros((8, 40, 40), np.float32)
    slab[2:-2, 14:-14, 4:-4] = 1
    deep = np.pad(slab, [(24, 24), (0, 0), (0, 0)])
    operator = operators.projection(slab.shape, [view], device=device.name)
    image = operator @ slab.ravel()
    assert image.sum() == pytest.approx(slab.sum(), rel=0.002)
    assert_close(image, ops.project(deep, view, len(deep)).ravel(), 0.01)
    assert np.dot(operator.H @ image, slab.ravel()) == pytest.approx(image @ image, rel=1e-4)


def smooth_problem():
    z, y, x = np.ogrid[-8:9, -1:2, -8:9]
    volume = np.exp(-((x - 2) ** 2 + y**2 + z**2) / 8).ravel()
    operator = operators.projection((17, 3, 17), range(0, 180, 10))
    return operator, volume, operator @ volume


def test_lsqr_inverts_a_projection():
    operator, volume, images = smooth_problem()
    assert_close(lsqr(operator, images, iter_lim=40)[0], volume, 0.01)


def test_pylops_takes_the_operators():
    pylops = pytest.importorskip("pylops")
    operator, volume, images = smooth_problem()
    wrapped = pylops.aslinearoperator(operator)
    assert (wrapped.dims, wrapped.dimsd) == (operator.dims, operator.dimsd)
    scaled = wrapped @ pylops.Diagonal(np.full(volume.size, 2.0))
    assert_close(2 * pylops.cgls(scaled, images, niter=40, tol=0)[0].ravel(), volume, 0.01)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: operators.rotation((4, 4), 3), "rotation: shape must be"),
        (lambda: operators.rotation(SHAPE, [1, 2]), "rotation: angle must be"),
        (lambda: operators.binning(SHAPE, 0), "binning: factor must be"),
        (lambda: operators.projection(SHAPE, []), "projection: tilt_angles is empty"),
        (lambda: operators.projection(SHAPE, 3) @ (np.nan * VOLUME.ravel()), "holds NaN"),
    ],
)
def test_a_bad_argument_is_refused_by_name(make, message):
    with pytest.raises(InputError, match=message):
        make()
