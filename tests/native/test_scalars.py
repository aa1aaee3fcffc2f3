"""Extreme numbers, straight into the compiled modules: the right result, or a refusal."""

import math

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter, maximum_filter

from pcaet import _cpu, reference
from pcaet.runtime import cpu
from strategies import arrays, assert_close

tiny = arrays(st.tuples(*[st.sampled_from([1, 2, 3, 9, 17])] * 3)).map(np.ascontiguousarray)
EXTREMES = [0.0, -1.0, 1e-300, 1e30, 1e308, -1e308, math.inf, -math.inf, math.nan]
reals = st.one_of(st.floats(0, 9), st.sampled_from(EXTREMES), st.floats())
wholes = st.one_of(st.integers(1, 9), st.sampled_from([0, -1, 2**31, 2**40, 2**63 - 1, -(2**63)]))
VALUES = np.random.default_rng(0).standard_normal((6, 3, 5), np.float32)


def result(backend, name, source, *arguments, shape=None):
    """What the kernel writes to its last argument, or None if it refuses."""
    out = backend.empty(shape or source.shape)
    try:
        getattr(backend.kernels, name)(backend.asarray(source), *arguments, out)
    except ValueError:
        return None
    return backend.to_host(out)


def inside(shape, radius):
    z, x = (np.arange(size) - (size - 1) / 2 for size in shape[::2])
    return np.broadcast_to(z[:, None, None] ** 2 + x**2 <= radius * radius, shape)


