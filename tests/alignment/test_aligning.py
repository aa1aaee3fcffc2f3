import dataclasses
import functools

import numpy as np
import pytest

import pcaet
from pcaet.alignment.coarse import coarse_alignment
from pcaet.alignment.unknowns import Unknowns
from pcaet.models.atoms import atom_model
from pcaet.models.measurements import Measurements
from pcaet.models.views import Views
from pcaet.physics import camera, geometry
from pcaet.refinement.likelihood import Likelihood
from pcaet.runtime import devices
from pcaet.runtime.communicator import Communicator
from pcaet.simulation.images import even_tilts
from specimens import cluster, small_series

TILTS = even_tilts(30)


@functools.cache
def drifted():
    """Shifts of up to 20 pixels, an axis 3° off, and errors in all else; and the true values."""
    rng = np.random.default_rng(0)
    true = {
        "shifts": rng.uniform(-10, 10, (30, 2, 2)),
        "defocus_errors": rng.normal(0, 15, (30, 2)),
        "tilt_errors": rng.normal(0, 0.7, 30),
    }
    series = pcaet.simulate(
        cluster(radius=10),
        tilt_angles=TILTS,
        defocus=[130, 320],
        image_shape=(92, 96),
        dose=None,
        oversampling=2,
        axis_error=3,
        aberration_errors={"C12": 12, "phi12": 1.0},
        device="cpu",
        **true,
    )
    true["vacuum"] = 400 * rng.uniform(0.85, 1.15, (30, 2))
    images = rng.poisson(series.images * true["vacuum"][..., None, None])
    return dataclasses.replace(series, images=images, dose_per_image=1600), true


@functools.cache
def reconstructed():
    return pcaet.reconstruct(drifted()[0], align=True, device="cpu")


def errors(found):
    """The rms errors of the shifts, defoci and tilts, apart from a rigid motion."""
    series, true = drifted()
    rotations, moved = geometry.rotations(found.angles), found.shifts - true["shifts"]
    move = np.linalg.lstsq(rotations[:, :2].reshape(-1, 3), moved.mean(axis=1).ravel())[0]
    rigid = (rotations @ move)[:, None]
    defocus = found.defocus - series.defocus - true["defocus_errors"] - rigid[..., 2]
    tilts = found.angles[:, 0] - TILTS - true["tilt_errors"]
    return (
        np.sqrt(np.mean((moved - rigid[..., :2]) ** 2)),
        np.sqrt(np.mean(defocus**2)),
        tilts.std(),
    )


def assert_all_found(atoms, position_error):
    score = pcaet.compare(atoms, cluster(radius=10), register=True)
    assert (score.found, score.false, score.species) == (100, 0, 100)
    assert score.position_error < position_error


def assert_exact(atoms):
    found = atoms.info["alignment"]
    assert_all_found(atoms, 4)
    assert np.all(np.array(errors(found)) < (0.02, 3, 0.1))
    assert found.tilt_axis == pytest.approx(3, abs=0.05)
    assert found.aberrations["C12"] == pytest.approx(12, abs=1)
    assert found.aberrations["phi12"] == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(found.vacuum, drifted()[1]["vacuum"], rtol=0.005)
    assert atoms.info["explained"]
    assert not found.flagged.any()


def test_the_coarse_alignment_comes_within_a_pixel():
    series = drifted()[0]
    views = coarse_alignment(Measurements(series), Communicator())
    assert errors(dataclasses.replace(Views.of(series), shifts=views.shifts))[0] < 0.5
    assert views.angles[0, geometry.ROLL] == pytest.approx(3, abs=1.5)


def test_a_reconstruction_aligns_the_series():
    result = reconstructed()
    assert_all_found(pcaet.trace(result.potential, 0.5, ["O", "Si"]), 7)
    shifts, defocus, tilts = errors(result.alignment)
    assert defocus < 5
    # No error moves an atom on the surface by a quarter of a pixel.
    assert max(shifts, *10 * np.radians([tilts, abs(result.alignment.tilt_axis - 3)])) < 0.125


