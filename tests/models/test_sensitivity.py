"""Alignment's gradients: the reference against finite differences, the kernels against both."""

import cmath
import dataclasses
import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings

from pcaet._cpu import AMPLITUDE, LENS_MOMENTS, LINEAR, PLANE_MOMENTS, POISSON
from pcaet.models import sensitivity
from pcaet.models.imaging import Loss
from pcaet.models.sensitivity import LENS_TERMS
from pcaet.models.views import Views
from pcaet.models.voxel_grid import VoxelGrid
from pcaet.models.voxels import VoxelModel
from pcaet.ops import orientation
from pcaet.ops.camera import centred_exposures, imaging_plan
from pcaet.physics import geometry
from pcaet.physics.optics import Microscope
from pcaet.reference.imaging import Shot, pixel_losses
from pcaet.reference.propagation import through_specimen
from pcaet.reference.rigid import plane_moments
from pcaet.runtime import devices
from strategies import arrays, assert_close, assert_transposes, central_difference, random_wave

LOSSES = {"amplitude": AMPLITUDE, "poisson": POISSON, "linear": LINEAR}
MTF = (1, 0.8, 0.5, 0.3)
LENS = Microscope(
    aperture=24,
    focal_spread=15,
    convergence=0.5,
    aberrations={"C12": 30, "phi12": 0.4, "C21": 900, "phi21": -1, "C30": 8e4, "C32": 2e4},
)
SAMPLING, SPACING, ABSORPTION = 0.3, np.array([4.0, 3.0, -5.0]), 0.1
PHASES = np.random.default_rng(0).normal(0, 0.25, (3, 36, 42)).astype(np.float32)
# The change of each unknown that turns the phase by about a radian at the aperture.
UNITS = np.array([0.1, 0.1, 10, 0.1, *(0.005 / 0.024 ** (n + 1) for n, _, _ in LENS_TERMS)])


@pytest.fixture
def backend(device):
    return devices.for_device(device.name, 1)


def specimen(phases=PHASES, **options):
    return through_specimen(phases, SPACING, LENS.energy, SAMPLING, ABSORPTION, **options)


