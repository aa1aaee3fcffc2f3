"""The custom ops: values, gradients, memory and errors."""

import inspect

import numpy as np
import pytest

from pcaet import InputError, Microscope, ops, reference
from strategies import assert_close, random_wave

torch = pytest.importorskip("torch")
pt = pytest.importorskip("pcaet.torch")

RNG = np.random.default_rng(0)
VOLUME = RNG.random((5, 18, 7), np.float32)
BEAM = {"energy": 300e3, "pixel_size": 0.5, "spacing": [1, 2, 3, 4, -20], "absorption": 0.1}
MICROSCOPE = Microscope(
    200e3, 21.0, focal_spread=9, convergence=0.2, aberrations={"C12": 30, "phi12": 1}, mtf=(1, 0.5)
)
LENS = {"microscope": MICROSCOPE, "pixel_size": 0.5, "spacing": 3, "defocus": [100, -250]}
WAVES = [
    ("multislice", {**BEAM, "band_limit": 0.9}),
    ("image_intensities", {**LENS, "image_shape": (12, 6), "absorption": 0.1}),
]


def leaf(array):
    return torch.tensor(array, requires_grad=True)


@pytest.mark.parametrize("name", pt.__all__)
def test_a_function_has_the_signature_of_the_op(name):
    def parameters(module):
        found = inspect.signature(getattr(module, name)).parameters.values()
        return [(p.name, p.kind, p.default) for p in found]

    assert parameters(pt) == parameters(ops)


@pytest.mark.parametrize(
    ("angle", "options"),
    [(33, {}), (-70.0, {"axis": "x", "interpolation": "linear"}), ((10, 20, 30), {})],
)
def test_rotate_and_project_have_the_adjoint_as_their_gradient(angle, options):
    for factor in (1, 2):
        volume = leaf(VOLUME)
        if factor == 1:
            result = pt.rotate(volume, angle, **options)
        else:
            result = pt.project(volume, torch.tensor(angle), factor, **options)
        expected = ops.project(VOLUME, angle, factor, **options)
        np.testing.assert_array_equal(result.detach(), expected)
        result.backward(result.detach())
        adjoint = ops.project_adjoint(expected, angle, factor, 5, **options)
        np.testing.assert_array_equal(volume.grad, adjoint)


def test_a_projection_can_be_differentiated_twice():
    volume = leaf(VOLUME)
    loss = pt.project(volume, 20, 2).square().sum() / 2
    (gradient,) = torch.autograd.grad(loss, volume, create_graph=True)
    (curvature,) = torch.autograd.grad(gradient, volume, torch.from_numpy(VOLUME))
    np.testing.assert_array_equal(curvature, gradient.detach())


@pytest.mark.parametrize(("name", "options"), WAVES)
@pytest.mark.parametrize("batch", [None, (), (1,), (3,)])
@pytest.mark.parametrize("values", [VOLUME, VOLUME + 0.2j * VOLUME[::-1]], ids=["real", "complex"])
def test_gradients_reach_the_phases_and_the_wave(name, options, batch, values):
    rng = np.random.default_rng(1)
    incident = None if batch is None else random_wave(rng, (*batch, 18, 7))
    phases, wave = leaf(values), None if incident is None else leaf(incident)
    result = getattr(pt, name)(phases, wave=wave, **options)
    assert_close(
        result.detach().numpy(), getattr(reference, name)(values, wave=incident, **options)
    )
    cotangent = random_wave(rng, result.shape)
    cotangent = cotangent if result.is_complex() else cotangent.real
    result.backward(torch.from_numpy(cotangent))
    by_phases, by_wave = getattr(reference, f"{name}_gradient")(
        values, cotangent, wave=incident, wave_gradient=True, **options
    )
    assert_close(phases.grad.numpy(), by_phases)
    if wave is not None:
        assert_close(wave.grad.numpy(), by_wave)


def test_complex_gradients_follow_torchs_own_convention():
    """With no propagation, multislice is a product that torch can differentiate itself."""
    inputs = leaf(0.3 * random_wave(RNG, (3, 4, 5))), leaf(random_wave(RNG, (2, 4, 5)))
    target = torch.from_numpy(random_wave(RNG, (2, 4, 5)))
    ours = pt.multislice(inputs[0], wave=inputs[1].conj(), energy=3e5, pixel_size=1, spacing=0)
    theirs = torch.exp(1j * inputs[0].sum(0)) * inputs[1].conj()
    gradients = [
        torch.autograd.grad((wave.conj() - target).abs().sum(), inputs) for wave in (ours, theirs)
    ]
    torch.testing.assert_close(*gradients, rtol=1e-4, atol=1e-5)


