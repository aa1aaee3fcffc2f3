"""Thermal diffuse scattering: frozen phonons, their mean in the model, and its fitted strength."""

import functools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

import pcaet
from oracles import DiffuseShot as Shot
from oracles import diffuse_background
from pcaet._cpu import AMPLITUDE, POISSON
from pcaet.models.atom_sweep import AtomSweep
from pcaet.models.atoms import AtomModel, atom_model
from pcaet.models.views import Views
from pcaet.ops.camera import centred_exposures, imaging_plan
from pcaet.physics import diffuse, optics, scattering
from pcaet.reference.propagation import through_specimen
from pcaet.runtime import devices
from pcaet.simulation import images
from specimens import cluster
from strategies import assert_close, generators, microscopes, random_wave, slice_shapes

LENS = pcaet.Microscope(aperture=26.0)
ONE_VIEW = {"tilt_angles": [0], "defocus": [-60, 90], "image_shape": (48, 48), "pixel_size": 0.25}


def alloy():
    return cluster(("Fe", "Pt"), radius=4.0)


@functools.cache
def one_view(phonons):
    return pcaet.simulate(
        alloy(), microscope=LENS, frozen_phonons=phonons, dose=None, device="cpu", **ONE_VIEW
    )


def test_the_absorptive_factor_is_half_the_variance_of_the_potential():
    qy, qx = optics.frequencies((512, 512), (0.02, 0.02))
    q = np.hypot(qy, qx)
    motion = scattering.blur(0.1, q)
    resting = scattering.form_factor(26, q) / 0.02**2
    squares = (np.fft.fft2(np.fft.ifft2(spectrum) ** 2) for spectrum in (resting, resting * motion))
    expected = (motion * next(squares) - next(squares)).real[0, :40] * 0.02**2 / 2
    values, slopes = scattering.absorptive_factor(26, np.array([0.1, 0.0999, 0.1001]), q[0, :40])
    assert_close(values[0], expected, 1e-4)
    assert_close(slopes[0], (values[2] - values[1]) / 2e-4, 1e-4)


