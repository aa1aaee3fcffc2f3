"""Scanned probes under autograd, and the images' gradients by their defoci and shifts."""

import numpy as np
import pytest

from pcaet import InputError, Microscope, ops, reference
from strategies import assert_close, central_difference, random_wave

torch = pytest.importorskip("torch")
pt = pytest.importorskip("pcaet.torch")

BEAM = {"energy": 300e3, "pixel_size": 0.5, "spacing": 4.0, "band_limit": 0.9, "absorption": 0.1}
RNG = np.random.default_rng(0)
INPUTS = 0.2 * random_wave(RNG, (3, 14, 17)), random_wave(RNG, (2, 9, 8)), RNG.normal(size=(4, 2))
AMPLITUDES = RNG.random((4, 9, 8), np.float32)


def fused(*inputs):
    return 3 * pt.diffraction_loss(*inputs, torch.from_numpy(AMPLITUDES), **BEAM)


def by_patterns(*inputs):
    patterns = pt.diffraction_intensities(*inputs, **BEAM)
    return 3 * ((patterns + 1e-12).sqrt() - torch.from_numpy(AMPLITUDES)).square().sum()


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("function", [fused, by_patterns])
def test_the_gradients_that_are_wanted_are_those_of_the_op(function, compiled):
    expected, *gradients = ops.diffraction_loss(*INPUTS, AMPLITUDES, **BEAM)
    function = torch.compile(function, fullgraph=True, backend="aot_eager", disable=not compiled)
    for wanted in ([0, 1, 2], [0], [2]):
        leaves = [torch.tensor(array, requires_grad=k in wanted) for k, array in enumerate(INPUTS)]
        loss = function(*leaves)
        loss.backward()
        assert loss.item() == pytest.approx(3 * expected, rel=1e-5)
        for k in wanted:
            assert_close(leaves[k].grad.numpy(), 3 * gradients[k])


def test_scans_that_await_one_backward_pass_have_their_own_gradients(monkeypatch):
    monkeypatch.setattr(
        ops._plans.tracked, "limits", (2, 1 << 30, False)
    )  # so some have lost their waves
    scales = (1.0, 0.5, -1.0, 2.0)
    leaves = [torch.tensor(scale * INPUTS[0], requires_grad=True) for scale in scales]
    loss = sum(by_patterns(leaf, *map(torch.tensor, INPUTS[1:])) for leaf in leaves)
    for _ in range(2):
        for scale, found in zip(
            scales, torch.autograd.grad(loss, leaves, retain_graph=True), strict=True
        ):
            expected = ops.diffraction_loss(scale * INPUTS[0], *INPUTS[1:], AMPLITUDES, **BEAM)[1]
            assert_close(found.numpy(), 3 * expected)


def test_the_ops_pass_opcheck():
    leaves = [torch.tensor(array, requires_grad=True) for array in INPUTS]
    spacing, numbers = torch.tensor(4.0), (300e3, 0.5, None, 0.0, None)
    for op, arguments in (
        (torch.ops.pcaet.diffraction_intensities, (*numbers, True)),
        (torch.ops.pcaet.diffraction_loss, (torch.from_numpy(AMPLITUDES), *numbers, True)),
    ):
        assert set(torch.library.opcheck(op, (*leaves, spacing, *arguments)).values()) == {
            "SUCCESS"
        }


def test_a_gradient_by_the_amplitudes_is_refused():
    amplitudes = torch.tensor(AMPLITUDES, requires_grad=True)
    with pytest.raises(InputError, match="no gradient by amplitudes"):
        pt.diffraction_loss(*map(torch.tensor, INPUTS), amplitudes, **BEAM)


@pytest.mark.parametrize(
    ("defocus", "shifts", "wave"),
    [([-200.0, 90.0], RNG.normal(size=(2, 2)), None), (150.0, [0.3, -0.2], INPUTS[0][:2])],
)
def test_images_have_gradients_by_their_defoci_and_shifts(defocus, shifts, wave):
    lens = Microscope(200e3, aperture=20, convergence=0.3, aberrations={"C30": 1e5}, mtf=(1, 0.4))
    options = {"microscope": lens, "pixel_size": 0.5, "spacing": 4.0, "image_shape": (11, 12)}
    geometry = {"defocus": np.array(defocus), "shifts": np.array(shifts)}
    leaves = {name: torch.tensor(value, requires_grad=True) for name, value in geometry.items()}
    incident = None if wave is None else torch.tensor(wave)
    images = pt.image_intensities(torch.tensor(INPUTS[0]), wave=incident, **leaves, **options)
    cotangent = np.random.default_rng(1).normal(size=images.shape)
    images.backward(torch.tensor(cotangent))
    for name, point in geometry.items():

        def loss(value, name=name):
            moved = geometry | {name: value}
            return np.vdot(
                cotangent, reference.image_intensities(INPUTS[0], wave=wave, **moved, **options)
            )

        steps = np.eye(point.size).reshape(-1, *point.shape)
        expected = np.reshape(
            [central_difference(loss, point, step) for step in steps], point.shape
        )
        assert_close(leaves[name].grad.numpy(), expected, 1e-4)
