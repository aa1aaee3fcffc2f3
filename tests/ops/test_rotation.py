import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pcaet import reference
from pcaet.runtime import devices
from strategies import (
    angles,
    arrays,
    assert_close,
    assert_transposes,
    factors,
    generators,
    interpolations,
)


@given(arrays(), angles, interpolations)
def test_rotate_and_its_adjoint_match_the_reference(device, volume, angle, interpolation):
    for name in ("rotate", "rotate_adjoint"):
        actual = getattr(device.ops, name)(volume, angle, interpolation=interpolation)
        expected = getattr(reference, name)(volume, angle, interpolation=interpolation)
        assert actual.dtype == np.float32
        assert_close(actual, expected, scale=np.abs(volume).max())


@given(arrays(), angles, interpolations, generators)
def test_rotate_adjoint_is_the_transpose(device, x, angle, interpolation, rng):
    y = rng.standard_normal(x.shape).astype(np.float32)
    forward = device.ops.rotate(x, angle, interpolation=interpolation)
    adjoint = device.ops.rotate_adjoint(y, angle, interpolation=interpolation)
    assert_transposes(x, forward, y, adjoint)


@given(arrays(), factors, generators)
def test_binning_matches_the_reference_and_has_a_transpose(device, x, factor, rng):
    slices = device.ops.bin_slices(x, factor)
    assert_close(slices, reference.bin_slices(x, factor), scale=np.abs(x).max())
    y = rng.standard_normal(slices.shape).astype(np.float32)
    adjoint = device.ops.bin_slices_adjoint(y, factor, len(x))
    np.testing.assert_array_equal(adjoint, reference.bin_slices_adjoint(y, factor, len(x)))
    assert_transposes(x, slices, y, adjoint)


@given(arrays(), angles, factors, interpolations, generators)
def test_project_matches_the_reference_and_has_a_transpose(device, x, angle, factor, kind, rng):
    slices = device.ops.project(x, angle, factor, interpolation=kind)
    expected = reference.project(x, angle, factor, interpolation=kind)
    assert_close(slices, expected, scale=np.abs(x).max())
    y = rng.standard_normal(slices.shape).astype(np.float32)
    adjoint = device.ops.project_adjoint(y, angle, factor, len(x), interpolation=kind)
    expected = reference.project_adjoint(y, angle, factor, len(x), interpolation=kind)
    assert_close(adjoint, expected, scale=np.abs(y).max())
    assert_transposes(x, slices, y, adjoint)


@given(arrays(), angles, factors)
def test_project_adjoint_accumulates_into_out(device, volume, angle, factor):
    slices = reference.bin_slices(volume, factor)
    expected = volume + reference.project_adjoint(slices, angle, factor, len(volume))
    out = np.array(volume, order="C")
    actual = device.ops.project_adjoint(slices, angle, factor, len(out), out=out, accumulate=True)
    assert_close(actual, expected, scale=np.abs(slices).max() + np.abs(volume).max())


@settings(max_examples=8)
@given(st.sampled_from("zyx"), angles, st.sampled_from([1, 1, 3, 50]), interpolations, generators)
def test_wide_planes_match_the_reference_on_any_threads(device, axis, angle, factor, kind, rng):
    shape = [int(rng.integers(1, 4) if name == axis else rng.integers(60, 140)) for name in "zyx"]
    x, options = rng.standard_normal(shape, np.float32), {"axis": axis, "interpolation": kind}
    slices = device.ops.project(x, angle, factor, threads=1, **options)
    assert_close(slices, reference.project(x, angle, factor, **options), scale=4 * factor**0.5)
    np.testing.assert_array_equal(
        slices, device.ops.project(x, angle, factor, threads=3, **options)
    )
    y = rng.standard_normal(slices.shape, np.float32)
    options.update(out=x.copy(), accumulate=True, threads=2)
    added = device.ops.project_adjoint(y, angle, factor, len(x), **options)
    assert_transposes(x, slices, y, added - x)


@pytest.mark.parametrize("turns", range(-4, 5))
def test_quarter_turns_are_exact(device, turns):
    volume = np.random.default_rng(0).random((21, 5, 21), np.float32)
    expected = np.rot90(volume, turns, axes=(0, 2))
    np.testing.assert_array_equal(device.ops.rotate(volume, 90 * turns), expected)


def blobs(shape, centres):
    z, y, x = np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in shape), indexing="ij")
    return sum(
        height * np.exp(-((x - cx) ** 2 + (y - cy) ** 2 + (z - cz) ** 2) / (2 * 1.8**2))
        for height, (cx, cy, cz) in enumerate(centres, 1)
    )


@pytest.mark.parametrize("angle", [17, -38, 45, 61, 90, 133, -160, 250])
@pytest.mark.parametrize("shape", [(40, 18, 40), (37, 17, 46)])
def test_a_chiral_set_of_blobs_lands_where_the_convention_says(device, shape, angle):
    centres = [(0, 0, 0), (9, 0, 0), (0, 4, -3), (-2, -3, 8)]
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    turned = [(x * cos + z * sin, y, -x * sin + z * cos) for x, y, z in centres]
    assert_close(device.ops.rotate(blobs(shape, centres), angle), blobs(shape, turned), 0.02)


@pytest.mark.parametrize("angle", [3.0, -40.0, 170.0])
def test_the_transpose_adds_to_a_packed_volume_whose_rows_share_cache_sets(device, angle):
    rng = np.random.default_rng(0)
    volume, slices = (rng.standard_normal((nz, 3, 64), np.float32) for nz in (50, 10))
    backend = devices.for_device(device.name, None)
    stack = backend.pack(volume)
    backend.kernels.project_adjoint(backend.pack(slices), angle, 6, 50, 5, np.inf, 1.0, True, stack)
    expected = volume + reference.project_adjoint(slices, angle, 5, 50)
    assert_close(backend.to_host(backend.unpack(stack)), expected, scale=4)
