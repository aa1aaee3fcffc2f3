import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcaet import ops, reference
from pcaet.physics import optics
from strategies import (
    arrays,
    assert_close,
    central_difference,
    generators,
    random_wave,
    slice_shapes,
)


@st.composite
def problems(draw):
    """Phases, a cotangent and the other arguments of multislice."""
    phases, rng = draw(arrays(slice_shapes, draw(st.sampled_from([0.1, 4.0])))), draw(generators)
    options = {
        "energy": draw(st.sampled_from([60e3, 300e3])),
        "pixel_size": draw(st.sampled_from([0.1, 0.5])),
        "spacing": draw(st.sampled_from([5.0, 0.0, rng.uniform(-20, 900, len(phases))])),
        "wave": random_wave(rng, phases.shape[1:]) if draw(st.booleans()) else None,
        "band_limit": draw(st.sampled_from([None, None, 0.7123])),
    }
    return phases, random_wave(rng, phases.shape[1:]), options


@given(problems())
def test_multislice_and_its_gradient_match_the_reference(device, problem):
    phases, cotangent, options = problem
    wave = device.ops.multislice(phases, **options)
    assert wave.dtype == np.complex64
    assert_close(wave, reference.multislice(phases, **options), scale=4)
    gradient = device.ops.multislice_gradient(phases, cotangent, **options)
    assert_close(gradient, reference.multislice_gradient(phases, cotangent, **options), scale=10)


# Each radix as the last pass and before it, other primes, and Bluestein's method.
@pytest.mark.parametrize("length", [1, 16, 27, 36, 49, 64, 100, 125, 134, 143, 154, 244, 420, 487])
@pytest.mark.parametrize("band_limit", [None, 0.43])
def test_multislice_matches_the_reference_at_every_kind_of_length(device, length, band_limit):
    rng = np.random.default_rng(length)
    options = {"energy": 300e3, "pixel_size": 0.5, "spacing": 40.0, "band_limit": band_limit}
    for shape in ((3, length), (length, 3)):
        phases = rng.uniform(-0.8, 0.8, (3, *shape))
        cotangent = random_wave(rng, shape)
        wave = reference.multislice(phases, **options)
        assert_close(device.ops.multislice(phases, **options), wave, scale=4)
        gradient = reference.multislice_gradient(phases, cotangent, **options)
        assert_close(
            device.ops.multislice_gradient(phases, cotangent, **options), gradient, scale=10
        )


@given(problems(), generators)
def test_multislice_gradient_matches_finite_differences(device, problem, rng):
    phases, cotangent, options = problem
    direction = rng.standard_normal(phases.shape)
    slope = central_difference(
        lambda p: np.vdot(cotangent, reference.multislice(p, **options)).real, phases, direction
    )
    gradient = device.ops.multislice_gradient(phases, cotangent, **options)
    assert abs(np.vdot(gradient, direction) - slope) <= 3e-5 * np.linalg.norm(direction)


@pytest.mark.parametrize("shape", [(40, 32, 45), (2, 3, 211)])
def test_a_plane_wave_through_vacuum_stays_one(device, shape):
    wave = device.ops.multislice(np.zeros(shape), energy=300e3, pixel_size=0.5, spacing=123.4)
    assert_close(wave, np.ones(shape[1:]))


def test_a_plan_gives_the_functions_results_for_changing_shapes():
    options, rng = {"energy": 200e3, "pixel_size": 0.4, "spacing": 3.0}, np.random.default_rng(0)
    plan = ops.MultislicePlan(**options)
    for shape in [(3, 20, 24), (3, 20, 24), (6, 20, 24), (2, 20, 24), (2, 9, 7)]:
        phases, cotangent = rng.standard_normal(shape), random_wave(rng, shape[1:])
        np.testing.assert_array_equal(plan.forward(phases), ops.multislice(phases, **options))
        np.testing.assert_array_equal(
            plan.gradient(phases, cotangent), ops.multislice_gradient(phases, cotangent, **options)
        )


def test_the_functions_keep_a_few_small_plans_and_no_large_one(monkeypatch):
    options, recent = {"energy": 200e3, "pixel_size": 0.4, "spacing": 3.0}, ops._plans.recent
    for size in (4, 5, 6, 7, 8, 8):
        ops.multislice(np.zeros((2, 3, size)), **options)
    assert [entry.key[2] for entry in recent.entries] == [(3, size) for size in (5, 6, 7, 8)]
    monkeypatch.setattr(recent, "limits", (4, 1000, True))
    ops.multislice(np.zeros((2, 30, 30)), **options)
    assert not recent.entries


def test_multislice_agrees_with_abtem(device):
    abtem = pytest.importorskip("abtem")
    from ase.build import bulk

    atoms = bulk("Si", cubic=True) * (2, 2, 4)
    atoms.rattle(0.2, seed=1)
    potential = abtem.Potential(atoms, gpts=128, slice_thickness=2).build(lazy=False)
    # abTEM band-limits the transmission and the wave; a smooth specimen needs neither.
    q = np.hypot(*optics.frequencies((128, 128), potential.sampling))
    potential.array[:] = np.fft.ifft2(np.fft.fft2(potential.array) * np.exp(-(q**2))).real
    theirs = abtem.PlaneWave(energy=200e3).multislice(potential, lazy=False).array.T
    ours = device.ops.multislice(
        optics.interaction(200e3) * potential.array.transpose(0, 2, 1),
        energy=200e3,
        pixel_size=potential.sampling[0],
        spacing=potential.slice_thickness,
    )
    assert np.abs(theirs - 1).max() > 0.2
    assert_close(ours, theirs, 1e-4)
