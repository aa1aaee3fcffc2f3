"""The compiled multislice plans: absurd settings, calls in any order, and leaks."""

import ctypes
import gc
import math
import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcaet import reference
from pcaet._cpu import AMPLITUDE, LENS_MOMENTS
from pcaet.physics import optics
from strategies import assert_close

PHASES = np.random.default_rng(0).standard_normal((2, 4, 6), np.float32)
TABLE = np.ones((4, 6), np.complex64)
LENS = {"exposures": 1, "response": TABLE, "rays": TABLE, "ray_damping": 0.0}
CAMERA = LENS | {"field_ny": 4, "field_nx": 6, "modulation": np.ones((4, 6), np.float32)}
GRID = 4, 6, 0.5, optics.wavelength(300e3), math.inf, 2
WAVE = {"energy": 300e3, "pixel_size": 0.5, "spacing": 2.0}
SPACING, EXPOSURES = np.full(2, 2.0), np.array([[0.0, 0, 0, 1]])


def replaced(items, index, value):
    return (*items[:index], value, *items[index + 1 :])


@pytest.mark.parametrize(
    ("index", "value"),
    [
        *((k, size) for k in (0, 1) for size in (0, -1, 2**20, 2**63 - 1)),
        *((k, length) for k in (2, 3) for length in (0, -1, 1e-300, 1e300, math.inf, math.nan)),
        *((4, limit) for limit in (-1, math.nan)),
        *((5, kept) for kept in (-1, 2**62)),
    ],
)
def test_an_impossible_grid_is_refused(backend, index, value):
    with pytest.raises(ValueError, match="must"):
        backend.kernels.multislice(*replaced(GRID, index, value), None)


@pytest.mark.parametrize(("side", "kept"), [(2**20 - 1, 0), (2**20 - 1, 2**20 - 1), (1024, 10**6)])
def test_a_plan_that_no_machine_holds_is_a_memory_error(backend, side, kept):
    with pytest.raises(MemoryError):
        backend.kernels.multislice(side, side, *GRID[2:5], kept, None)


@pytest.mark.parametrize(
    "camera",
    [
        *({}, LENS, tuple(CAMERA.values()), 7),
        *(
            CAMERA | {name: size}
            for name in ("field_ny", "field_nx", "exposures")
            for size in (0, -1, 2**40, 2**70, None)
        ),
        *(
            CAMERA | {name: table}
            for name in ("response", "rays", "modulation", "weights", "diffuse")
            for table in (TABLE.T, TABLE[:2], "table")
        ),
        *(CAMERA | {"response": None}, CAMERA | {"ray_damping": math.nan}),
    ],
)
def test_a_malformed_camera_is_refused(backend, camera):
    with pytest.raises((ValueError, RuntimeError), match=r"must|has no|cast"):
        backend.kernels.multislice(*GRID, camera)


@given(st.floats(), st.sampled_from(range(7)))
def test_vacuum_stays_vacuum_with_any_number_that_is_accepted(backend, number, index):
    """The numbers are the scale, the absorption, a spacing, and those of an exposure."""
    scale, absorption, spacing, *exposure = replaced((1.0, 0, 2, 0, 0, 0, 1), index, number)
    plan, images = backend.kernels.multislice(*GRID, CAMERA), backend.empty((1, 4, 6))
    vacuum = backend.asarray(0 * PHASES)

    def expose():
        plan.forward(vacuum, scale, np.full(2, spacing, float), None, False, absorption)
        plan.intensities(np.array([exposure], float), images)

    if index == 6:
        valid = 0 <= number < 1e30
    else:
        valid = abs(number) <= (1e12 if index > 1 else float(np.finfo(np.float32).max))
    if valid:
        expose()
        gain = exposure[3]
        assert_close(backend.to_host(images), np.full((1, 4, 6), gain), scale=max(gain, 1))
    else:
        with pytest.raises(ValueError, match="must be finite"):
            expose()


# What each call needs the plan to hold.
NEEDS = {
    "forward": set(),
    "keep": set(),
    "exit_wave": {"wave"},
    "intensities": {"wave", "lens"},
    "misfit": {"wave", "lens"},
    "seed": {"kept"},
    "backward": {"kept", "cotangent"},
}