def test_the_atoms_finish_the_alignment():
    result = reconstructed()
    traced = pcaet.trace(result.potential, 0.5, ["O", "Si"])
    assert_exact(pcaet.refine(result.alignment.apply(drifted()[0]), traced, align=True))


def test_atoms_align_a_series_that_was_never_aligned():
    assert_exact(pcaet.refine(drifted()[0], cluster(radius=10), align=True))


def test_a_perfect_series_keeps_its_frame_and_a_wrong_image_is_flagged():
    series = small_series()
    images = series.images.copy()
    images[7, 1] = images[20, 1]
    with pytest.warns(UserWarning, match=r"1 of the images fit far worse.*\(7, 1\)"):
        result = pcaet.reconstruct(dataclasses.replace(series, images=images), align=True)
    assert np.argwhere(result.alignment.flagged).tolist() == [[7, 1]]
    aligned, plain = (pcaet.refine(series, cluster(), align=align) for align in (True, False))
    cost = (
        pcaet.compare(aligned, cluster()).position_error
        - pcaet.compare(plain, cluster()).position_error
    )
    assert cost < 0.5


def test_the_likelihood_has_the_gradient_of_finite_differences_by_each_kind_of_unknown(device):
    rng, truth = np.random.default_rng(0), cluster(radius=4)
    truth.positions += (1.5, -1, 2)
    lens = pcaet.Microscope(aperture=19, convergence=0.3, aberrations={"C30": 1e5}, mtf=[1, 0.6])
    options = {
        "defocus": [-120, 90],
        "image_shape": (27, 32),
        "microscope": lens,
        "absorption": 0.1,
    }
    series = pcaet.simulate(truth, tilt_angles=[[5, -50, 8], [0, 20, 0]], device="cpu", **options)
    exposure, backend = (
        camera.detector_of(series),
        devices.for_device(device.name, None),
    )
    unknowns = Unknowns(Views.of(series, exposure))
    model = atom_model(backend, unknowns.start, truth.positions, truth.numbers)
    likelihood = Likelihood(series, model)
    terms = model.basis.coefficients(truth.numbers, np.full(len(truth), 0.08))[0]
    sizes = np.zeros(unknowns.size)
    images, angles, terms_of_lens = unknowns.split(sizes)
    images[:], angles[:], terms_of_lens[:] = (0.1, 0.1, 10, 0.02), 0.03, (10, 10, *[500] * 4, 5e4)
    here = sizes * rng.standard_normal(unknowns.size)
    views = unknowns.views(here)
    by_view = likelihood.evaluate(views, truth.positions, terms).by_view
    gradient = unknowns.gradient(by_view, views)
    for kind in np.unique(sizes):
        step = 0.03 * (sizes == kind) * sizes * np.sign(gradient)
        ahead, behind = (
            likelihood.evaluate(unknowns.views(here + s), truth.positions, terms).losses.sum()
            for s in (step, -step)
        )
        assert (ahead - behind) / 2 == pytest.approx(gradient @ step, rel=0.02)


def test_a_few_noiseless_atoms_do_not_throw_the_angles_about():
    truth = cluster(radius=3)
    series = pcaet.simulate(
        truth, tilt_angles=even_tilts(12), defocus=[60, 130], image_shape=(26, 28), dose=None
    )
    aligned = pcaet.reconstruct(series, align=True).alignment.apply(series)
    score = pcaet.compare(pcaet.refine(aligned, truth, align=True), truth, register=True)
    assert (score.found, score.false) == (100, 0)
    assert score.position_error < 1


def test_an_alignment_does_not_apply_to_another_series():
    other = pcaet.TiltSeries(np.ones((2, 1, 4, 4)), [0, 1], [0], 1, pcaet.Microscope())
    with pytest.raises(pcaet.InputError, match="for 30 × 2 images, but the series has 2 × 1"):
        reconstructed().alignment.apply(other)
