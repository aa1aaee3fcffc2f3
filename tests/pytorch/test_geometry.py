"""Gradients by angles, shifts and atoms, and complex volumes."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from pcaet import InputError, ops, reference
from strategies import assert_close, central_difference

torch = pytest.importorskip("torch")
pt = pytest.importorskip("pcaet.torch")

RNG = np.random.default_rng(0)
# White noise, for which the slope of the turned volume would be far off.
VOLUME = RNG.standard_normal((7, 5, 8), np.float32)
MATRIX = Rotation.from_euler("ZYX", (170, 50, -20), degrees=True).as_matrix()


def check_derivatives(call, value, step=1e-5, tolerance=2e-3):
    """Both modes, against the difference of `call` on the float64 reference."""
    value = np.asarray(value, float)
    direction = np.random.default_rng(1).standard_normal(value.shape)
    expected = central_difference(lambda x: call(reference, VOLUME, x), value, direction, step)

    def function(x):
        return call(pt, torch.from_numpy(VOLUME), x)

    _, tangent = torch.func.jvp(function, (torch.tensor(value),), (torch.tensor(direction),))
    assert_close(tangent.numpy(), expected, tolerance)
    leaf = torch.tensor(value, dtype=torch.float32, requires_grad=True)
    function(leaf).backward(torch.from_numpy(expected))
    assert np.vdot(leaf.grad.numpy(), direction) == pytest.approx(np.sum(expected**2), tolerance)


@pytest.mark.parametrize(
    ("angle", "options"),
    [
        (33, {}),
        (0, {}),
        (-70, {"axis": "x"}),
        (180, {"axis": "z", "interpolation": "linear"}),
        ((10, 120, -30), {}),
        ((0, 20, 0), {}),
        (MATRIX, {}),
    ],
)
def test_the_derivative_of_slices_by_the_angle(angle, options):
    check_derivatives(lambda m, volume, x: m.project(volume, x, 2, **options), angle, 1e-4, 5e-3)


@pytest.mark.parametrize("angle", [45, -45, 135])
def test_the_derivative_is_right_where_the_quarter_turns_change(angle):
    inside = angle + 1e-3 * np.sign(90 * round(angle / 90) - angle)
    expected = central_difference(lambda x: reference.rotate(VOLUME, x), inside, 1)
    slope = torch.func.jacfwd(pt.rotate, 1)(torch.from_numpy(VOLUME), torch.tensor(float(angle)))
    assert_close(slope.numpy(), expected, 0.02)


@pytest.mark.parametrize("angles", [[-50, 0, 100], [(10, 20, 30), (-5, 60, 2)]])
def test_the_derivatives_of_line_integrals_by_angles_and_shifts(angles):
    shifts = np.array([(0, 0), (1.3, -0.6), (-2, 0.5)][: len(angles)], float)
    check_derivatives(lambda m, v, x: m.projections(v, x, shifts=shifts), angles, 1e-4, 5e-3)
    check_derivatives(lambda m, v, x: m.projections(v, angles, shifts=x), shifts, 1e-4, 5e-3)


def test_line_integrals_and_their_gradient_are_the_ops():
    angles, shifts = [-50, 0, 100], RNG.normal(0, 2, (3, 2))
    for moves in (None, shifts):
        volume = torch.tensor(VOLUME, requires_grad=True)
        images = pt.projections(volume, angles, shifts=moves)
        expected = ops.projections(VOLUME, angles, shifts=moves)
        np.testing.assert_array_equal(images.detach(), expected)
        images.backward(images.detach())
        back = ops.projections_adjoint(expected, angles, len(VOLUME), shifts=moves)
        np.testing.assert_array_equal(volume.grad, back)


def loss(volume, angles, shifts):
    images = pt.projections(volume, angles, shifts=shifts)
    return images.square().sum() + pt.rotate(volume, angles).sin().sum()


POINT = torch.from_numpy(VOLUME), torch.tensor([10.0, 40, -70]), torch.full((3, 2), 0.3)


def test_gradients_by_the_geometry_compile_and_can_be_mapped():
    gradient = torch.func.grad(loss, (0, 1, 2))
    expected = gradient(*POINT)
    leaves = [value.clone().requires_grad_() for value in POINT]
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(torch.autograd.grad(compiled(*leaves), leaves), expected)
    mapped = torch.vmap(gradient)(*(torch.stack([2 * value, value]) for value in POINT))
    torch.testing.assert_close(
        tuple(values[1] for values in mapped), expected, rtol=1e-4, atol=0.01
    )


def test_mixed_second_derivatives_agree_and_that_by_the_angles_is_refused():
    jacrev, grad = torch.func.jacrev, torch.func.grad
    by_volume_first = jacrev(lambda *x: grad(loss, 0)(*x)[3, 2, 4], 1)(*POINT)
    by_angles_first = jacrev(grad(loss, 1), 0)(*POINT)[:, 3, 2, 4]
    assert_close(by_volume_first.numpy(), by_angles_first.numpy(), 2e-3)
    with pytest.raises(InputError, match="angle_stencil has no gradient"):
        jacrev(grad(loss, 1), 1)(*POINT)


@pytest.mark.parametrize(
    "call", [lambda v, x: pt.project(v, x, 2), lambda v, x: pt.projections(v, x[None])]
)
def test_a_complex_volume_is_two_real_ones(call):
    parts = torch.tensor(np.array([VOLUME, VOLUME[::-1]]), requires_grad=True)
    angle = torch.tensor(25.0, requires_grad=True)
    results = call(torch.complex(*parts), angle), torch.complex(*(call(p, angle) for p in parts))
    torch.testing.assert_close(*results)
    losses = [(result - 1j).abs().sum() for result in results]
    torch.testing.assert_close(*(torch.autograd.grad(each, (parts, angle)) for each in losses))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("positions", RNG.uniform(-1, 1, (4, 3))),
        ("strengths", RNG.uniform(0.5, 1, 4)),
        ("strengths", 0.7),
        ("thermal_sigma", RNG.uniform(0.1, 0.2, 4)),
    ],
)
def test_the_gradient_of_slices_by_their_atoms(name, value):
    atoms = {"positions": np.linspace(-1, 1.2, 12).reshape(4, 3), "numbers": [8, 14, 14, 79]}
    atoms |= {"shape": VOLUME.shape, "pixel_size": 0.5, "spacing": 0.7}
    leaf, direction = torch.tensor(value, requires_grad=True), RNG.standard_normal(np.shape(value))
    slices = pt.atom_slices(**atoms | {name: leaf})
    assert_close(slices.detach().numpy(), ops.atom_slices(**atoms | {name: value}))
    slices.backward(torch.from_numpy(VOLUME))
    change = central_difference(
        lambda x: reference.atom_slices(**atoms | {name: x}), value, direction
    )
    assert np.vdot(leaf.grad.numpy(), direction) == pytest.approx(np.vdot(change, VOLUME), 1e-3)


def test_prox_tv_is_the_op_and_refuses_a_gradient():
    volume = torch.tensor(VOLUME, requires_grad=True)
    expected = ops.prox_tv(VOLUME, 0.3, iterations=4, nonnegative=True)

    def prox(volume, out=None):
        return pt.prox_tv(volume, 0.3, iterations=4, nonnegative=True, out=out)

    np.testing.assert_array_equal(torch.vmap(prox)(volume.detach()[None])[0], expected)
    with pytest.raises(InputError, match="prox_tv has no gradient"):
        prox(volume).sum().backward()
    with torch.no_grad():
        prox(volume, out=volume)
    np.testing.assert_array_equal(volume.detach(), expected)
