"""What the ops do not reach, against the CPU: packed stacks, supports, folding, and large sizes."""

import dataclasses
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcaet import ops
from pcaet._cpu import AMPLITUDE, LENS_MOMENTS, LINEAR, PLANE_MOMENTS, POISSON
from pcaet.ops.camera import imaging_plan
from pcaet.physics.optics import Microscope
from pcaet.runtime import devices
from pcaet.runtime.backend import Packed
from strategies import (
    angles,
    arrays,
    assert_close,
    factors,
    generators,
    microscopes,
    random_wave,
    sizes,
)

layouts = st.sampled_from(["plain", "packed"])
radii = st.sampled_from([math.inf, 0.0, 0.6, 5.5, 14.2])


def held(backend, array, layout):
    return backend.pack(array) if layout == "packed" else backend.asarray(array.copy())


def blank(backend, shape, layout):
    """An output full of NaN, in its padding too."""
    stack = backend.stack(shape) if layout == "packed" else backend.empty(shape)
    (stack.data if layout == "packed" else stack).fill(np.nan)
    return stack


def raw(backend, stack):
    """A packed stack comes with its padding, which must be zero as it is on the CPU."""
    return backend.to_host(stack.data if isinstance(stack, Packed) else stack)


def assert_matches_the_cpu(run, scale=None):
    """`run(backend)` returns a list of its arrays and stacks."""
    cpu, gpu = (devices.for_device(name, 1) for name in ("cpu", "cuda"))
    for actual, expected in zip(run(gpu), run(cpu), strict=True):
        expected = raw(cpu, expected)
        assert_close(raw(gpu, actual), expected, scale=max(scale or 0, np.abs(expected).max()))