def shots(microscope, stride):
    """Two cropped images, with masked pixels in what was measured."""
    shape = (31 // stride, 37 // stride)
    measured = np.random.default_rng(1).uniform(0.6, 1.4, (2, *shape)).astype(np.float32)
    measured[0, 3, 4] = measured[1, -1, :5] = -1
    settings = (-180.0, (0.7, -0.4), 0.8), (120.0, (-1.1, 0.2), 1.3)
    return [Shot(microscope, SAMPLING, shape, *s, stride) for s in settings], measured


def corrected(shot, change):
    """The shot with its unknowns changed."""
    aberrations = dict(shot.microscope.aberrations)
    for (n, m, part), step in zip(LENS_TERMS, change[4:], strict=True):
        size, azimuth = f"C{n}{m}", f"phi{n}{m}"
        value = cmath.rect(aberrations.get(size, 0), m * aberrations.get(azimuth, 0)) + part * step
        aberrations |= (
            {size: abs(value), azimuth: cmath.phase(value) / m} if m else {size: value.real}
        )
    return dataclasses.replace(
        shot,
        microscope=dataclasses.replace(shot.microscope, aberrations=aberrations),
        shift=shot.shift + change[:2],
        defocus=shot.defocus + change[2],
        gain=shot.gain * math.exp(change[3]),
    )


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize(("mtf", "stride"), [(None, 1), (MTF, 2)])
def test_the_references_lens_gradients_match_finite_differences(loss, mtf, stride):
    (shot, _), (measured, _) = shots(dataclasses.replace(LENS, mtf=mtf), stride)
    wave, _ = specimen()

    def value(change):
        return pixel_losses(loss, corrected(shot, change).image(wave), measured)[0].sum()

    expected = [central_difference(value, 0 * UNITS, step) for step in np.diag(UNITS)]
    actual = UNITS * shot.misfit(wave, measured, loss, LENS_TERMS)[2]
    np.testing.assert_allclose(actual, expected, rtol=1e-5)


@pytest.mark.parametrize("loss", LOSSES)
def test_the_references_specimen_gradients_match_finite_differences(loss):
    (shot, _), (measured, _) = shots(dataclasses.replace(LENS, mtf=MTF), 2)
    rng = np.random.default_rng(2)
    point = PHASES, rng.uniform(0, 0.1, PHASES.shape), 1 + 0.1 * random_wave(rng, PHASES.shape[1:])

    def run(phases, attenuation, wave):
        exit_wave, pull_back = specimen(phases + 1j * attenuation, wave=wave)
        value, by_wave, _ = shot.misfit(exit_wave, measured, loss)
        return value, pull_back(by_wave)

    for k, gradient in enumerate(run(*point)[1]):
        direction = random_wave(rng, gradient.shape).astype(complex)
        direction = direction if k == 2 else direction.real

        def value(t, k=k, direction=direction):
            return run(*point[:k], point[k] + t * direction, *point[k + 1 :])[0]

        expected = central_difference(value, 0, 1)
        assert np.vdot(gradient, direction).real == pytest.approx(expected, rel=1e-5)


def run_kernels(backend, phases, taken, measured, loss):
    """The images, the losses, the gradient by the phases, and the lens moments."""
    first, count, wave = taken[0], len(taken), phases.shape[1:]
    field = tuple(n // first.stride for n in wave)
    plan = imaging_plan(
        backend, first.microscope, wave, SAMPLING, exposures=count, kept_slices=3, field_shape=field
    )
    defocus, shifts, gains = (
        np.array([getattr(shot, name) for shot in taken]) for name in ("defocus", "shift", "gain")
    )
    exposures = centred_exposures(
        defocus, wave, SAMPLING, first.shape, SAMPLING * first.stride, shifts, gains
    )
    slices, images = backend.pack(phases), backend.empty(measured.shape)
    losses, moments = (backend.empty((count, *shape), np.float64) for shape in ((), LENS_MOMENTS))
    plan.forward(slices, 1.0, SPACING, None, True, ABSORPTION)
    plan.intensities(exposures, images)
    plan.misfit(exposures, backend.pack(measured), LOSSES[loss], losses, moments)
    plan.backward(slices, 1.0, SPACING, slices, ABSORPTION)
    return [backend.to_host(array) for array in (images, losses, backend.unpack(slices), moments)]


@pytest.mark.parametrize(
    ("loss", "mtf", "stride", "convergence"),
    [
        ("amplitude", None, 1, 0),
        ("amplitude", MTF, 2, 0.5),
        ("poisson", None, 3, 0.5),
        ("poisson", MTF, 1, 0),
        ("linear", None, 2, 0.5),
        ("linear", MTF, 1, 0.5),
    ],
)
def test_the_kernels_gradients_match_the_reference(backend, loss, mtf, stride, convergence):
    taken, measured = shots(dataclasses.replace(LENS, mtf=mtf, convergence=convergence), stride)
    wave, pull_back = specimen()
    fits = [s.misfit(wave, m, loss, LENS_TERMS) for s, m in zip(taken, measured, strict=True)]
    losses, by_wave, gradients = (np.array(part) for part in zip(*fits, strict=True))

    images, found, by_phases, moments = run_kernels(backend, PHASES, taken, measured, loss)
    assert_close(images, [shot.image(wave) for shot in taken])
    assert_close(found, losses)
    assert_close(by_phases, pull_back(by_wave.sum(axis=0))[0])
    actual = sensitivity.lens_gradients(moments, LENS.energy)
    assert_close(actual[:, 3], gradients[:, 3])
    assert_close(*(np.delete(UNITS * values, 3, axis=1) for values in (actual, gradients)))


def test_a_blur_that_rings_below_zero_gives_no_gradient_there(backend):
    phases = np.zeros_like(PHASES)
    phases[-1, :, 21:] = 200  # absorbs half of the wave
    microscope = Microscope(mtf=(1, 1, 1, 0, 0))
    shot = Shot(microscope, SAMPLING, PHASES.shape[1:], SPACING[-1])
    wave, measured = specimen(phases)[0], np.ones((1, *shot.shape), np.float32)
    image = shot.image(wave)
    measured[0, np.abs(image) < 0.01] = -1  # rounding would decide which side these are on
    assert (measured[0, image < 0] > 0).any()
    loss, _, gradient = shot.misfit(wave, measured[0], "amplitude")
    _, found, _, moments = run_kernels(backend, phases, [shot], measured, "amplitude")
    assert found[0] == pytest.approx(loss, rel=1e-4)
    assert_close(sensitivity.lens_gradients(moments, LENS.energy)[0, :4], gradient, 1e-3)


@pytest.mark.parametrize("stride", [1, 2])
def test_lens_curvatures_are_within_a_factor_of_two_of_the_true_ones(stride):
    backend, microscope = devices.for_device("cpu", 1), Microscope(aperture=15)
    phases = np.random.default_rng(0).normal(0, 0.1, (3, 96, 96)).astype(np.float32)
    shot = Shot(microscope, SAMPLING, (96 // stride,) * 2, -400.0, stride=stride)
    wave, _ = specimen(phases)
    amplitudes = np.sqrt(shot.image(wave))[None].astype(np.float32)

    # Where the model fits, the amplitude loss has the curvature 2 JᵀJ.
    def amplitude(change):
        return np.sqrt(corrected(shot, change).image(wave)).ravel()

    jacobian = np.array([central_difference(amplitude, 0 * UNITS, step) for step in np.diag(UNITS)])
    moments = run_kernels(backend, phases, [shot], amplitudes, "amplitude")[3]
    estimate = sensitivity.lens_curvatures(moments, LENS.energy, amplitudes.size, amplitudes.size)
    relative = np.linalg.solve(estimate[0] * np.outer(UNITS, UNITS), 2 * jacobian @ jacobian.T)
    ratios = np.linalg.eigvals(relative).real  # along every direction, not only the axes
    assert 0.5 < ratios.min() <= ratios.max() < 2


@settings(max_examples=10)
@given(arrays())
def test_plane_moments_match_the_reference(backend, slices):
    gradient = np.roll(slices[::-1], 1, axis=1)
    found = backend.empty((len(slices), PLANE_MOMENTS), np.float64)
    backend.kernels.plane_moments(backend.pack(slices), backend.pack(gradient), found)
    scale = math.sqrt(slices[0].size) * np.abs(slices).max() ** 2
    expected = plane_moments(slices, gradient)
    for actual, sums in zip(backend.to_host(found).T, expected.T, strict=True):
        assert_close(actual, sums, scale=max(scale, np.abs(sums).max()))


def test_the_gradient_of_a_deep_specimen_has_zeros_in_its_padding(backend):
    phases = np.random.default_rng(0).normal(0, 0.1, (60, 5, 24)).astype(np.float32)
    plan = backend.kernels.multislice(5, 24, 0.5, 0.02, math.inf, 60, None)
    slices, spacing = backend.pack(phases), np.ones(60)
    plan.forward(slices, 1.0, spacing, None, True)
    plan.seed(backend.asarray(phases[0], np.complex64))
    plan.backward(slices, 1.0, spacing, slices)
    lanes = backend.to_host(slices.data)
    assert np.isfinite(lanes).all()
    assert lanes[..., :5].any()
    assert not lanes[..., 5:].any()


def blobs(shape):
    """Smooth, and far from the centre along every axis."""
    rng = np.random.default_rng(3)
    z, y, x = np.ix_(*(np.arange(n) - (n - 1) / 2 for n in shape))
    return sum(
        250 * np.exp(-((x - cx) ** 2 + (y - cy) ** 2 + (z - cz) ** 2) / (2 * 2.2**2))
        for cx, cy, cz in rng.uniform(-5, 5, (8, 3)) + np.array([4, -5, 3])
    ).astype(np.float32)


@pytest.mark.parametrize(("binning", "tolerance"), [(1, 0.02), (4, 0.1)])
def test_torques_match_finite_differences_in_tilt_pitch_and_roll(backend, binning, tolerance):
    shape, microscope = (44, 40, 44), Microscope(aperture=20)
    angles, defocus = np.array([[25.0, 8.0, -14.0]]), np.array([[-150.0, 100.0]])
    views = Views(microscope, 0.5, (36, 38), angles, defocus, np.zeros((1, 2, 2)), np.ones((1, 2)))
    grid = VoxelGrid(views, shape, binning, 22, aligning=True)
    model, volume = VoxelModel(backend, grid, Loss.SQUARES), backend.pack(blobs(shape))
    model.load(volume)
    losses = backend.empty((2,), np.float64)
    model.set_views(
        dataclasses.replace(views, angles=np.add(angles, [3, -4, 2]), defocus=defocus + 25)
    )
    amplitudes = np.sqrt(model.intensities(0))

    def loss(turned):
        model.set_views(dataclasses.replace(views, angles=turned))
        return np.sum((np.sqrt(model.intensities(0)) - amplitudes) ** 2)

    expected = [np.degrees(central_difference(loss, angles, axis, 0.5)) for axis in np.eye(3)]

    model.set_views(views)
    shapes = (2, *LENS_MOMENTS), (grid.upright(0)[0], PLANE_MOMENTS)
    lens, planes = (backend.empty(size, np.float64) for size in shapes)
    model.load(volume, [planes])
    model.sweep([0], [backend.pack(amplitudes)], [losses], [lens])
    torque, centre, _ = sensitivity.rigid_moments(backend.to_host(planes), 0.5, 0.5 * binning)
    # The stage turns about the origin, which also moves the centre: a shift and a defocus.
    force = sensitivity.lens_gradients(backend.to_host(lens), LENS.energy)[:, :3].sum(axis=0)
    actual = geometry.turning_axes(angles[0]) @ (torque + np.cross(centre, force))
    np.testing.assert_allclose(actual, expected, rtol=tolerance)


def test_the_torque_is_that_of_the_forces_about_the_centre():
    slices = blobs((40, 40, 44)).astype(float)
    z, y, x = np.ix_(*(np.arange(n) - (n - 1) / 2 for n in slices.shape))
    # The loss <G, S> with this G changes by ΣS for each pixel of a move along each axis.
    planes = plane_moments(slices, x + y + z + 0 * slices)
    torque, centre, _ = sensitivity.rigid_moments(planes, 1.0, 1.0)
    mass = np.array([np.sum(slices * axis) for axis in (x, y, z)]) / slices.sum()
    assert_close(torque, np.cross(mass - centre, np.full(3, slices.sum())), 1e-3, slices.sum())


@settings(max_examples=6)
@given(arrays())
def test_permute_is_numpys_transpose_and_zeroes_the_padding(backend, values):
    source = backend.pack(values)
    for order in itertools.permutations(range(3)):
        expected = backend.pack(values.transpose(order))
        out = backend.stack(expected.shape)
        out.data.fill(np.nan)
        backend.kernels.permute(source, *order, out)
        np.testing.assert_array_equal(backend.to_host(out.data), backend.to_host(expected.data))


@pytest.mark.parametrize(("tilt", "pitch", "roll"), [(31, 7, -12), (-100, -50, 95), (0, 0, 180)])
def test_a_chains_adjoint_is_the_transpose(backend, tilt, pitch, roll):
    rng = np.random.default_rng(0)
    x, y = (rng.standard_normal(shape, np.float32) for shape in ((17, 19, 14), (7, 18, 23)))
    steps = orientation.tilt_steps(x.shape, tilt, pitch, (7, 21, 20), 3, 9.0)
    steps += orientation.roll_steps((7, 21, 20), roll, y.shape)
    chain = orientation.Chain(backend, 6)
    forward, back, added = backend.stack(y.shape), backend.stack(x.shape), backend.pack(x)
    chain.forward(steps, backend.pack(x), forward)
    chain.adjoint(steps, backend.pack(y), back)
    chain.adjoint(steps, backend.pack(y), added, add=-0.5)
    forward, back, added = (backend.to_host(backend.unpack(s)) for s in (forward, back, added))
    assert np.linalg.norm(forward) > 0.3 * np.linalg.norm(x)
    assert_transposes(x, forward, y, back)
    assert_close(added, x - 0.5 * back)
