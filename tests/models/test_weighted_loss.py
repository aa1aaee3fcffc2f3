"""The loss that weights each frequency by its noise, and its gradient by the detector's blur."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pcaet._cpu import AMPLITUDE, LENS_MOMENTS, POISSON
from pcaet.models.sensitivity import lens_gradients
from pcaet.ops.camera import centred_exposures, imaging_plan
from pcaet.physics.optics import Microscope
from pcaet.reference.imaging import Shot
from pcaet.reference.propagation import through_specimen
from pcaet.runtime import devices
from strategies import assert_close, central_difference, generators, random_wave, sizes

SAMPLING = 0.3
SPACING = np.array([4.0, -2.0])
MTF = (1, 0.7, 0.5, 0.35)
NOISE = (1.1, 0.6, 0.3, 0.2)


def scene(rng, field, stride, microscope, noise):
    """Phases, their exit wave with its pull-back, two shots, and masked measurements."""
    phases = rng.normal(0, 0.1, (2, *(stride * n for n in field))).astype(np.float32)
    shape = tuple(max(n - rng.integers(4), 1) for n in field)
    measured = rng.uniform(0.8, 1.2, (2, *shape)).astype(np.float32)
    measured[rng.random(measured.shape) < 0.05] = -1
    shots = [
        Shot(microscope, SAMPLING, shape, *values, stride, noise)
        for values in ((-180.0, (0.7, -0.4), 0.8), (120.0, (-1.1, 0.2), 1.3))
    ]
    return phases, *through_specimen(phases, SPACING, 300e3, SAMPLING), shots, measured


def test_white_weights_give_the_plain_amplitude_loss():
    _, wave, _, (shot, _), (measured, _) = scene(
        np.random.default_rng(0), (20, 23), 1, Microscope(), (2, 2)
    )
    plain = dataclasses.replace(shot, noise_spectrum=None).misfit(wave, measured, "amplitude")
    for weighted, expected in zip(shot.misfit(wave, measured, "amplitude"), plain, strict=True):
        assert_close(2 * np.asarray(weighted), np.asarray(expected))


def test_the_references_gradients_match_finite_differences():
    rng = np.random.default_rng(0)
    _, wave, _, (shot, _), (measured, _) = scene(rng, (20, 23), 2, Microscope(mtf=MTF), NOISE)
    direction = random_wave(rng, wave.shape).astype(complex)
    expected = central_difference(
        lambda w: shot.misfit(w, measured, "amplitude")[0], wave, direction
    )
    by_wave = shot.misfit(wave, measured, "amplitude")[1]
    assert np.vdot(by_wave, direction).real == pytest.approx(expected, rel=1e-5)

    def blurred(last):
        microscope = Microscope(mtf=(*MTF[:-1], float(last)))
        return dataclasses.replace(shot, microscope=microscope).misfit(wave, measured, "amplitude")[
            0
        ]

    radii = 2 * np.hypot(np.fft.fftfreq(20)[:, None], np.fft.fftfreq(23))
    places = np.linspace(0, 1, len(MTF))
    by_last = np.interp(radii, places, [0, 0, 0, 1]) / np.interp(radii, places, MTF)
    actual = np.sum(by_last * shot.blur_gradient(wave, measured, "amplitude"))
    assert actual == pytest.approx(central_difference(blurred, MTF[-1], 1), rel=1e-5)


@settings(max_examples=12)
@given(
    st.tuples(sizes, sizes),
    st.integers(1, 2),
    st.sampled_from([(None, NOISE, AMPLITUDE), (MTF, NOISE, AMPLITUDE), (MTF, None, POISSON)]),
    generators,
)
def test_the_kernels_match_the_reference(device, field, stride, camera, rng):
    mtf, noise, loss = camera
    name = "amplitude" if loss == AMPLITUDE else "poisson"
    microscope = Microscope(aperture=24, convergence=0.3, mtf=mtf)
    phases, wave, pull_back, shots, measured = scene(rng, field, stride, microscope, noise)
    pairs = list(zip(shots, measured, strict=True))
    losses, by_wave, by_views = map(
        np.array, zip(*(s.misfit(wave, m, name) for s, m in pairs), strict=True)
    )
    by_blur = sum(s.blur_gradient(wave, m, name) for s, m in pairs)

    backend = devices.for_device(device.name, 2)
    plan = imaging_plan(
        backend, microscope, wave.shape, SAMPLING, exposures=2, kept_slices=2, field_shape=field,
        noise_spectrum=noise,
    )  # fmt: skip
    defocus, shifts, gains = (
        np.array([getattr(s, n) for s in shots]) for n in ("defocus", "shift", "gain")
    )
    exposures = centred_exposures(
        defocus, wave.shape, SAMPLING, shots[0].shape, SAMPLING * stride, shifts, gains
    )
    slices = backend.pack(phases)
    found, moments = (backend.empty((2, *shape), float) for shape in ((), LENS_MOMENTS))
    spectrum = backend.asarray(np.ones(field))
    plan.forward(slices, 1.0, SPACING, None, True)
    plan.misfit(exposures, backend.pack(measured), loss, found, moments, spectrum)
    plan.backward(slices, 1.0, SPACING, slices)
    scale = max(losses.max(), 1)
    assert_close(backend.to_host(found), losses, scale=scale)
    assert_close(
        backend.to_host(backend.unpack(slices)), pull_back(by_wave.sum(axis=0))[0], scale=3
    )
    # At zero frequency it is the sum of every pixel's residual, whose roundings do not cancel.
    scales = np.full(field, max(np.abs(by_blur).max(), scale))
    scales[0, 0] = max(scales[0, 0], 0.1 * measured.size)
    assert_close((backend.to_host(spectrum) - 1) / scales, by_blur / scales, scale=1)
    actual = lens_gradients(backend.to_host(moments), 300e3)[:, :4]
    assert_close(actual, by_views, scale=max(np.abs(by_views).max(), scale))
