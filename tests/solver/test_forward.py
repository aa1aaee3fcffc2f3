"""The solver's parts as other programs use them."""

import dataclasses

import numpy as np
import pytest
from scipy.optimize import minimize

import pcaet
from pcaet import ops
from specimens import small_result, small_series


def few(**changes):
    series = small_series()
    fewer = {"images": series.images[:3, :, 12:35, 14:42], "defocus": series.defocus[:3]}
    return dataclasses.replace(series, **{"tilt_angles": series.tilt_angles[:3]} | fewer | changes)


@pytest.mark.parametrize("angles", [[-90, 20, 50], [[10, -40, 0], [0, 20, 15], [95, 0, 70]]])
def test_the_gradient_is_that_of_the_loss(device, angles):
    rng = np.random.default_rng(0)
    support = rng.random((20, 23, 26)) < 0.8
    series = few(tilt_angles=angles, absorption=0.1, vacuum=rng.uniform(300, 500, (3, 2)))
    model = pcaet.ForwardModel(series, support=support, binning=3, device=device.name)
    volume = 30 * rng.random(model.shape)
    loss, gradient = model.gradient(volume)
    assert (
        loss
        == model.loss(volume)
        == pytest.approx(model.loss(volume, [0]) + model.loss(volume, [2, 1]))
    )
    assert not gradient[~support].any()
    step = 0.3 * np.sign(gradient) + 0.3 * ~support
    change = (model.loss(volume + step) - model.loss(volume - step)) / 2
    assert change == pytest.approx(np.vdot(gradient, step), rel=0.01)


def test_the_images_of_a_reconstruction_are_the_measured_ones_within_noise():
    series = small_series()
    predicted = pcaet.ForwardModel(series).images(small_result().potential, [4, 11])
    electrons = series.dose_per_image / 4
    assert np.var(series.images[[4, 11]] - electrons * predicted) == pytest.approx(
        electrons, rel=0.15
    )


def test_scipy_can_minimise_it():
    model = pcaet.ForwardModel(few())

    def objective(flat):
        loss, gradient = model.gradient(100 * flat.reshape(model.shape))
        return loss, 100 * gradient.ravel().astype(float)

    start = np.zeros(np.prod(model.shape))
    found = minimize(objective, start, jac=True, method="L-BFGS-B", options={"maxiter": 8})
    assert found.fun < 0.3 * objective(start)[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.zeros((3, 3, 3)),), "volume has shape"),
        ((None, [3]), "there are 3 tilts"),
        ((None, 1), "list of indices"),
    ],
)
def test_a_bad_argument_is_refused(arguments, message):
    with pytest.raises(pcaet.InputError, match=message):
        pcaet.ForwardModel(few()).loss(*arguments)


def test_an_own_proximal_operator_takes_the_place_of_ours():
    def own(volume, weight):
        return ops.prox_tv(volume, weight, nonnegative=True)

    result = pcaet.reconstruct(small_series(), regularizer=own, device="cpu")
    np.testing.assert_array_equal(result.potential, small_result().potential)
    assert result.settings["regularizer"] == "custom"


@pytest.mark.parametrize(
    ("own", "message"),
    [(lambda v, w: None, "must have the shape"), (lambda v, w: v * np.nan, "NaN")],
)
def test_a_faulty_proximal_operator_is_reported(own, message):
    with pytest.raises(pcaet.InputError, match=message):
        pcaet.reconstruct(few(), regularizer=own, device="cpu")