@given(
    st.lists(st.sampled_from([*NEEDS, "keep", "backward"]), min_size=8, max_size=24), st.booleans()
)
def test_calls_in_any_order_are_right_or_refused(backend, names, with_lens):
    plan = backend.kernels.multislice(*GRID, CAMERA if with_lens else None)
    slices, gradient = backend.asarray(PHASES), backend.empty(PHASES.shape)
    wave, images = backend.empty((4, 6), np.complex64), backend.empty((1, 4, 6))
    losses, weights = backend.empty((1,), np.float64), PHASES[:1]
    exit_wave = reference.multislice(PHASES, **WAVE)
    calls = {
        "forward": lambda: plan.forward(slices, 1, SPACING, None, False),
        "keep": lambda: plan.forward(slices, 1, SPACING, None, True),
        "exit_wave": lambda: plan.exit_wave(wave),
        "intensities": lambda: plan.intensities(EXPOSURES, images),
        "misfit": lambda: plan.misfit(EXPOSURES, backend.asarray(weights), 2, losses),
        "seed": lambda: plan.seed(backend.asarray(TABLE, np.complex64)),
        "backward": lambda: plan.backward(slices, 1, SPACING, gradient),
    }
    held = {"lens": True} if with_lens else {}
    for name in names:
        if not NEEDS[name] <= held.keys():
            with pytest.raises(ValueError, match=r"needs a|has no lens"):
                calls[name]()
            continue
        calls[name]()
        if name in ("forward", "keep"):
            held = dict.fromkeys(["wave"] + ["lens"] * with_lens + ["kept"] * (name == "keep"))
        elif name == "exit_wave":
            assert_close(backend.to_host(wave), exit_wave)
        elif name == "intensities":
            assert_close(backend.to_host(images)[0], np.abs(exit_wave) ** 2)
        elif name == "backward":
            expected = reference.multislice_gradient(PHASES, held.pop("cotangent"), **WAVE)
            assert_close(backend.to_host(gradient), expected, scale=9)
        else:
            held["cotangent"] = TABLE if name == "seed" else 2 * weights[0] * exit_wave


def test_a_plan_that_keeps_no_waves_gives_the_same_loss_and_moments(backend):
    def misfit(kept):
        plan = backend.kernels.multislice(*GRID[:-1], kept, CAMERA)
        sums = backend.empty((1,), np.float64), backend.empty((1, *LENS_MOMENTS), np.float64)
        plan.forward(backend.asarray(PHASES), 1, SPACING, None, False)
        plan.misfit(EXPOSURES, backend.asarray(np.ones((1, 4, 6))), AMPLITUDE, *sums)
        return [backend.to_host(array) for array in sums]

    np.testing.assert_equal(misfit(0), misfit(2))
    assert misfit(0)[0] > 0


def test_a_plan_keeps_its_back_end_alive(backend):
    other = type(backend)()
    plan, wave = other.kernels.multislice(*GRID, None), backend.empty((4, 6), np.complex64)
    del other
    gc.collect()
    plan.forward(backend.asarray(PHASES), 1, SPACING, None, False)
    plan.exit_wave(wave)
    assert_close(backend.to_host(wave), reference.multislice(PHASES, **WAVE))


class Mallinfo(ctypes.Structure):
    _fields_ = (("counts", ctypes.c_size_t * 10),)


def allocated():
    """The bytes that glibc's malloc has handed out: mapped ones, and those in its heaps."""
    gc.collect()
    function = ctypes.CDLL(None).mallinfo2
    function.restype = Mallinfo
    counts = function().counts
    return counts[4] + counts[7]


@pytest.mark.skipif(
    not hasattr(ctypes.CDLL(None), "mallinfo2") or "PCAET_SANITIZE" in os.environ,
    reason="needs glibc's malloc",
)
def test_thousands_of_plans_leak_nothing(backend, monkeypatch):
    on_device = int
    if backend.name == "cuda":
        from standin import module

        monkeypatch.setattr(module.state(), "dry", True)

        def on_device():
            return module.state().bytes

    def make():
        return backend.kernels.multislice(*GRID, CAMERA)

    live = [make() for _ in range(100)]
    with_plans = allocated()
    del live
    before, device_before = allocated(), on_device()
    assert with_plans - before > 10_000  # the count does see plans
    for _ in range(10_000 if backend.name == "cpu" else 3000):  # the stand-in is far slower
        make()
    # malloc's smallest block is 32 bytes, so one lost from each plan would be three times this.
    assert allocated() - before < 32_000
    assert on_device() == device_before
