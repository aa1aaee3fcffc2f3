"""The form of a slice that runs inside cuFFT, its trial, and its fall-back."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcaet import reference
from pcaet.physics.optics import wavelength
from pcaet.runtime import cuda, gpus
from pcaet.runtime.checks import InputError
from standin import module
from strategies import arrays, assert_close, generators, random_wave, sizes

WAVE = {"energy": 300e3, "pixel_size": 0.5}
PHASES = np.random.default_rng(0).standard_normal((3, 20, 24), np.float32)
# On either side of the number of steps that one table holds.
depths = st.sampled_from([1, 2, 16, 17, 18, 35])


@pytest.fixture
def callbacks(gpu, monkeypatch):
    monkeypatch.setenv("PCAET_CUFFT_CALLBACKS", "1")
    return gpu


@given(arrays(st.tuples(depths, sizes, sizes), 0.3), generators, st.booleans())
def test_callbacks_match_the_reference(callbacks, phases, rng, plane_wave):
    wave, cotangent = (random_wave(rng, phases.shape[1:]) for _ in range(2))
    options = {"spacing": rng.uniform(-9, 9, len(phases)), "wave": None if plane_wave else wave}
    with warnings.catch_warnings():
        # A real cuFFT may refuse some sizes, and the result must be right then too.
        warnings.simplefilter("error" if hasattr(callbacks, "state") else "ignore")
        actual = callbacks.ops.multislice(phases, **options, **WAVE)
        gradient = callbacks.ops.multislice_gradient(phases, cotangent, **options, **WAVE)
    assert_close(actual, reference.multislice(phases, **options, **WAVE), scale=4)
    expected = reference.multislice_gradient(phases, cotangent, **options, **WAVE)
    assert_close(gradient, expected, scale=10)


@pytest.mark.filterwarnings("error")
def test_callbacks_are_used_at_an_ordinary_size(callbacks):
    actual = callbacks.ops.multislice(PHASES, spacing=2, **WAVE)
    assert_close(actual, reference.multislice(PHASES, spacing=2, **WAVE))


def tried(standin, shape):
    """The trial of a size, and whether a multislice of it, which must be right, is then fused."""
    phases = np.random.default_rng(0).standard_normal((9, *shape), np.float32)
    for _ in range(2):
        before = standin.state.launches
        actual = standin.ops.multislice(phases, spacing=2, **WAVE)
        assert_close(actual, reference.multislice(phases, spacing=2, **WAVE))
    trials = gpus.runtime().module.fusion_trials()
    (trial,) = (trial for trial in trials if trial["shape"] == (1, *shape))
    return trial, standin.state.launches - before < len(phases)


# A trial is kept for the life of the process, so each case has a size that no other test has.
@pytest.mark.parametrize(
    ("flaw", "shape", "fused", "reason", "warning"),
    [
        (0, (3, 100), True, "they are right", False),
        (0, (3, 131), False, "not supported", False),
        (1, (3, 102), False, "nvJitLink failed", False),
        (2, (3, 104), False, "result differs", True),
        (3, (3, 105), False, "result differs", True),
        (4, (3, 108), False, "result differs", True),
        (6, (3, 117), False, "result differs", True),
    ],
    ids=["sound", "large prime", "no link", "loaded twice", "not stored", "packed", "other array"],
)
def test_by_default_they_are_used_if_right(
    standin, monkeypatch, flaw, shape, fused, reason, warning
):
    monkeypatch.delenv("PCAET_CUFFT_CALLBACKS", raising=False)
    standin.state.fft_flaw = flaw
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        trial, used = tried(standin, shape)
    assert trial["fused"] == used == fused
    assert reason in trial["reason"]
    assert [reason in str(item.message) for item in caught] == [True] * warning


def test_the_setting_does_not_overrule_the_comparison(standin, monkeypatch):
    monkeypatch.setenv("PCAET_CUFFT_CALLBACKS", "1")
    assert tried(standin, (3, 110))[1]
    for standin.state.fft_flaw, shape in ((1, (3, 112)), (2, (3, 114))):
        with pytest.warns(RuntimeWarning, match="the cuFFT callbacks are not used"):
            assert not tried(standin, shape)[1]
    monkeypatch.setenv("PCAET_CUFFT_CALLBACKS", "0")
    assert not tried(standin, (3, 110))[1]


def test_a_later_plan_neither_links_nor_tries_nor_waits(standin):
    kernels = cuda.CudaBackend().kernels
    for _ in range(2):
        before = standin.state.plans, standin.state.transforms, standin.state.waits
        kernels.multislice(3, 115, 0.5, 0.02, np.inf, 0, None)
    assert (standin.state.plans, standin.state.transforms, standin.state.waits) == before


def test_idle_plans_change_streams_and_are_destroyed_only_after_their_transforms(standin):
    """No result is waited for until more plans have been made than are kept."""
    results = []
    standin.state.stream = module.ANY_STREAM
    for width in (24, 24, *range(4, 14)):
        stream = standin.cupy.cuda.Stream(non_blocking=True)
        with stream:
            backend = cuda.CudaBackend()
        phases, wave = PHASES[:, :, :width], backend.empty((20, width), np.complex64)
        plan = backend.kernels.multislice(20, width, 0.5, wavelength(300e3), np.inf, 0, None)
        plan.forward(backend.asarray(phases), 1, np.full(3, 2.0), None, False)
        plan.exit_wave(wave)
        del plan
        results.append((backend, wave, phases))
    for backend, wave, phases in results:
        assert_close(backend.to_host(wave), reference.multislice(phases, spacing=2, **WAVE))


def test_a_mistyped_setting_is_refused(standin, monkeypatch):
    monkeypatch.setenv("PCAET_CUFFT_CALLBACKS", "yes")
    with pytest.raises(InputError, match="PCAET_CUFFT_CALLBACKS must be one of '0', '1'"):
        standin.ops.multislice(PHASES, spacing=2, **WAVE)