def test_other_dtypes_and_strides_get_gradients_of_their_own_kind():
    volume, wave = leaf(VOLUME.astype(float).T), leaf(np.ones((18, 7)))
    slices = pt.rotate(volume.permute(2, 1, 0), 0)
    pt.multislice(slices, wave=wave, **BEAM).sum().real.backward()
    expected = reference.multislice_gradient(VOLUME, np.ones((18, 7)), wave_gradient=True, **BEAM)
    assert volume.grad.dtype == wave.grad.dtype == torch.float64
    assert_close(volume.grad.numpy().T, expected[0])
    assert_close(wave.grad.numpy(), expected[1].real)


def test_the_kernels_work_on_the_tensors_own_memory(monkeypatch):
    from pcaet.ops.orientation import Chain

    seen = []
    for name, run in (("forward", Chain.forward), ("adjoint", Chain.adjoint)):

        def spy(self, steps, source, out, run=run, **options):
            seen.extend([source.ctypes.data, out.ctypes.data])
            run(self, steps, source, out, **options)

        monkeypatch.setattr(Chain, name, spy)
    volume, cotangent, out = leaf(VOLUME), torch.ones(3, 18, 7), torch.empty(3, 18, 7)
    slices = pt.project(volume, 30, 2)
    slices.backward(cotangent)
    with torch.no_grad():
        assert pt.project(volume, 30, 2, out=out) is out
    assert seen == [t.data_ptr() for t in (volume, slices, cotangent, volume.grad, volume, out)]


def test_out_is_filled_and_autograd_learns_that_it_changed():
    out, weight = torch.zeros(18, 7, dtype=torch.complex64), leaf(1.0)
    product = (weight * out).real.sum()
    assert pt.multislice(torch.from_numpy(VOLUME), **BEAM, out=out) is out
    np.testing.assert_array_equal(out, ops.multislice(VOLUME, **BEAM))
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        product.backward()


def test_nan_is_passed_on():
    volume = torch.from_numpy(VOLUME.copy())
    volume[2, 9, 3] = torch.nan
    assert pt.image_intensities(pt.project(volume, 10, 1), **LENS).isnan().all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda v: pt.rotate(VOLUME, 3), "rotate: volume must be a tensor"),
        (lambda v: pt.rotate(v[0], 3), "rotate: volume must have the axes"),
        (lambda v: pt.prox_tv(1j * v, 3), "prox_tv: volume must hold real numbers"),
        (lambda v: pt.rotate(v, torch.tensor(3j)), "rotate: angle must hold real numbers"),
        (lambda v: pt.projections(v, 3), "projections: tilt_angles must have the axes"),
        (lambda v: pt.projections(v, [3], shifts=[1, 2]), "projections: shifts has shape"),
        (lambda v: pt.projections(v.detach(), [3], out=v.detach()), "out must be a torch.float32"),
        (lambda v: pt.atom_slices(v[0], 14, (1, 2, 3), pixel_size=1, spacing=1), "positions must"),
        (lambda v: pt.rotate(v, np.nan), "rotate: angle holds NaN"),
        (lambda v: pt.rotate(v, leaf([0.0, 0, 90])).sum().backward(), "a beam along y has no"),
        (lambda v: pt.rotate(v, 3, axis=1), "rotate: axis must be one of"),
        (lambda v: pt.rotate(v, 3, out=torch.empty(v.shape)), "with out has no gradient"),
        (lambda v: pt.rotate(v.detach(), 3, out=v.detach()), "rotate: out overlaps volume"),
        (lambda v: pt.project(v, 3, 2.5), "project: factor must be a whole number"),
        (lambda v: pt.multislice(v, **{**BEAM, "energy": 300}), "multislice: energy is in eV"),
        (lambda v: pt.multislice(v, **{**BEAM, "energy": "300"}), "energy must be a number"),
        (lambda v: pt.prox_tv(v, 1, iterations=2.5), "prox_tv: iterations must be a whole number"),
        (lambda v: pt.multislice(v, **BEAM, wave=v[0].T), "multislice: wave has shape"),
        (lambda v: pt.image_intensities(v[0], **LENS), "phases must have the axes"),
        (lambda v: pt.image_intensities(v, **{**LENS, "microscope": 3}), "must be Micro"),
    ],
)
def test_a_bad_argument_is_refused_by_name(call, message):
    with pytest.raises(InputError, match=message):
        call(leaf(VOLUME))


def test_a_batch_of_cotangents_gives_the_gradient_of_each():
    volume = leaf(VOLUME)
    images = pt.image_intensities(pt.project(volume, 33, 2), **WAVES[1][1])
    cotangents = torch.stack([images.detach(), torch.ones_like(images)])
    (batched,) = torch.autograd.grad(
        images, volume, cotangents, retain_graph=True, is_grads_batched=True
    )
    for gradient, cotangent in zip(batched, cotangents, strict=True):
        (single,) = torch.autograd.grad(images, volume, cotangent, retain_graph=True)
        np.testing.assert_array_equal(gradient, single)
