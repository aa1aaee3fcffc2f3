"""The ops under torch.func, forward mode and vmap."""

import pytest

from pcaet import InputError, Microscope

torch = pytest.importorskip("torch")
pt = pytest.importorskip("pcaet.torch")

VOLUME, STEP = torch.rand((2, 4, 5, 6), generator=torch.Generator().manual_seed(0))
BEAM = {"energy": 300e3, "pixel_size": 0.5, "spacing": 2.0}
LENS = {"microscope": Microscope(aperture=19), "pixel_size": 0.5, "spacing": 2.0, "defocus": 100}
LINEAR = {
    "rotate": lambda v: pt.rotate(v, (10, 20, 30)),
    "project": lambda v: pt.project(v, 30.0, 3),
    "projections": lambda v: pt.projections(v, [30.0, 100], shifts=[(1, 0.5), (0, -0.2)]),
}
OTHERS = {
    "atom_slices": lambda v: pt.atom_slices(
        v[0, :, :3], 14, (2, 3, 4), pixel_size=1, spacing=1, strengths=v[1, 0, 0] / 50
    ),
    "multislice": lambda v: pt.multislice(v, wave=v[:2], **BEAM).real,
    "image_intensities": lambda v: pt.image_intensities(
        v, **LENS | {"defocus": 99 * v[0, 0, :2]}, shifts=v[1, :2, :2]
    ),
    "diffraction_intensities": lambda v: pt.diffraction_intensities(
        v, v[:2, :3, :4], v[2, :2, :2], **BEAM
    ),
    "diffraction_loss": lambda v: pt.diffraction_loss(
        v, v[:2, :3, :4], v[2, :2, :2], STEP[:2, :3, :4], **BEAM
    ),
}
ALL = LINEAR | OTHERS
assert_close = torch.testing.assert_close


def squares(function):
    return lambda volume: function(volume).square().sum()


def by_backward(loss, volume):
    leaf = volume.clone().requires_grad_()
    return torch.autograd.grad(loss(leaf), leaf)[0]


@pytest.mark.parametrize("name", ALL)
def test_grad_vjp_and_jacrev_give_what_backward_gives(name):
    function = ALL[name]
    expected = by_backward(squares(function), VOLUME)
    assert_close(torch.func.grad(squares(function))(VOLUME), expected)
    result, pull_back = torch.func.vjp(function, VOLUME)
    assert_close(pull_back(2 * result)[0], expected)
    jacobian = torch.func.jacrev(function)(VOLUME)
    assert_close(torch.tensordot(2 * result, jacobian, result.ndim), expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("name", ALL)
def test_vmap_is_a_loop_inside_or_outside_a_gradient(name):
    function, volumes = ALL[name], torch.stack([VOLUME, STEP])
    assert_close(torch.vmap(function, 3)(volumes.movedim(0, 3))[1], function(STEP))
    expected = torch.stack([by_backward(squares(function), volume) for volume in volumes])
    assert_close(torch.vmap(torch.func.grad(squares(function)))(volumes), expected)
    assert_close(torch.func.grad(squares(torch.vmap(function)))(volumes), expected)
    assert_close(by_backward(squares(torch.vmap(function)), volumes), expected)


@pytest.mark.parametrize("name", LINEAR)
def test_forward_mode_of_a_linear_op_is_the_op(name):
    function = LINEAR[name]
    assert_close(torch.func.jvp(function, (VOLUME,), (STEP,))[1], function(STEP))
    with torch.autograd.forward_ad.dual_level():
        dual = function(torch.autograd.forward_ad.make_dual(VOLUME, STEP))
        assert_close(torch.autograd.forward_ad.unpack_dual(dual).tangent, function(STEP))
    hessian = torch.func.hessian(squares(function))(VOLUME)
    assert_close(torch.tensordot(hessian, STEP, 3), by_backward(squares(function), STEP))


@pytest.mark.parametrize("name", OTHERS)
def test_a_derivative_that_an_op_lacks_is_refused_by_name(name):
    with pytest.raises(InputError, match=f"{name} has no forward mode"):
        torch.func.jvp(OTHERS[name], (VOLUME,), (STEP,))
    with pytest.raises(InputError, match=f"{name}_gradient has no gradient"):
        torch.func.grad(squares(torch.func.grad(squares(OTHERS[name]))))(VOLUME)


def test_the_transforms_compile():
    def both(volume):
        loss = squares(lambda v: OTHERS["multislice"](LINEAR["rotate"](v)))
        return torch.func.grad(loss)(volume), torch.func.jvp(LINEAR["project"], (volume,), (STEP,))

    assert_close(torch.compile(both, fullgraph=True, backend="aot_eager")(VOLUME), both(VOLUME))


def test_a_volume_may_change_before_the_backward_pass_of_a_linear_op():
    leaf = VOLUME.clone().requires_grad_()
    volume = 1 * leaf
    with torch.autograd.graph.save_on_cpu():
        offloaded = squares(LINEAR["project"])(volume)
    loss = (offloaded + squares(LINEAR["project"])(volume)) / 2
    volume.zero_()
    loss.backward()
    assert_close(leaf.grad, by_backward(squares(LINEAR["project"]), VOLUME))
