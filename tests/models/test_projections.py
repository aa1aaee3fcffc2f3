"""The kernels and the model of line integrals, on every back end."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pcaet._cpu import PLANE_MOMENTS
from pcaet.models.imaging import Loss
from pcaet.models.views import Views
from pcaet.models.voxel_grid import VoxelGrid
from pcaet.models.voxels import VoxelModel
from pcaet.physics import geometry
from pcaet.physics.optics import Microscope
from pcaet.reference import projection
from pcaet.runtime import devices
from strategies import (
    arrays,
    assert_close,
    assert_transposes,
    central_difference,
    generators,
    sizes,
    slice_shapes,
)

PIXEL = 0.4
CENTRES = np.random.default_rng(3).uniform(-5, 5, (8, 3)) + np.array([4, -3, 3])  # voxels
WIDTH = 1.9
SHAPE = (44, 40, 47)


@pytest.fixture
def backend(device):
    return devices.for_device(device.name, 2)


def fetched(backend, stack):
    return backend.to_host(backend.unpack(stack))


def shifted(backend, source, offsets, scale, shape):
    out = backend.stack(shape)
    out.data.fill(np.nan)
    backend.kernels.shift_planes(backend.pack(source), backend.asarray(offsets, float), scale, out)
    padded = backend.to_host(out.data)
    assert not padded[-1, ..., (shape[1] - 1) % 16 + 1 :].any()
    return fetched(backend, out)


@settings(max_examples=15)
@given(arrays(slice_shapes), sizes, sizes, st.sampled_from([0.5, 4, 40]), generators)
def test_shifted_planes_match_the_reference_and_transpose(backend, planes, ny, nx, reach, rng):
    offsets = rng.normal(0, reach, (len(planes), 2))
    offsets[0, 1] = round(offsets[0, 1])
    plane = rng.standard_normal((1, ny, nx), np.float32)
    summed = shifted(backend, planes, offsets, 0.7, plane.shape)
    spread = shifted(backend, plane, -offsets, 0.7, planes.shape)
    assert_close(summed, projection.shift_planes(planes, offsets, 0.7, plane.shape), scale=1)
    assert_close(spread, projection.shift_planes(plane, -offsets, 0.7, planes.shape), scale=1)
    assert_transposes(planes, summed, plane, spread)


@pytest.mark.parametrize("offset", [np.nan, np.inf, -1e300, 2.0**62])
def test_an_absurd_offset_reaches_no_pixel(backend, offset):
    planes = np.ones((2, 5, 6), np.float32)
    assert not shifted(backend, planes, [[offset, 0], [0, offset]], 1, (1, 5, 6)).any()


@settings(max_examples=15)
@given(
    arrays(slice_shapes),
    st.sampled_from([0, 0.2, 1]),
    st.floats(0, 1),
    st.integers(0, 4),
    generators,
)
def test_the_misfit_matches_the_reference(backend, images, masked, sparsity, span, rng):
    measured = rng.normal(30, 1, images.shape).astype(np.float32)
    measured[rng.random(images.shape) < masked] = np.nan
    stack = backend.stack(images.shape)
    stack.data.fill(np.nan)
    losses, moments = (backend.empty(s, float) for s in ((len(images),), (len(images), 5)))
    backend.kernels.projection_misfit(
        backend.pack(images), backend.pack(measured), sparsity, span, stack, losses, moments
    )
    assert np.isfinite(backend.to_host(stack.data)).all()
    found = fetched(backend, stack), backend.to_host(losses), backend.to_host(moments)
    for actual, expected in zip(
        found, projection.projection_misfit(images, measured, sparsity, span), strict=True
    ):
        assert_close(actual, expected, scale=max(np.abs(expected).max(), 1))


def gaussians(centres, shape):
    axes = [np.arange(n) - (n - 1) / 2 for n in shape]
    each = [np.exp(-0.5 * ((a - centres[:, [-1 - k]]) / WIDTH) ** 2) for k, a in enumerate(axes)]
    return np.einsum(*(x for k, e in enumerate(each) for x in (e, [9, k])), range(len(shape)))


def views_of(angles, shifts=((0.3, -0.7), (-1.1, 0.4))):
    zeros = np.zeros((1, len(shifts)))
    return Views(
        Microscope(), PIXEL, (37, 42), np.array([angles], float), zeros, np.array([shifts]),
        zeros + 1, contrast="projection",
    )  # fmt: skip


@pytest.mark.parametrize(
    "angles", [(0, 0, 0), (90, 0, 0), (-57, 1.5, 0), (33, -0.8, 4), (25, 30, -14), (10, 0, 90)]
)
def test_the_images_are_the_line_integrals_of_the_turned_specimen(backend, angles):
    views = views_of(angles)
    grid = VoxelGrid(views, SHAPE, None, np.inf)
    assert grid.pitched[0] == (angles[1] == 30)
    model = VoxelModel(backend, grid, Loss.SQUARES)
    volume = backend.pack(gaussians(CENTRES, SHAPE))
    model.load(volume)
    images = model.intensities(0)
    turned = (CENTRES @ geometry.rotations(views.angles[0]).T)[:, :2]
    for image, shift in zip(images, views.shifts[0], strict=True):
        expected = gaussians(turned + shift / PIXEL, image.shape) * np.sqrt(2 * np.pi) * WIDTH
        assert_close(image, PIXEL * expected, 0.01)


@pytest.mark.parametrize("angles", [(25, 0.5, -14), (-40, 8, 3)])
def test_the_gradients_by_the_views_match_finite_differences(backend, angles):
    views = views_of(angles)
    grid = VoxelGrid(views, SHAPE, 1, np.inf, aligning=True)
    model = VoxelModel(backend, grid, Loss.SQUARES)
    volume = backend.pack(gaussians(CENTRES, SHAPE))
    model.load(volume)

    def images(change):
        turned = views.angles + change[:3]
        model.set_views(dataclasses.replace(views, angles=turned, shifts=views.shifts + change[3:]))
        return model.intensities(0)

    measured = images(np.array([3, -1, 2, 0.2, -0.1])) + 7

    def loss(change):
        d = (images(change) - measured).astype(float)
        return (np.sum((d[:, 3:] - d[:, :-3]) ** 2) + np.sum((d[..., 3:] - d[..., :-3]) ** 2)) / 4

    expected = np.array([central_difference(loss, np.zeros(5), axis, 0.05) for axis in np.eye(5)])
    model.set_views(views)
    shapes = (2,), (2, 5), (grid.upright_shape[0], PLANE_MOMENTS)
    losses, *moments = (backend.empty(shape, float) for shape in shapes)
    model.load(volume, [moments[1]])
    model.sweep([0], [backend.pack(measured)], [losses], [moments[0]])
    found = model.sensitivity(*(backend.to_host(sums)[None] for sums in moments))
    force = found.gradients[0, :, :3].sum(axis=0)
    torque = found.torques[0] + np.cross(found.centres[0], force)
    assert_close(np.radians(geometry.turning_axes(views.angles[0]) @ torque), expected[:3], 0.05)
    assert_close(force[:2], expected[3:], 0.03)
