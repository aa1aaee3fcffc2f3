"""The ops as torch's compiler sees them."""

import numpy as np
import pytest

from pcaet import Microscope

torch = pytest.importorskip("torch")
pt = pytest.importorskip("pcaet.torch")

BEAM = {"energy": 300e3, "pixel_size": 0.5, "spacing": 2.0}
MICROSCOPE = Microscope(aperture=19, aberrations={"C30": 1e4}, mtf=(1, 0.5))
LENS = {"microscope": MICROSCOPE, "pixel_size": 0.5, "spacing": 2.0, "defocus": [100, 250]}


@pytest.fixture(autouse=True)
def _fresh_compiler(tmp_path, monkeypatch):
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    torch.compiler.reset()


def leaf(*shape, dtype=torch.float32):
    generator = torch.Generator().manual_seed(0)
    return torch.rand(shape, dtype=dtype, generator=generator).requires_grad_()


class Recorder(torch.utils._python_dispatch.TorchDispatchMode):
    """Notes each call of our ops, backward passes included."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.namespace == "pcaet":
            self.calls.append((op, args))
        return op(*args, **(kwargs or {}))


def complex_batch():
    phases, wave = leaf(3, 6, 7, dtype=torch.complex64), leaf(2, 6, 7, dtype=torch.complex64)
    return {"phases": phases, "wave": wave}


@pytest.mark.parametrize(
    "run",
    [
        lambda: pt.rotate(leaf(5, 6, 7), (10, 20, 30)),
        lambda: pt.project(leaf(7, 6, 5).permute(2, 1, 0), 30, 2, axis="x"),
        lambda: pt.projections(leaf(5, 6, 7), [10, 80]),
        lambda: pt.atom_slices(leaf(2, 3), 14, (2, 6, 7), pixel_size=1, spacing=1),
        lambda: pt.multislice(leaf(3, 6, 7), **BEAM),
        lambda: pt.multislice(**complex_batch(), **BEAM, band_limit=0.8),
        lambda: pt.image_intensities(leaf(3, 6, 7), **LENS, image_shape=(4, 5)),
        lambda: pt.image_intensities(**complex_batch(), **LENS),
    ],
    ids=[
        "rotate",
        "project",
        "projections",
        "atoms",
        "multislice",
        "multislice-batch",
        "images",
        "images-batch",
    ],
)
def test_each_op_and_its_backward_op_pass_opcheck(run):
    with Recorder() as recorder:
        result = run()
        result.backward(torch.ones_like(result))
    (forward, arguments), (backward, rest) = recorder.calls
    assert arguments[0].requires_grad
    rest = [item.detach() if torch.is_tensor(item) else item for item in rest]
    for op, given in ((forward, arguments), (backward, rest)):
        given = [
            item.detach().requires_grad_(item.requires_grad) if torch.is_tensor(item) else item
            for item in given
        ]
        assert set(torch.library.opcheck(op, tuple(given)).values()) == {"SUCCESS"}


def test_the_op_rotate_passes_opcheck_and_has_the_functions_defaults():
    arguments = leaf(5, 6, 7), torch.tensor(30.0)
    assert set(torch.library.opcheck(torch.ops.pcaet.rotate, arguments).values()) == {"SUCCESS"}
    assert torch.equal(torch.ops.pcaet.rotate(*arguments), pt.rotate(*arguments))


def model(volume, wave, angle):
    slices = 0.1 * pt.project(pt.rotate(volume, (10, 20, 30)), angle, 2)
    exit_wave = pt.multislice(slices, wave=wave, **BEAM)
    return pt.image_intensities(slices, wave=exit_wave, **LENS, image_shape=(4, 5)).square().sum()


def assert_same_gradients(compiled, volume, angle):
    inputs = volume, leaf(*volume.shape[1:], dtype=torch.complex64)
    losses = [function(*inputs, angle) for function in (compiled, model)]
    torch.testing.assert_close(*losses)
    torch.testing.assert_close(*[torch.autograd.grad(loss, inputs) for loss in losses])


@pytest.mark.parametrize("kind", [float, np.float64, torch.tensor])
def test_a_model_compiles_whole_and_new_angles_need_no_new_graph(kind):
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    with torch._dynamo.config.patch(recompile_limit=2):
        for angle in (10, 20, 35, -50, 77):
            assert_same_gradients(compiled, leaf(5, 6, 7), kind(angle))


def test_a_model_compiles_for_any_shape():
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend="aot_eager")
    for shape in [(5, 6, 7), (8, 9, 11)]:
        assert_same_gradients(compiled, leaf(*shape), 25.0)


def test_inductor_runs_the_ops_and_their_backward_passes():
    """With nothing but our ops in the graph, it has no C++ to spend half a minute compiling."""

    def chain(volume, wave, angle, spacing, defocus):
        slices = pt.project(pt.rotate(volume, angle, axis="z"), angle, 2)
        wave = pt.multislice(pt.rotate(wave, angle), **{**BEAM, "spacing": spacing})
        lens = {**LENS, "spacing": spacing, "defocus": defocus}
        return pt.image_intensities(slices, wave=wave, **lens)

    inputs, settings = (leaf(5, 6, 7), leaf(2, 6, 7)), torch.tensor([30.0, 2.0, 100.0]).unbind()
    settings = [value.clone() for value in settings]
    with torch._inductor.config.patch({"cpp.vec_isa_ok": False, "compile_threads": 1}):
        images = [f(*inputs, *settings) for f in (torch.compile(chain, fullgraph=True), chain)]
        gradients = [torch.autograd.grad(each, inputs, images[1].detach()) for each in images]
    torch.testing.assert_close(*images, rtol=0, atol=0)
    torch.testing.assert_close(*gradients, rtol=0, atol=0)


def test_out_is_filled_by_compiled_code():
    volume, out = leaf(5, 6, 7).detach(), torch.zeros(5, 6, 7)
    torch.compile(pt.rotate, fullgraph=True, backend="aot_eager")(volume, 30.0, out=out)
    assert torch.equal(out, pt.rotate(volume, 30.0))