@settings(max_examples=10)
@given(slice_shapes, st.sampled_from([1, 2]), st.booleans(), microscopes(), generators)
def test_the_background_and_its_gradient_match_the_reference(
    device, shape, stride, weighted, lens, rng
):
    backend = devices.for_device(device.name, None)
    period = tuple(stride * (size // stride + 2) for size in shape[1:])
    field = tuple(size // stride for size in period)
    pixels = tuple(size // 2 + 1 for size in field)
    phases, attenuation = 0.1 * rng.standard_normal((2, *shape))
    transfers = 0.1 * random_wave(rng, (2, *period))
    transfers[:, period[0] // 2] = transfers[:, :, period[1] // 2] = 0  # no shift is real there
    measured = rng.uniform(0.5, 1.5, (2, *pixels))
    spacing, defocus, noise = np.full(shape[0], 2.0), np.array([90.0, -50]), (1, 0.5) * weighted
    options = {"field_shape": field, "period_shape": period, "noise_spectrum": noise or None}
    plan = imaging_plan(
        backend, lens, shape[1:], 0.4, exposures=2, kept_slices=5, diffuse=transfers, **options
    )
    slices, absorbing, by_absorbing = map(backend.pack, (phases, attenuation, attenuation))
    losses, predicted = backend.empty((2,), float), backend.empty((2, *pixels))
    shifts = np.tile([0.3, -0.7], (2, 1))
    exposures = centred_exposures(defocus, period, 0.4, pixels, 0.4 * stride, shifts, 1.2)
    plan.forward(slices, 1.0, spacing, None, True, 0.0, absorbing)
    plan.intensities(exposures, predicted)
    plan.misfit(exposures, backend.asarray(measured), AMPLITUDE if weighted else POISSON, losses)
    plan.backward(slices, 1.0, spacing, slices, 0.0, absorbing, by_absorbing)

    wave, pull_back = through_specimen(phases + 1j * attenuation, spacing, lens.energy, 0.4)
    padded = np.ones(period, complex)
    within = np.s_[: shape[1], : shape[2]]
    padded[within] = wave
    by_wave = by_source = 0
    for j, transfer in enumerate(transfers):
        background = diffuse_background(attenuation, transfer)
        shot = Shot(
            lens, 0.4, pixels, defocus[j], (0.3, -0.7), 1.2, stride, noise or None, background
        )
        fit = padded, measured[j], "amplitude" if weighted else "poisson"
        loss, gradient, _ = shot.misfit(*fit)
        assert_close(backend.to_host(predicted)[j], shot.image(padded))
        assert_close(backend.to_host(losses)[j], loss, scale=measured[j].size)
        by_wave += gradient
        by_source += diffuse_background(shot.background_gradient(*fit)[None], transfer.conj())
    by_phases, by_attenuation, _ = pull_back(by_wave[within])
    expected = by_phases, by_attenuation + by_source[within]
    for actual, wanted in zip((slices, by_absorbing), expected, strict=True):
        assert_close(backend.to_host(backend.unpack(actual)), wanted, scale=10)


def test_absorption_and_the_background_each_bring_the_model_closer_to_frozen_phonons(monkeypatch):
    atoms, series = alloy(), one_view(150)
    backend = devices.for_device("cpu", None)

    def error(absorber):
        grid = {"oversampling": Fraction(2), "thickness": 2.0, "absorber": absorber}
        model = AtomModel(backend, Views.of(series), atoms.positions, **grid)
        terms = model.basis.coefficients(atoms.numbers, np.full(len(atoms), 0.08))[0]
        return np.linalg.norm(model.load(atoms.positions, terms).intensities(0) - series.images)

    whole, elastic = error(78), error(None)
    transfer = diffuse.background_transfer
    monkeypatch.setattr(diffuse, "background_transfer", lambda *given: 0 * transfer(*given))
    assert whole < error(78) < elastic
    assert whole < 0.5 * elastic


def test_the_sums_of_absorbing_atoms_match_finite_differences(device):
    atoms, series, rng = alloy(), one_view(0), np.random.default_rng(0)

    def sweep_on(name):
        backend = devices.for_device(name, None)
        model = atom_model(
            backend, Views.of(series), atoms.positions, atoms.numbers, absorbing=True
        )
        return AtomSweep(model, [backend.pack(series.images[0])])

    plain = sweep_on("cpu")
    terms = plain.model.basis.coefficients(atoms.numbers, np.full(len(atoms), 0.08))[0]
    sums = sweep_on(device.name).run(atoms.positions, terms)
    move = 0.003 * np.sign(sums.by_position[0])
    change = 0.1 * terms * (np.arange(12) >= 6) * rng.random((len(atoms), 1))
    for step, other in ((move, 0), (0, change)):
        ahead, behind = (plain.run(atoms.positions + s * step, terms + s * other) for s in (1, -1))
        slope = np.sum(sums.by_position * step) + np.sum(sums.by_term * other)
        assert slope == pytest.approx((ahead.losses - behind.losses).sum() / 2, rel=0.01)


@pytest.mark.parametrize(
    ("number", "dose", "expected"), [(14, 1e9, False), (78, 5e4, True), (78, 500, False)]
)
def test_it_matters_only_for_heavy_atoms_at_enough_dose(number, dose, expected):
    assert diffuse.matters(LENS, number, dose, 0.25) == expected


@pytest.mark.parametrize(("phonons", "strength"), [(0, 0), (10, 1)])
def test_a_refinement_finds_whether_the_images_have_it(phonons, strength):
    options = ONE_VIEW | {"tilt_angles": images.even_tilts(15), "dose": 50_000, "device": "cpu"}
    series = pcaet.simulate(alloy(), microscope=LENS, frozen_phonons=phonons, **options)
    atoms = pcaet.refine(series, alloy(), device="cpu")
    score = pcaet.compare(atoms, alloy())
    assert atoms.info["diffuse_scattering"] == pytest.approx(strength, abs=0.25)
    assert (score.found, score.false, score.species) == (100, 0, 100)
    assert score.position_error < 4
    assert "envelope" not in atoms.info


def test_an_undeclared_blur_is_not_taken_for_the_heavy_atoms_vibration():
    options = ONE_VIEW | {"tilt_angles": images.even_tilts(15), "dose": None, "device": "cpu"}
    sharp = pcaet.simulate(alloy(), microscope=LENS, frozen_phonons=10, **options)
    blurred = gaussian_filter(sharp.images, (0, 0, 1, 1))  # an image spread of 0.25 Å
    counts = np.random.default_rng(0).poisson(100 * blurred).astype(np.uint16)
    series = pcaet.TiltSeries(counts, sharp.tilt_angles, sharp.defocus, 0.25, LENS)
    atoms = pcaet.refine(series, alloy(), device="cpu")
    assert pcaet.compare(atoms, alloy()).species == 100
    assert atoms.arrays["thermal_sigma"][atoms.numbers == 78] == pytest.approx(0.08, abs=0.01)
    q = np.linspace(0, atoms.info["nyquist"], len(atoms.info["envelope"]))
    expected = np.exp(-2 * (np.pi * 0.25 * 0.6) ** 2)
    assert np.interp(0.6, q, atoms.info["envelope"]) == pytest.approx(expected, rel=0.1)


def test_the_seed_decides_the_phonons():
    first, again, other = (
        pcaet.simulate(alloy(), frozen_phonons=1, seed=seed, dose=None, **ONE_VIEW).images
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("option", [{"protocol": "voxels"}, {"contrast": "projection"}])
def test_phonons_need_the_atoms_waves(option):
    with pytest.raises(pcaet.InputError, match="frozen_phonons needs phase contrast"):
        pcaet.simulate(alloy(), frozen_phonons=2, **option)


def test_frozen_phonons_are_abtems():
    abtem = pytest.importorskip("abtem")
    atoms, corner = alloy(), 47 / 2 * 0.25
    atoms.positions += [corner, corner, 5]
    atoms.cell = [20, 20, 10]
    # The simulator's own snapshots, so that three are enough. They are as wide as abTEM's.
    rng = np.random.default_rng(0).spawn(1)[0]
    snapshots = [atoms.copy() for _ in range(3)]
    for snapshot in snapshots:
        snapshot.positions = rng.normal(atoms.positions, 0.08)
    own = abtem.FrozenPhonons(atoms * (3, 3, 3), 1, sigmas=0.08, seed=0)
    assert np.std(own.randomize(own.atoms).positions - own.atoms.positions) == pytest.approx(
        0.08, rel=0.06
    )

    # Its atoms are shared linearly between pixels, which blurs them unless its grid is fine.
    phonons = abtem.AtomsEnsemble(snapshots)
    potential = abtem.Potential(phonons, gpts=320, slice_thickness=1.0, parametrization="peng")
    waves = abtem.PlaneWave(energy=300e3).multislice(potential, lazy=False)
    # abTEM's slices act at their entrance, so its wave ends half a slice further on.
    theirs = [waves.apply_ctf(defocus=df + 5.5, focal_spread=30).intensity() for df in (-60, 90)]
    theirs = np.array(
        [np.reshape(i.array, (-1, 320, 320)).mean(0).T[:192:4, :192:4] for i in theirs]
    )
    options = ONE_VIEW | {"microscope": pcaet.Microscope(focal_spread=30), "dose": None}
    ours, blurred = (pcaet.simulate(alloy(), frozen_phonons=n, **options).images[0] for n in (3, 0))
    assert np.linalg.norm(ours - theirs) < 0.05 * np.linalg.norm(theirs - 1)
    assert np.linalg.norm(ours - theirs) < 0.3 * np.linalg.norm(blurred - theirs)
    assert 1 - ours.mean() == pytest.approx(1 - theirs.mean(), rel=0.15)
