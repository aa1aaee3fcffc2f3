"""The atoms' model and its sums, against the reference and against a finer model."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oracles
import pcaet
from pcaet._cpu import LINEAR
from pcaet.models.atom_sweep import AtomSweep
from pcaet.models.atoms import AtomModel, atom_model
from pcaet.models.views import Views
from pcaet.ops.camera import centred_exposures, imaging_plan
from pcaet.physics import geometry, optics, scattering
from pcaet.reference.imaging import Shot
from pcaet.reference.propagation import through_specimen
from pcaet.runtime import cuda, devices
from pcaet.runtime.cpu import CpuBackend
from specimens import cluster
from strategies import assert_close, generators, microscopes, slice_shapes

MICROSCOPE = pcaet.Microscope(aperture=19.0)
OFF_CENTRE = np.array([3.0, 9.0, -2.0])


def views_of(angles, shape=(72, 56), microscope=MICROSCOPE):
    defocus = np.tile([-130.0, 320.0], (len(angles), 1))
    stage = geometry.stage_angles(np.array(angles, float))
    return Views(microscope, 0.5, shape, stage, defocus, np.zeros((len(angles), 2, 2)), defocus**0)


def terms_of(model, atoms):
    return model.basis.coefficients(atoms.numbers, np.full(len(atoms), 0.08))[0]


def images_of(model, atoms):
    model.load(atoms.positions, terms_of(model, atoms))
    return np.array([model.intensities(tilt) for tilt in range(len(model.views.angles))])


def fine_images(views, atoms):
    backend = devices.for_device("cpu", 1)
    grid = {"oversampling": Fraction(3), "thickness": 1.0, "keep": False}
    return images_of(AtomModel(backend, views, atoms.positions, **grid), atoms)


def sweep_of(device, views, atoms, measured, **options):
    backend = devices.for_device(device, None)
    model = atom_model(backend, views, atoms.positions, atoms.numbers)
    return AtomSweep(model, [backend.pack(images) for images in measured], **options)


def off_centre(radius):
    atoms = cluster(radius=radius)
    atoms.positions += OFF_CENTRE
    return atoms


@settings(max_examples=10)
@given(st.sampled_from([0, 1, 7, 600]), generators)
def test_turning_and_its_gradient_match_the_reference(device, count, rng):
    backend = devices.for_device(device.name, None)
    positions, by_index, before = rng.standard_normal((3, count, 3))
    by_term, terms_before = rng.standard_normal((2, count, 4), np.float32)
    affine = rng.standard_normal((3, 4))
    points, indices, gradient, sums, wrench = (
        backend.asarray(a.copy(), float) for a in (positions, before, by_index, before, np.ones(6))
    )
    term_sums = backend.asarray(terms_before.copy())
    backend.kernels.turn_atoms(points, affine, indices)
    backend.kernels.add_atom_gradients(
        points, affine, gradient, backend.asarray(by_term), sums, term_sums, wrench
    )
    by_position, expected_wrench = oracles.turn_atoms_gradient(positions, affine, by_index)
    expected = oracles.turn_atoms(positions, affine), before + by_position, 1 + expected_wrench
    for actual, wanted in zip((indices, sums, wrench), expected, strict=True):
        np.testing.assert_allclose(backend.to_host(actual), wanted, atol=1e-11)
    np.testing.assert_array_equal(backend.to_host(term_sums), terms_before + by_term)


@settings(max_examples=10)
@given(slice_shapes, st.sampled_from([2, 16, 22]), generators)
def test_four_terms_are_six_of_which_two_are_zero(device, shape, window, rng):
    backend = devices.for_device(device.name, None)
    indices = backend.asarray(rng.uniform(-3, np.add(shape, 3), (20, 3)), float)
    coefficients = rng.standard_normal((20, 6)) * (np.arange(6) < 4)
    profiles = rng.standard_normal((6, scattering.POWERS, window))
    cotangent = backend.pack(rng.standard_normal(shape))

    def results(terms):
        atoms = indices, backend.asarray(coefficients[:, :terms]), backend.asarray(profiles[:terms])
        slices = backend.stack(shape)
        gradients = backend.empty((20, 3), float), backend.empty((20, terms))
        backend.kernels.deposit(*atoms, slices)
        backend.kernels.deposit_gradient(*atoms, cotangent, *gradients)
        return backend.to_host(slices.data), *(backend.to_host(g)[:, :4] for g in gradients)

    for actual, expected in zip(results(4), results(6), strict=True):
        assert_close(actual, expected, scale=max(np.abs(expected).max(), 1))


@settings(max_examples=10)
@given(slice_shapes, st.tuples(*[st.sampled_from([0, 1, 14])] * 2), microscopes(), generators)
def test_a_lens_on_a_longer_period_sees_vacuum_beside_the_wave(device, shape, more, lens, rng):
    backend = devices.for_device(device.name, None)
    period = (shape[1] + more[0], shape[2] + more[1])
    phases = 0.3 * rng.standard_normal(shape)
    weights = rng.standard_normal((1, *period))
    spacing = np.full(shape[0], 2.0)
    plan = imaging_plan(
        backend, lens, shape[1:], 0.4, exposures=1, kept_slices=shape[0], period_shape=period
    )
    slices = backend.pack(phases)
    losses = backend.empty((1,), float)
    plan.forward(slices, 1.0, spacing, None, True)
    exposures = centred_exposures(np.array([90.0]), period, 0.4, period, 0.4)
    plan.misfit(exposures, backend.asarray(weights), LINEAR, losses)
    plan.backward(slices, 1.0, spacing, slices)

    wave, pull_back = through_specimen(phases, spacing, lens.energy, 0.4)
    padded = np.pad(wave, [(0, size) for size in more], constant_values=1)
    loss, by_wave, _ = Shot(lens, 0.4, period, 90.0).misfit(padded, weights[0], "linear")
    assert_close(backend.to_host(losses)[0], loss, scale=np.abs(weights).sum())
    expected = pull_back(by_wave[: shape[1], : shape[2]])[0]
    assert_close(backend.to_host(backend.unpack(slices)), expected, scale=10)


@pytest.mark.parametrize(("sampling", "band"), [(1 / 3, 0.97), (0.25, 1.6), (1 / 6, 1.6)])
@pytest.mark.parametrize("number", [6, 8, 14, 27, 78])
def test_a_compact_atom_has_its_scattering_factor_within_the_band(number, sampling, band):
    backend = devices.for_device("cpu", 1)
    footprint = scattering.compact_footprint(sampling, band, 0.0)
    terms = scattering.basis(sampling).coefficients(np.array([number]), np.array([0.08]))[0]
    place = np.array([[0, 24.31, 23.62]])
    slices = backend.stack((1, 48, 48))
    tables = (backend.asarray(table) for table in (terms @ footprint.mixing, footprint.profiles))
    backend.kernels.deposit(place, *tables, slices)
    qy, qx = optics.frequencies((48, 48), (sampling, sampling))
    q = np.hypot(qy, qx)
    moved = np.exp(2j * np.pi * sampling * (qy * place[0, 1] + qx * place[0, 2]))
    spectrum = np.fft.fft2(backend.unpack(slices)[0]) * sampling**2 * moved
    errors = spectrum / (scattering.form_factor(number, q) * scattering.blur(0.08, q)) - 1
    assert np.sqrt(np.mean(np.abs(errors[q < band]) ** 2)) < 0.015


@pytest.mark.parametrize("film", [False, True])
def test_the_model_for_fitting_is_close_to_a_fine_one(film):
    atoms = off_centre(6.0)
    if film:  # it fills the field, and lies beyond it at the higher tilts
        places = np.random.default_rng(0).uniform([-70, -35, 9], [70, 35, 11], (1500, 3))
        atoms += type(atoms)("C1500", places)
    views = views_of([-50, 0, 35])
    model = atom_model(devices.for_device("cpu", 1), views, atoms.positions, atoms.numbers)
    assert model.grid.centre.any() != film
    assert (model.grid.wave_shape[0] * model.grid.sampling > 36) == film  # the images' height
    expected = fine_images(views, atoms)
    assert np.std(images_of(model, atoms) - expected) < 0.03 * np.std(expected)


def test_the_sums_match_finite_differences(device):
    atoms = off_centre(3.5)
    views = views_of([[4, -40, 3], [0, 25, 0]])
    sweep = sweep_of(device.name, views, atoms, np.ones((2, 2, 72, 56)))
    terms = terms_of(sweep.model, atoms)
    sums = sweep.run(atoms.positions, terms)
    rng = np.random.default_rng(0)
    plain = sweep_of("cpu", views, atoms, np.ones((2, 2, 72, 56)))

    def slopes(move=0.0, change=0.0):
        """``[tilt]``, which are the sectors too."""
        ahead, behind = (plain.run(atoms.positions + s * move, terms + s * change) for s in (1, -1))
        return (ahead.losses - behind.losses).sum(axis=1) / 2

    move = 0.01 * rng.standard_normal((len(atoms), 3))
    assert_close(np.sum(sums.by_position * move, (1, 2)), slopes(move=move), 0.02)
    change = 0.02 * terms * rng.random(terms.shape)
    assert_close(np.sum(sums.by_term * change, (1, 2)), slopes(change=change), 0.002)
    for tilt, rotation in enumerate(geometry.rotations(sweep.model.views.angles)):
        arms = atoms.positions @ rotation.T - sums.by_view.centres[tilt]
        torque = np.cross(arms, sums.by_position[tilt] @ rotation.T).sum(axis=0)
        assert_close(sums.by_view.torques[tilt], torque, 1e-8)


def test_threads_that_take_whole_sectors_give_the_bits_of_one():
    atoms = off_centre(3.5)
    views = views_of(np.arange(-80, 90, 30), microscope=replace(MICROSCOPE, mtf=(1, 0.9)))
    moved = replace(views, microscope=replace(views.microscope, aberrations={"C12": 20.0}))
    found = []
    for backend in map(CpuBackend, (1, 4)):
        model = atom_model(backend, views, atoms.positions, atoms.numbers)
        sweep = AtomSweep(model, [backend.pack(np.ones((2, 72, 56), np.float32))] * 6)
        sweep.run(atoms.positions + 0.1, terms_of(model, atoms))
        model.set_views(moved)
        found.append(sweep.run(atoms.positions, terms_of(model, atoms), with_blur=True))
    for name in ("losses", "by_position", "by_term", "moments", "by_blur"):
        np.testing.assert_array_equal(*(getattr(sums, name) for sums in found))


def test_the_map_shows_a_missing_atom_where_it_is():
    atoms = off_centre(5.0)
    views = views_of(np.arange(-80, 90, 20))
    sweep = sweep_of("cpu", views, atoms, fine_images(views, atoms))
    sums = sweep.run(atoms.positions[1:], terms_of(sweep.model, atoms[1:]), with_map=True)
    volume = sums.residual_map
    peak = np.array(np.unravel_index(volume.argmax(), volume.shape))
    place = (peak - (np.array(volume.shape) - 1) / 2)[::-1] * sweep.model.grid.sampling
    assert (
        np.abs(place + sweep.model.grid.centre - atoms.positions[0]).max()
        < sweep.model.grid.sampling
    )


def test_a_changed_lens_is_the_lens_of_a_new_model(device):
    atoms = off_centre(3.5)
    views = views_of([20], microscope=replace(MICROSCOPE, convergence=0.3, mtf=(1, 0.9)))
    views = replace(views, noise_spectrum=(1, 0.8))
    lens = replace(views.microscope, aberrations={"C12": 20.0}, mtf=(1, 0.4))
    changed = replace(views, microscope=lens, noise_spectrum=(1, 0.3))
    old, new = (sweep_of(device.name, v, atoms, np.ones((1, 2, 72, 56))) for v in (views, changed))
    old.model.set_views(changed)
    actual, expected = (s.run(atoms.positions, terms_of(s.model, atoms)) for s in (old, new))
    assert_close(actual.by_position, expected.by_position)


@pytest.mark.parametrize("absorber", [None, 14])
def test_tilts_that_share_their_transforms_give_the_sums_of_the_cpu(gpu, absorber, monkeypatch):
    monkeypatch.setattr(cuda, "_MOST_TILTS", 3)  # so the second group is not full
    atoms = off_centre(2.5)
    views = views_of([-70, -30, 0, 20, 55], (20, 16), replace(MICROSCOPE, mtf=(1, 0.6)))
    views = replace(views, defocus=views.defocus / 5, noise_spectrum=absorber and (1, 0.7))
    measured = np.random.default_rng(0).uniform(0.8, 1.2, (5, 2, 20, 16))
    results = []
    for backend in devices.for_device("cpu", 1), devices.for_device(gpu.name, None):
        grid = {"oversampling": Fraction(1), "thickness": 3.0, "compact": True}
        model = AtomModel(backend, views, atoms.positions, **grid, absorber=absorber)
        sweep = AtomSweep(model, list(map(backend.pack, measured)))
        sums = sweep.run(atoms.positions, terms_of(model, atoms), with_blur=True)
        results.append((sums.losses, sums.by_position, sums.by_term, sums.moments, sums.by_blur))
    assert model.group == 3
    for actual, expected in zip(*results, strict=True):
        assert_close(actual, expected, 1e-4)


def test_an_evaluation_waits_for_the_device_twice(standin):
    atoms = off_centre(3.5)
    views = views_of(np.arange(-80, 90, 20), microscope=replace(MICROSCOPE, mtf=(1, 0.9)))
    sweep = sweep_of("cuda", views, atoms, np.ones((9, 2, 72, 56)))
    terms = terms_of(sweep.model, atoms)
    standin.state.dry = True
    sweep.run(atoms.positions, terms, with_blur=True, with_map=True)
    lens = replace(MICROSCOPE, aberrations={"C12": 20.0}, mtf=(1, 0.4))
    before = standin.state.waits
    sweep.model.set_views(replace(views, microscope=lens, angles=views.angles + 0.5))
    sweep.run(atoms.positions + 0.1, terms, with_blur=True, with_map=True)
    assert standin.state.waits - before == 2
