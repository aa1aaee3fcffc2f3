"""What a process pool or a spawned worker is handed survives pickling and copying."""

import copy
import pickle

import numpy as np
import pytest

import pcaet
from pcaet import operators, ops

RNG = np.random.default_rng(0)
IMAGES = RNG.poisson(200, (3, 1, 12, 12)).astype(np.uint16)
VOLUME = RNG.random((12, 12, 12), np.float32)
SETTINGS = {"tilt_angles": [-30, 0, 30], "defocus": [200], "pixel_size": 0.5}
SERIES = pcaet.TiltSeries(IMAGES, **SETTINGS, microscope=pcaet.Microscope(), vacuum=200)


@pytest.fixture(params=["pickle", "copy", "deepcopy"])
def clone(request):
    return getattr(copy, request.param, lambda thing: pickle.loads(pickle.dumps(thing)))


def test_a_lazy_series_stays_lazy(clone, tmp_path):
    pcaet.save_series(tmp_path / "series.h5", SERIES)
    series = clone(pcaet.load_series(tmp_path / "series.h5", lazy=True))
    assert not isinstance(series.images, np.ndarray)
    np.testing.assert_array_equal(series.images, IMAGES)
    assert series.microscope == SERIES.microscope


def test_a_lazily_imported_series_keeps_its_images(clone, tmp_path):
    np.save(tmp_path / "images.npy", IMAGES)
    series = pcaet.import_series(tmp_path / "images.npy", **SETTINGS, energy=3e5, lazy=True)
    np.testing.assert_array_equal(clone(series).images, series.images)


def test_operators_keep_their_maps(clone):
    for operator in (
        operators.rotation(VOLUME.shape, 20),
        operators.binning(VOLUME.shape, 5),
        operators.projection(VOLUME.shape, [0, 30], axis="x"),
    ):
        for each in (operator, operator.T @ operator):
            np.testing.assert_array_equal(clone(each) @ VOLUME.ravel(), each @ VOLUME.ravel())


def test_a_plan_in_use_gives_one_with_its_own_workspace(clone):
    plan = ops.MultislicePlan(energy=200e3, pixel_size=0.5, spacing=2.0, absorption=0.1)
    wave = plan.forward(VOLUME)
    other = clone(plan)
    assert plan._plans.entries
    assert clone is copy.copy or not other._plans.entries  # a shared one is lent to one at a time
    np.testing.assert_array_equal(other.forward(VOLUME), wave)


def test_a_model_keeps_its_options(clone):
    model = pcaet.ForwardModel(SERIES, shape=VOLUME.shape, binning=3, support=VOLUME > 0.5)
    assert clone(model).loss(VOLUME) == model.loss(VOLUME)


def test_a_microscope_has_its_wavelength_and_interaction():
    microscope = pickle.loads(pickle.dumps(pcaet.Microscope(300e3)))
    assert microscope.wavelength == pytest.approx(0.0196875, rel=1e-5)
    assert microscope.interaction == pytest.approx(6.5262e-4, rel=1e-4)
