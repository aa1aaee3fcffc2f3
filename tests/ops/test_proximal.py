import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcaet import reference
from pcaet.runtime import devices
from strategies import arrays, assert_close

weights = st.sampled_from([0.0, 0.01, 0.3, 2.0])


@given(arrays(), weights, st.sampled_from([1, 2, 7, 15, 17]), st.booleans())
def test_prox_tv_matches_the_reference(device, volume, weight, iterations, nonnegative):
    options = {"iterations": iterations, "nonnegative": nonnegative}
    expected = reference.prox_tv(volume, weight, **options)
    actual = device.ops.prox_tv(volume, weight, **options)
    assert_close(actual, expected, scale=np.abs(volume).max())


@pytest.mark.parametrize("iterations", [1, 3, 15])
@pytest.mark.parametrize("threads", [1, 3])
def test_the_tv_kernel_may_overwrite_its_input(device, iterations, threads):
    volume = np.random.default_rng(0).standard_normal((41, 99, 5), np.float32)
    backend = devices.for_device(device.name, threads)
    stack = backend.pack(volume)
    backend.kernels.prox_tv(stack, 0.3, iterations, True, stack)
    actual = backend.to_host(backend.unpack(stack))
    options = {"iterations": iterations, "nonnegative": True}
    assert_close(actual, reference.prox_tv(volume, 0.3, **options), scale=4)
    apart = backend.stack(volume.shape)
    backend.kernels.prox_tv(backend.pack(volume), 0.3, iterations, True, apart)
    np.testing.assert_array_equal(actual, backend.to_host(backend.unpack(apart)))


@pytest.mark.parametrize("shape", [(50, 70, 1), (200, 1, 1), (130, 2, 3), (40, 3, 70), (2, 60, 70)])
def test_prox_tv_of_a_thin_volume_has_the_same_bits_on_any_threads(device, shape):
    volume = np.random.default_rng(0).standard_normal(shape, np.float32)
    first, *others = (device.ops.prox_tv(volume, 0.3, iterations=4, threads=n) for n in (1, 2, 5))
    assert_close(first, reference.prox_tv(volume, 0.3, iterations=4), scale=4)
    np.testing.assert_array_equal(others, [first, first])


def differences(u):
    steps = np.zeros((3, *u.shape))
    steps[0, :-1], steps[1, :, :-1], steps[2, :, :, :-1] = (np.diff(u, axis=a) for a in range(3))
    return steps


def differences_transposed(p):
    return sum(np.roll(p[a], 1, axis=a) - p[a] for a in range(3))


def dual_bound(data, weight, floor):
    """A lower bound on the objective, from a feasible dual field found by Chambolle and Pock."""
    u, ahead, p, tau, sigma = data, data, np.zeros((3, *data.shape)), 0.28, 0.28
    for _ in range(1000):
        p = p + sigma * differences(ahead)
        p /= np.maximum(np.linalg.norm(p, axis=0) / weight, 1)
        new = np.maximum((u + tau * (data - differences_transposed(p))) / (1 + tau), floor)
        theta = 1 / np.sqrt(1 + tau)
        u, ahead, tau, sigma = new, new + theta * (new - u), tau * theta, sigma / theta
    best = np.maximum(data - differences_transposed(p), floor)
    return np.sum((best - data) ** 2) / 2 + np.sum(p * differences(best))


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize(("shape", "weight"), [((7, 9, 19), 0.2), ((1, 17, 5), 0.5)])
def test_prox_tv_closes_the_duality_gap(device, shape, weight, nonnegative):
    data = np.random.default_rng(1).standard_normal(shape).astype(np.float32)
    u = device.ops.prox_tv(data, weight, iterations=400, nonnegative=nonnegative).astype(float)
    primal = np.sum((u - data) ** 2) / 2 + weight * np.linalg.norm(differences(u), axis=0).sum()
    gap = primal - dual_bound(data.astype(float), weight, 0 if nonnegative else -np.inf)
    assert -1e-9 <= gap <= 1e-4 * primal
    assert u.min() >= 0 or not nonnegative


@given(arrays(), weights, st.booleans())
def test_prox_l1_matches_the_reference(device, volume, weight, nonnegative):
    expected = reference.prox_l1(volume, weight, nonnegative=nonnegative)
    actual = device.ops.prox_l1(volume, weight, nonnegative=nonnegative)
    assert_close(actual, expected, 1e-6, scale=np.abs(volume).max())
