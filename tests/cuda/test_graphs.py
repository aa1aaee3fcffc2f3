"""Work that a plan repeats is replayed as a graph, and a batch of tilts shares its transforms."""

import numpy as np
import pytest

from pcaet._cpu import AMPLITUDE, LENS_MOMENTS
from pcaet.ops.camera import imaging_plan
from pcaet.physics.optics import Microscope
from pcaet.runtime import devices
from strategies import assert_close

SHAPE, WAVE_SHAPE, DEFOCI = (18, 11, 13), (12, 15), 2
MICROSCOPE = Microscope(aperture=24, mtf=(1, 0.6))
SPACING = np.r_[np.full(SHAPE[0] - 1, 2.0), -9]


def exposures(tilt):
    return np.array([[-200 + tilt, 0.1, 0, 1], [90, 0, 0.2 * tilt, 0.8]])


def random(seed, shape):
    return np.random.default_rng(seed).uniform(0.5, 1.5, shape).astype(np.float32)


def planned(device):
    backend = devices.for_device(device, 1)
    sizes = {"exposures": DEFOCI, "kept_slices": SHAPE[0]}
    return backend, imaging_plan(backend, MICROSCOPE, WAVE_SHAPE, 0.4, **sizes)


def visits(device):
    """The results of passes that recur, each of which differs from the first in one argument."""
    backend, plan = planned(device)
    stacks = [backend.stack(SHAPE) for _ in range(2)]
    images = [backend.pack(random(seed, (DEFOCI, *SHAPE[1:]))) for seed in range(2)]
    losses = backend.empty((DEFOCI,), np.float64)
    first = {"stack": 0, "scale": 0.1, "spacing": SPACING, "absorption": 0, "tilt": 0, "images": 0}
    changes = [{}, {"stack": 1}, {"scale": 0.2}, {"absorption": 0.1}, {"tilt": 9}, {"images": 1}]
    changes += [{"spacing": 2 * SPACING}, {"spacing": np.r_[2.0, 5, SPACING[2:]]}]
    changes += [{"spacing": np.r_[SPACING[:-1], last]} for last in (2, -2, 7)]
    results = []
    for seed, change in enumerate(3 * changes):
        stack, scale, spacing, absorption, tilt, measured = (first | change).values()
        slices = stacks[stack]
        backend.kernels.copy(backend.asarray(random(seed, SHAPE)), slices)
        plan.forward(slices, scale, spacing, None, True, absorption)
        plan.misfit(exposures(tilt), images[measured], AMPLITUDE, losses)
        plan.backward(slices, scale, spacing, slices, absorption)
        results += [backend.to_host(array).copy() for array in (losses, slices.data)]
    return results


def test_graphs_follow_every_argument_and_change_no_bit(gpu, monkeypatch):
    replayed = visits("cuda")
    monkeypatch.setenv("PCAET_CUDA_GRAPHS", "0")
    for actual, direct, expected in zip(replayed, visits("cuda"), visits("cpu"), strict=True):
        np.testing.assert_array_equal(actual, direct)
        assert_close(actual, expected, 1e-4)


@pytest.mark.parametrize(("setting", "replays"), [("", 3 * 33 - 2 * 6 - 3), ("0", 0)])
def test_work_is_replayed_from_its_second_time(standin, monkeypatch, setting, replays):
    """Of 33 visits of three parts, 6 passes each way and 3 losses are the first of their kind."""
    monkeypatch.setenv("PCAET_CUDA_GRAPHS", setting)
    planned("cuda")  # its trial of the callbacks has graphs too
    before = standin.state.replays
    visits("cuda")
    assert standin.state.replays - before == replays


def fitted_views(device, count):
    """As in a fit of the views: no visit has the exposures or the last distance of another."""
    backend, plan = planned(device)
    slices, measured = backend.stack(SHAPE), backend.pack(random(0, (DEFOCI, *SHAPE[1:])))
    losses, moments = (backend.empty((DEFOCI, *shape), np.float64) for shape in ((), LENS_MOMENTS))
    results = []
    for visit in range(count):
        spacing = np.r_[SPACING[:-1], -9 + visit]
        backend.kernels.copy(backend.asarray(random(1, SHAPE)), slices)
        plan.forward(slices, 0.1, spacing, None, True)
        plan.misfit(exposures(visit), measured, AMPLITUDE, losses, moments)
        plan.backward(slices, 0.1, spacing, slices)
        results += [backend.to_host(array).copy() for array in (losses, moments, slices.data)]
    return results


def test_graphs_follow_views_that_are_being_fitted(gpu):
    for actual, expected in zip(fitted_views("cuda", 5), fitted_views("cpu", 5), strict=True):
        assert_close(actual, expected, 1e-4)


def test_fitting_the_views_makes_no_new_graph(standin):
    fitted_views("cuda", 1)  # the trial of the callbacks has graphs too
    captures, replays = standin.state.captures, standin.state.replays
    fitted_views("cuda", 9)
    # The first loss allocates, so it is captured one visit later than the passes.
    assert (standin.state.captures - captures, standin.state.replays - replays) == (3, 8 + 7 + 8)


def test_a_capture_that_fails_falls_back_with_a_warning(standin):
    expected = visits("cuda")
    standin.state.fft_flaw = 5  # cuFFT refuses a stream that is capturing
    with pytest.warns(RuntimeWarning, match="CUDA graphs are not used .cufftExecC2C failed"):
        np.testing.assert_equal(visits("cuda"), expected)


def batches(device, places):
    """Losses and gradients of batches whose slices lie at these places of one array."""
    backend, plan = planned(device)
    memory = backend.empty((4, *SHAPE))
    results = []
    for seed, batch in enumerate(places):
        losses = backend.empty((len(batch), DEFOCI), np.float64)
        tilts = []
        for n, place in enumerate(batch):
            backend.kernels.copy(backend.asarray(random(seed + 9 * n, SHAPE)), memory[place])
            measured = backend.pack(random(n, (DEFOCI, *SHAPE[1:])))
            tilts.append((memory[place], exposures(n), measured, losses[n]))
        plan.gradients(tilts, 0.1, SPACING, AMPLITUDE, 0.1)
        arrays = losses, *(memory[place] for place in batch)
        results += [backend.to_host(array).copy() for array in arrays]
    return results


def test_a_batch_gives_each_tilts_own_gradient(gpu):
    """Batches that recur, grow, shrink, run backwards and are unevenly spaced."""
    places = [(0, 1), (0, 1), (0, 1), (0, 1, 2), (3, 2, 1), (0, 1, 3), (0, 2), (1,), (0, 1, 2)]
    for actual, expected in zip(batches("cuda", places), batches("cpu", places), strict=True):
        assert_close(actual, expected, 1e-4)


def test_a_batch_whose_tilts_share_memory_or_differ_in_shape_is_refused(standin):
    backend, plan = planned("cuda")
    slices, measured = backend.empty((2, *SHAPE)), backend.empty((DEFOCI, *SHAPE[1:]))
    losses = backend.empty((2, DEFOCI), np.float64)
    for second, place, message in [
        (slices[0], 1, "slices must not overlap slices"),
        (slices[1], 0, "losses must not overlap losses"),
        (slices[1][1:], 1, "slices must have the shape"),
    ]:
        batch = [(slices[0], exposures(0), measured, losses[0])]
        batch.append((second, exposures(1), measured, losses[place]))
        with pytest.raises(ValueError, match=message):
            plan.gradients(batch, 0.1, SPACING, AMPLITUDE, 0)
