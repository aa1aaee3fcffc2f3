"""Batches of waves, absorption, and the gradients by the phases and by the incident wave."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pcaet import Microscope, ops, reference
from strategies import (
    arrays,
    assert_close,
    central_difference,
    generators,
    microscopes,
    random_wave,
    slice_shapes,
)

BEAM = {"energy": 300e3, "pixel_size": 0.5, "spacing": 4.0}


@st.composite
def specimens(draw):
    """Real or complex phases, and the arguments that multislice and the images share."""
    phases, rng = draw(arrays(slice_shapes, 0.3)), draw(generators)
    if draw(st.booleans()):
        phases = phases + 1j * rng.uniform(-0.05, 0.3, phases.shape).astype(np.float32)
    batch = draw(st.sampled_from([(), (1,), (3,), None]))
    return phases, {
        "pixel_size": 0.5,
        "spacing": rng.uniform(-5, 50, len(phases)),
        "wave": None if batch is None else random_wave(rng, (*batch, *phases.shape[1:])) / 2,
        "absorption": draw(st.sampled_from([0.0, 0.2])),
    }


def check_with_gradients(device, name, phases, options, rng):
    """An op and its gradients against the reference, and those against finite differences."""
    function, expected = getattr(reference, name), getattr(reference, name)(phases, **options)
    assert_close(getattr(device.ops, name)(phases, **options), expected, scale=4)
    cotangent = random_wave(rng, expected.shape)
    cotangent = cotangent if np.iscomplexobj(expected) else cotangent.real
    by_phases, by_wave = getattr(device.ops, f"{name}_gradient")(
        phases, cotangent, **options, wave_gradient=True
    )
    assert (by_phases.dtype, by_wave.dtype) == (phases.dtype, np.complex64)
    truth = getattr(reference, f"{name}_gradient")(phases, cotangent, **options, wave_gradient=True)
    assert_close(by_phases, truth[0], scale=10)
    assert_close(by_wave, truth[1], scale=10)

    wave = np.ones(phases.shape[1:]) if options["wave"] is None else options["wave"]
    for key, point, gradient in (("phases", phases, by_phases), ("wave", wave, by_wave)):
        direction = random_wave(rng, point.shape).astype(complex)
        direction = direction if np.iscomplexobj(gradient) else direction.real

        def loss(value, key=key):
            return np.vdot(cotangent, function(**{"phases": phases, **options, key: value})).real

        error = np.vdot(gradient, direction).real - central_difference(loss, point, direction)
        assert abs(error) <= 3e-5 * np.linalg.norm(direction)


@settings(max_examples=20)
@given(specimens(), generators)
def test_multislice_and_both_gradients_are_right(device, specimen, rng):
    check_with_gradients(device, "multislice", specimen[0], {**specimen[1], "energy": 200e3}, rng)


@settings(max_examples=20)
@given(specimens(), microscopes(), generators)
def test_images_and_both_gradients_are_right(device, specimen, microscope, rng):
    phases, options = specimen
    shape = tuple(int(rng.integers(1, size + 1)) for size in phases.shape[1:])
    options.update(microscope=microscope, defocus=rng.uniform(-900, 900, 2), image_shape=shape)
    options["shifts"] = [None, (0.3, -1.1), rng.uniform(-2, 2, (2, 2))][rng.integers(3)]
    check_with_gradients(device, "image_intensities", phases, options, rng)


@pytest.mark.parametrize("imaginary", [0, 0.05j])
def test_amplitude_loss_of_an_absorbing_specimen_has_its_gradient(device, imaginary):
    rng = np.random.default_rng(0)
    phases = 0.2 * rng.random((3, 18, 21)) + imaginary * rng.random((3, 18, 21))
    amplitudes = rng.uniform(0.5, 1.2, (2, 15, 16))
    options = {"microscope": Microscope(mtf=(1, 0.7, 0.4)), "pixel_size": 0.5, "spacing": 4.0}
    options.update(defocus=[200, -300], absorption=0.15)
    loss, gradient = device.ops.amplitude_loss(phases, amplitudes, **options)
    expected_loss, expected = reference.amplitude_loss(phases, amplitudes, **options)
    assert loss == pytest.approx(expected_loss, rel=1e-5)
    assert_close(gradient, expected)
    slope = central_difference(
        lambda p: reference.amplitude_loss(p, amplitudes, **options)[0], phases, expected
    )
    assert np.vdot(gradient, expected).real == pytest.approx(slope, rel=1e-5)


def test_a_uniform_slab_absorbs_as_its_imaginary_phase_says(device):
    slab = np.full((4, 5, 6), 0.25)
    expected = np.full((5, 6), np.exp(1j - 0.1))
    assert_close(device.ops.multislice(slab, **BEAM, absorption=0.1), expected)
    assert_close(device.ops.multislice(slab * (1 + 0.1j), **BEAM), expected)


def test_a_batch_is_its_waves_one_by_one(device):
    rng = np.random.default_rng(0)
    phases, waves, cotangents = (random_wave(rng, (3, 9, 20)) for _ in range(3))
    out = np.full(waves.shape, np.nan, np.complex64)
    np.testing.assert_array_equal(
        device.ops.multislice(phases, wave=waves, **BEAM, out=out),
        [device.ops.multislice(phases, wave=wave, **BEAM) for wave in waves],
    )
    parts = [
        device.ops.multislice_gradient(phases, cotangent, wave=wave, **BEAM)
        for wave, cotangent in zip(waves, cotangents, strict=True)
    ]
    total = device.ops.multislice_gradient(phases, cotangents, wave=waves, **BEAM, out=out)
    assert_close(total, sum(parts))


@pytest.mark.parametrize("count", [4, 5, 17])
def test_a_batch_has_the_same_bits_on_any_number_of_threads(count):
    rng = np.random.default_rng(0)
    phases = 0.3 * random_wave(rng, (3, 9, 20))
    waves, cotangents = random_wave(rng, (2, count, 9, 20))
    options = BEAM | {"wave": waves, "absorption": 0.1}
    lens = {name: value for name, value in options.items() if name != "energy"}
    lens |= {"microscope": Microscope(convergence=0.2, mtf=(1, 0.5)), "defocus": [-90, 40]}
    seeds = rng.random((count, 2, 9, 20))
    first, *others = (
        (
            ops.multislice(phases, **options, threads=threads),
            *ops.multislice_gradient(
                phases, cotangents, **options, wave_gradient=True, threads=threads
            ),
            ops.image_intensities(phases, **lens, threads=threads),
            ops.image_intensities_gradient(phases, seeds, **lens, threads=threads),
        )
        for threads in (1, 2, 3)
    )
    np.testing.assert_equal(others, [first, first])


def test_a_batch_takes_the_transforms_of_one_wave(standin):
    rng, counts = np.random.default_rng(0), []
    options = {
        "microscope": Microscope(mtf=(1, 0.6)),
        "pixel_size": 0.5,
        "spacing": 4,
        "defocus": 90,
    }
    for count in (1, 1, 6, 6):  # the first of each size tries both forms of a slice
        phases, waves = rng.random((3, 5, 6)), random_wave(rng, (count, 5, 6))
        before = standin.state.transforms
        standin.ops.image_intensities_gradient(phases, waves.real[:, None], wave=waves, **options)
        counts.append(standin.state.transforms - before)
    assert counts[1] == counts[3] > 0


def test_the_mtf_scales_a_gratings_contrast():
    grating = 0.01 * np.cos(np.pi / 2 * np.arange(16)) * np.ones((1, 4, 1))  # half of Nyquist
    options = {"pixel_size": 0.5, "spacing": 0, "defocus": 100}
    for module in (ops, reference):
        sharp = module.image_intensities(grating, microscope=Microscope(), **options)
        blurred = module.image_intensities(
            grating, microscope=Microscope(mtf=(1, 0.6, 0.2)), **options
        )
        assert_close(blurred - 1, 0.6 * (sharp - 1), 1e-2)