@given(tiny, reals, wholes, reals)
@example(VALUES, 1e308, 2**63 - 1, 1e308)
def test_projection_by_any_angle_factor_and_radius(backend, volume, angle, factor, radius):
    depth, valid = len(volume), math.isfinite(angle) and factor > 0 and radius >= 0
    bins = (-(-depth // max(factor, 1)), *volume.shape[1:])
    turn = angle, 6, depth, factor, radius
    slices = result(backend, "project", volume, *turn, shape=bins)
    back = result(
        backend, "project_adjoint", volume[: bins[0]], *turn, 1, False, shape=volume.shape
    )
    assert (slices is not None) == (back is not None) == valid
    if valid:
        angle, factor, kept = (
            math.fmod(angle, 360),
            min(factor, depth),
            inside(volume.shape, radius),
        )
        assert_close(slices, reference.project(volume * kept, angle, factor), scale=9)
        expected = kept * reference.project_adjoint(volume[: bins[0]], angle, factor, depth)
        assert_close(back, expected, scale=9)


@pytest.mark.parametrize("depth", [10**4, 2**31 + 1, 2**62, 2**63 - 1])
def test_one_slice_may_be_of_any_depth_but_several_may_not(backend, depth):
    def project(depth, factor, count):
        return result(backend, "project", VALUES, 33, 6, depth, factor, 99, shape=(count, 3, 5))

    assert_close(project(depth, depth, 1), project(40 + depth % 2, 99, 1))
    assert project(depth, depth - 1, 2) is None


@pytest.mark.parametrize(
    "turn", [(9, 4, 6, 1, 9), (9, -6, 6, 1, 9), (9, 6, 0, 1, 9), (9, 6, -6, -1, 9), (9, 6, 7, 1, 9)]
)
def test_other_taps_and_depths_are_refused(backend, turn):
    assert result(backend, "project", VALUES, *turn) is None


@given(tiny, wholes)
def test_binning_by_any_factor(backend, volume, factor):
    depth, bins = len(volume), volume[:: max(factor, 1)]
    slices = result(backend, "bin_slices", volume, factor, shape=bins.shape)
    back = result(backend, "bin_slices_adjoint", bins, factor, shape=volume.shape)
    assert (slices is not None) == (back is not None) == (factor > 0)
    if factor > 0:
        assert_close(slices, reference.bin_slices(volume, min(factor, depth)), scale=9)
        assert_close(back, reference.bin_slices_adjoint(bins, min(factor, depth), depth))


@given(tiny, reals, wholes)
@example(VALUES, math.inf, 5)
def test_proximals_with_any_weight_and_iterations(backend, volume, weight, iterations):
    tv = result(backend, "prox_tv", volume, weight, iterations, False)
    l1 = result(backend, "prox_l1", volume, weight, False)
    if -1e-45 < weight < 0:
        return  # float32 may take it for zero
    assert (l1 is not None) == (weight >= 0)
    assert (tv is not None) == (weight >= 0 and 0 < iterations < 10)
    if l1 is not None:
        assert_close(l1, reference.prox_l1(volume, min(weight, 1e30)), scale=9)
    if tv is not None:
        assert_close(
            tv, reference.prox_tv(volume, min(weight, 1e30), iterations=iterations), scale=9
        )


def test_tv_with_far_more_iterations_than_planes_reaches_the_mean():
    volume, out = VALUES[:2, :2, :2].copy(), np.empty((2, 2, 2), np.float32)
    cpu.CpuBackend().kernels.prox_tv(volume, 10.0, 10**6, False, out)
    assert_close(out, np.full(out.shape, volume.mean()), 1e-3, scale=1)


@pytest.mark.parametrize("number", [math.nan, math.inf, -1e308])
def test_a_factor_that_is_not_a_finite_float32_is_refused(backend, number):
    assert result(backend, "extrapolate", VALUES, backend.asarray(VALUES), number) is None
    assert result(backend, "project_adjoint", VALUES, 9, 6, 6, 1, 9, number, False) is None


@given(tiny, reals)
def test_a_support_of_any_radius(backend, volume, radius):
    held = backend.asarray(volume.copy())
    if radius >= 0:
        backend.kernels.confine(held, radius, None)
        np.testing.assert_array_equal(backend.to_host(held), volume * inside(volume.shape, radius))
    else:
        with pytest.raises(ValueError, match="radius"):
            backend.kernels.confine(held, radius, None)


@pytest.mark.parametrize("order", [(0, 0, 1), (1, 2, 3), (-1, 0, 1), (0, 1, 2**31 - 1)])
def test_an_order_that_is_no_permutation_is_refused(backend, order):
    with pytest.raises(ValueError, match="order"):
        backend.kernels.permute(backend.stack((2, 2, 2)), *order, backend.stack((2, 2, 2)))


@pytest.mark.parametrize("place", [1e9, -1e9, 1e19, *EXTREMES[3:]])
def test_an_atom_far_away_or_nowhere_changes_nothing(backend, place):
    def deposited(positions):
        slices, count = backend.stack((2, 5, 4)), len(positions)
        tables = (backend.asarray(np.ones(shape)) for shape in ((count, 6), (6, 6, 4)))
        atoms = backend.asarray(positions, np.float64), *tables
        gradients = backend.empty((count, 3), np.float64), backend.empty((count, 6))
        backend.kernels.deposit(*atoms, slices)
        backend.kernels.deposit_gradient(*atoms, slices, *gradients)
        return backend.to_host(slices.data), np.hstack([backend.to_host(g) for g in gradients])

    slices, gradients = deposited(np.vstack([[0.3] * 3, np.where(np.eye(3), place, 1)]))
    np.testing.assert_array_equal(slices, deposited(np.full((1, 3), 0.3))[0])
    assert gradients[0].all()
    assert not gradients[1:].any()


@given(st.sampled_from([-(2**31), -1, 0, 1, 3, 2**31 - 1]), st.sampled_from([1, 300]))
def test_any_number_of_threads(threads, depth):
    volume = np.random.default_rng(0).standard_normal((depth, 3, 5), np.float32)
    expected = _cpu.local_maxima(volume, 0, 1)
    np.testing.assert_array_equal(_cpu.local_maxima(volume, 0, threads), expected)
    if threads < 1:
        with pytest.raises(ValueError, match="threads"):
            _cpu.Kernels("portable", threads)
    else:
        out = np.empty_like(volume)
        _cpu.Kernels("portable", threads).bin_slices(volume, 1, out)
        np.testing.assert_array_equal(out, volume)


@given(tiny, reals, reals)
@example(VALUES, 2e-6, 900.0)
def test_a_difference_of_gaussians_of_any_widths(volume, narrow, wide):
    out = np.empty_like(volume)
    if not 1e-6 < narrow < wide < 1e4:
        with pytest.raises(ValueError, match="widths"):
            _cpu.difference_of_gaussians(volume, narrow, wide, out, 2)
        return
    _cpu.difference_of_gaussians(volume, narrow, wide, out, 2)
    first, second = (
        gaussian_filter(volume.astype(float), width, mode="nearest", radius=math.ceil(3 * width))
        for width in (narrow, wide)
    )
    assert_close(out, first - second, scale=9)


@given(tiny, st.floats(width=32))
def test_maxima_above_any_threshold(volume, threshold):
    expected = np.flatnonzero((volume == maximum_filter(volume, 3)) & (volume > threshold))
    np.testing.assert_array_equal(_cpu.local_maxima(volume, threshold, 2), expected)


@given(tiny, reals, reals, reals, st.sampled_from([-1, 0, 3, 10**4, 2**31 - 1]))
@example(VALUES, 1.5, 1e308, math.inf, 3)
@example(VALUES, 1.0, 1e-300, 1e-300, 3)
def test_a_blob_of_any_place_and_width_in_any_fit(volume, place, width, radius, steps):
    blobs, out = np.array([[place, 0, 0, 2, width]]), np.empty_like(volume)
    if not (np.isfinite(blobs).all() and width > 0):
        with pytest.raises(ValueError, match="blobs"):
            _cpu.subtract_blobs(volume, blobs, (1, 1, 1), out, 2)
        with pytest.raises(ValueError, match="blobs"):
            _cpu.fit_blobs(volume, blobs, (1, 1, 1), 2.0, 0.5, 3.0, 3, 2)
        return
    _cpu.subtract_blobs(volume, blobs, (1, 1, 1), out, 2)
    with np.errstate(over="ignore"):
        squares = ((np.indices(volume.shape).T - blobs[0, :3]).T / width) ** 2
        # The kernel cuts a blob off at 3.5 widths.
        assert_close(out, volume - 2 * np.exp(-squares.sum(axis=0) / 2), 0.0022, scale=2)
    if radius > 0 and 0 <= steps <= 10**4:
        _cpu.fit_blobs(out, blobs, (1, 1, 1), radius, 0.5, 3.0, steps, 2)
        assert np.isfinite(blobs).all()
    else:
        with pytest.raises(ValueError, match=r"limits|steps"):
            _cpu.fit_blobs(out, blobs, (1, 1, 1), radius, 0.5, 3.0, steps, 2)
