"""Plans, threads and streams."""

import contextlib
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from pcaet import InputError, ops
from pcaet.ops import propagation
from pcaet.ops._plans import tracked
from pcaet.runtime import gpus
from strategies import assert_close

torch = pytest.importorskip("torch")
pt = pytest.importorskip("pcaet.torch")

BEAM = {"energy": 300e3, "pixel_size": 0.5, "spacing": 20.0}
PHASES = np.random.default_rng(0).random((40, 3, 6, 7), np.float32)


@pytest.fixture
def counts(monkeypatch):
    """The plans made and the waves sent, from an empty cache."""
    tracked.clear()
    counts, make = {"plan": 0, "sent": 0}, propagation._plan

    def counted(*arguments):
        counts["plan"] += 1
        plan = make(*arguments)

        def send(*given):
            counts["sent"] += 1
            plan.send(*given)

        def send_back(*given):
            counts["sent"] += not given[-1]  # unless the waves were kept
            plan.send_back(*given)

        return SimpleNamespace(send=send, send_back=send_back)

    monkeypatch.setattr(propagation, "_plan", counted)
    return counts


def gradients(values, function=pt.multislice):
    """Of a sum over several forward passes, all made before one backward pass."""
    leaves = [torch.tensor(phases, requires_grad=True) for phases in values]
    loss = sum(function(1 * phases, **BEAM).real.sum() for phases in leaves)
    return torch.stack(torch.autograd.grad(loss, leaves)).numpy()


EXPECTED = np.array([ops.multislice_gradient(p, np.ones((6, 7)), **BEAM) for p in PHASES])


@pytest.mark.parametrize("compiled", [False, True])
def test_a_loop_makes_its_plans_once_and_sends_each_wave_once(counts, compiled):
    function = torch.compile(
        pt.multislice, fullgraph=True, backend="aot_eager", disable=not compiled
    )
    for start in (0, 3, 6):
        chosen = slice(start, start + 3)
        np.testing.assert_array_equal(gradients(PHASES[chosen], function), EXPECTED[chosen])
    assert counts == {"plan": 3, "sent": 9}


def test_more_passes_than_plans_are_sent_again(counts):
    np.testing.assert_array_equal(gradients(PHASES), EXPECTED)
    most = tracked.limits[0]
    assert counts == {"plan": most, "sent": 2 * len(PHASES) - most}


def test_a_dropped_graph_frees_its_plan(counts):
    for phases in PHASES:
        pt.multislice(torch.tensor(phases, requires_grad=True), **BEAM)
    assert counts["plan"] == 1


def test_the_cache_is_bounded_in_plans_and_bytes(counts, monkeypatch):
    for size in range(1, 30):
        pt.multislice(torch.zeros(2, 3, size), **BEAM)
    assert len(tracked.entries) == tracked.limits[0]
    monkeypatch.setattr(tracked, "limits", (16, 1, False))
    np.testing.assert_array_equal(gradients(PHASES[:3]), EXPECTED[:3])
    assert len(tracked.entries) == 1


def test_gradients_survive_copies_of_the_saved_tensors_and_a_second_backward_pass():
    with torch.autograd.graph.saved_tensors_hooks(torch.clone, torch.clone):
        np.testing.assert_array_equal(gradients(PHASES[:4]), EXPECTED[:4])
    phases = torch.tensor(PHASES[0], requires_grad=True)
    loss = pt.multislice(phases, **BEAM).real.sum()
    for other in PHASES[1:3]:
        (gradient,) = torch.autograd.grad(loss, phases, retain_graph=True)
        np.testing.assert_array_equal(gradient, EXPECTED[0])
        gradients([other])


def test_python_threads_share_the_cache():
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(gradients, np.split(PHASES, 8)))
    np.testing.assert_array_equal(np.concatenate(results), EXPECTED)


def test_torchs_threads_change_no_bit():
    phases, before, results = np.tile(PHASES[:2], (1, 1, 12, 9)), torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            results.append(gradients(phases))
    finally:
        torch.set_num_threads(before)
    np.testing.assert_array_equal(*results)


def test_a_child_of_fork_can_use_the_kernels_and_torch():
    """Threads of OpenMP that the kernels had started would hang the child."""
    code = """
import os, signal, torch, pcaet.torch
torch.set_num_threads(3)
volume = torch.rand(9, 70, 11)
expected = pcaet.torch.project(volume, 30, 2)
if (child := os.fork()) == 0:
    signal.alarm(200)
    assert torch.equal(pcaet.torch.project(volume, 30, 2), expected)
    assert torch.ones(1 << 20).sum() == 1 << 20
    os._exit(0)
assert os.waitpid(child, 0)[1] == 0
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_threads_default_to_torchs(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 7)
    assert pt._call.TensorCall(None, volume=torch.zeros(1, 1, 1)).backend.threads == 7


class DeviceTensor:
    """What the ops ask of a CUDA tensor, on the stand-in's memory."""

    is_cpu, device = False, torch.device("cuda", 0)

    def __init__(self, array):
        self.array, self.shape = array, array.shape
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__

    def detach(self):
        return self

    resolve_conj = resolve_neg = detach
    new_zeros = staticmethod(torch.zeros)


def test_gpu_work_runs_on_torchs_current_stream_and_in_torchs_memory(standin, monkeypatch, counts):
    cupy, made = standin.cupy, []
    phases, before = DeviceTensor(cupy.asarray(PHASES[0])), cupy.cuda.get_current_stream()

    def empty(shape, dtype, device):
        made.append(DeviceTensor(cupy.empty(shape, str(dtype).removeprefix("torch."))))
        return made[-1]

    monkeypatch.setattr(torch, "empty", empty)
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    for handle in (4096, 0, 4096):
        stream = SimpleNamespace(__cuda_stream__=lambda handle=handle: (0, handle))
        monkeypatch.setattr(torch.cuda, "current_stream", lambda device, stream=stream: stream)
        standin.state.stream = handle  # the stand-in fails on any other
        waits, settings = standin.state.waits, (torch.tensor(20.0), 300e3, 0.5, None, 0.0, None)
        wave, _ = pt._waves._multislice.forward(phases, None, *settings, False)
        standin.state.stream = -1
        assert wave is made[-1]
        assert cupy.cuda.get_current_stream() is before
    assert standin.state.waits == waits
    assert_close(wave.array.get(), ops.multislice(PHASES[0], **BEAM))
    assert counts["plan"] == 3  # one for each stream, and the CPU's


def test_cuda_tensors_without_the_back_end_get_the_cure(monkeypatch):
    monkeypatch.setattr(gpus, "_search", lambda: "cupy is not installed")
    with pytest.raises(InputError, match="the tensors are on cuda:0, but cupy is not"):
        pt._call.stream(torch.device("cuda", 0)).__enter__()


def test_real_cuda_tensors_give_the_cpus_results_on_a_side_stream():
    if not torch.cuda.is_available() or isinstance(gpus._search(), str):
        pytest.skip("needs a GPU, with torch and pcaet built for it")
    results = []
    with torch.cuda.stream(torch.cuda.Stream()):
        for device in ("cpu", "cuda"):
            volume = torch.tensor(PHASES[0], device=device, requires_grad=True)
            wave = pt.multislice((1 + 0.1j) * pt.project(volume, (10, 20, 30), 2), **BEAM)
            results.append(torch.autograd.grad(wave.real.sum(), volume)[0].cpu().numpy())
    assert_close(*results)


def test_without_torch_the_import_says_what_to_install():
    code = "import sys; sys.modules['torch'] = None; import pcaet.torch"
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "ModuleNotFoundError: pcaet.torch needs PyTorch" in error