def projections(values, angle, taps, depth, factor, radius, width, layout, other, accumulate):
    geometry = angle, taps, depth, factor, radius

    def run(backend):
        volume = held(backend, values, layout)
        slices = blank(backend, (-(-depth // factor), values.shape[1], width), other)
        backend.kernels.project(volume, *geometry, slices)
        volume = volume if accumulate else blank(backend, values.shape, layout)
        backend.kernels.project_adjoint(slices, *geometry, -0.3, accumulate, volume)
        return slices, volume

    return run


@given(arrays(), angles, st.data())
def test_projection_onto_any_grid_in_any_layout(gpu, values, angle, data):
    choices = st.sampled_from([2, 6]), sizes, factors, radii, sizes, layouts, layouts, st.booleans()
    run = projections(values, angle, *data.draw(st.tuples(*choices)))
    assert_matches_the_cpu(run, scale=np.abs(values).max())


@pytest.mark.parametrize("angle", [45, -45, 44.4, 107, 180])
@pytest.mark.parametrize(
    ("shape", "depth", "factor", "width", "layout", "other"),
    [
        ((330, 3, 170), 345, 7, 165, "packed", "packed"),
        ((9, 150, 60), 20, 1, 55, "plain", "packed"),
        ((9, 150, 60), 20, 3, 54, "packed", "plain"),
    ],
)
def test_projection_over_several_tiles_chunks_and_slabs(
    gpu, angle, shape, depth, factor, width, layout, other
):
    values = np.random.default_rng(0).standard_normal(shape, np.float32)
    run = projections(values, angle, 6, depth, factor, 160.0, width, layout, other, True)
    assert_matches_the_cpu(run)


def tv(values, iterations, layout, other):
    def run(backend):
        out = blank(backend, values.shape, other)
        backend.kernels.prox_tv(held(backend, values, layout), 0.3, iterations, False, out)
        return [out]

    return run


@given(arrays(), st.integers(1, 5), layouts, layouts)
def test_tv_in_any_layout(gpu, values, iterations, layout, other):
    assert_matches_the_cpu(tv(values, iterations, layout, other), scale=np.abs(values).max())


@pytest.mark.parametrize("iterations", [1, 3, 15, 40])
@pytest.mark.parametrize("depth", [96, 127])
def test_tv_through_more_planes_than_its_ring_holds(gpu, depth, iterations):
    values = np.random.default_rng(0).standard_normal((depth, 18, 5), np.float32)
    assert_matches_the_cpu(tv(values, iterations, "packed", "packed"))


@given(arrays(), layouts, radii, st.booleans())
def test_lasso_momentum_and_support_in_place(gpu, values, layout, radius, masked):
    def run(backend):
        volume, before = held(backend, values, layout), blank(backend, values.shape, layout)
        backend.kernels.copy(volume, before)
        backend.kernels.prox_l1(volume, 0.2, masked, volume)
        backend.kernels.extrapolate(volume, before, 0.8, before)
        mask = held(backend, values[::-1] > 0, layout) if masked else None
        backend.kernels.confine(before, radius, mask)
        return volume, before

    assert_matches_the_cpu(run, scale=np.abs(values).max())


@given(st.tuples(sizes, sizes), microscopes(), generators, st.data())
def test_imaging_with_small_slices_a_coarse_detector_and_any_loss(gpu, wave, lens, rng, data):
    def within(shape):
        return tuple(data.draw(st.integers(1, size)) for size in shape)

    field, count = within(wave), data.draw(st.sampled_from([1, 2, 3, 35]))
    phases = rng.standard_normal((data.draw(st.integers(1, 4)), *within(wave)), np.float32)
    measured = rng.uniform(-0.1, 1.5, (count, *within(field))).astype(np.float32)
    spacing, exposures = rng.uniform(-9, 9, len(phases)), rng.uniform(-300, 300, (count, 4))
    exposures[:, 3] = rng.uniform(0.5, 2, count)
    loss = data.draw(st.sampled_from([AMPLITUDE, POISSON, LINEAR]))
    in_place, absorption = data.draw(st.tuples(st.booleans(), st.sampled_from([0, 0.2])))
    lens = dataclasses.replace(lens, mtf=data.draw(st.sampled_from([None, (1, 0.7, 0.4)])))
    layout, other = data.draw(st.tuples(layouts, layouts))

    def run(backend):
        options = {"exposures": count, "kept_slices": 4, "field_shape": field}
        plan, slices = (
            imaging_plan(backend, lens, wave, 0.3, **options),
            held(backend, phases, layout),
        )
        images, losses = blank(backend, measured.shape, other), backend.empty((count,), np.float64)
        gradient = slices if in_place else blank(backend, phases.shape, other)
        plan.forward(slices, 0.1, spacing, None, True, absorption)
        plan.intensities(exposures, images)
        plan.misfit(exposures, held(backend, measured, other), loss, losses)
        plan.backward(slices, 0.1, spacing, gradient, absorption)
        return images, losses, gradient

    assert_matches_the_cpu(run, scale=1)


@pytest.mark.filterwarnings("ignore:the cuFFT callbacks are not used")
@given(arrays(st.tuples(st.sampled_from([1, 3, 18]), sizes, sizes)), layouts, layouts, st.data())
def test_an_attenuating_specimen(gpu, values, layout, other, data):
    accumulate = data.draw(st.booleans())
    shape, spacing = values.shape[1:], np.full(len(values), 2.0)
    wave = random_wave(data.draw(generators), shape)

    def run(backend):
        plan = backend.kernels.multislice(*shape, 0.4, 0.02, math.inf, len(values), None)
        slices, attenuation = held(backend, values, layout), held(backend, values[::-1], layout)
        sums = [
            held(backend, values, other) if accumulate else blank(backend, values.shape, other)
            for _ in range(2)
        ]
        incident = backend.asarray(wave, np.complex64)
        waves = [backend.empty(shape, np.complex64) for _ in range(2)]
        plan.forward(slices, 0.1, spacing, incident, True, 0.3, attenuation)
        plan.exit_wave(waves[0])
        plan.seed(incident)
        plan.backward(
            slices, 0.1, spacing, sums[0], 0.3, attenuation, sums[1], waves[1], accumulate
        )
        return *waves, *sums

    assert_matches_the_cpu(run, scale=1)


ATOMS = np.random.default_rng(0).uniform(-12, 12, (400, 3)) * [1, 1, 0.3], 14
GRID = {"pixel_size": 0.25, "spacing": 2.0}


def test_crowded_and_stray_atoms(gpu):
    positions = np.concatenate([ATOMS[0], [[1e12, 0, 0], [0, -1e12, 0], [0, 0, 1e300]]])
    slices = ops.atom_slices(positions, 14, (3, 70, 50), **GRID)
    assert_close(gpu.ops.atom_slices(positions, 14, slices.shape, **GRID), slices)
    actual = gpu.ops.atom_slices_gradient(positions, 14, slices, **GRID)
    expected = ops.atom_slices_gradient(positions, 14, slices, **GRID)
    for pair in zip(actual, expected, strict=True):
        assert_close(*pair)


def test_results_repeat_bit_for_bit_whatever_the_order_of_threads(gpu):
    values = np.random.default_rng(0).standard_normal((7, 35, 60), np.float32)
    lens = {"microscope": Microscope(), "defocus": [-250, 100], **GRID}

    def moments():
        backend = devices.for_device("cuda", None)
        microscope = Microscope(convergence=0.2, mtf=(1, 0.5))
        plan = imaging_plan(backend, microscope, (35, 60), 0.3, exposures=1, kept_slices=0)
        shapes = (1,), (1, *LENS_MOMENTS), (7, PLANE_MOMENTS)
        sums, slices = [backend.empty(shape, np.float64) for shape in shapes], backend.pack(values)
        plan.forward(slices, 0.1, np.ones(7), None, False)
        plan.misfit(np.ones((1, 4)), backend.pack(values[:1]), AMPLITUDE, *sums[:2])
        backend.kernels.plane_moments(slices, backend.pack(values[::-1]), sums[2])
        return map(backend.to_host, sums)

    def run():
        results = [
            *moments(),
            gpu.ops.project(values, 33, 2),
            gpu.ops.project_adjoint(values, 33, 2, 13),
            gpu.ops.prox_tv(values, 0.3),
            *gpu.ops.amplitude_loss(values, values[:2], **lens),
            gpu.ops.atom_slices(*ATOMS, values.shape, **GRID),
            *gpu.ops.atom_slices_gradient(*ATOMS, values, **GRID),
        ]
        return [np.asarray(result).tobytes() for result in results]

    first = run()
    if hasattr(gpu, "state"):
        gpu.state.reversed ^= 1
    assert run() == first
