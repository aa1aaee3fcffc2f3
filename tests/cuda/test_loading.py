"""Choosing a device, and saying what is missing."""

import subprocess
import sys
import warnings
from types import SimpleNamespace

import pytest

from pcaet import ops
from pcaet.runtime import devices, gpus
from pcaet.runtime.checks import InputError


def raising(error):
    def call(*_):
        raise error

    return call


def module(count=lambda: 1, describe=lambda _: "a GPU"):
    return type("Module", (), {"device_count": count, "describe_device": describe})


def cupy(get_device=lambda: 0):
    return SimpleNamespace(cuda=SimpleNamespace(runtime=SimpleNamespace(getDevice=get_device)))


@pytest.fixture
def install(monkeypatch, tmp_path):
    """Sets what the back end's imports give, or raise. The rest are not installed."""
    monkeypatch.setattr(gpus, "_DEVICE_FILES", tmp_path)
    monkeypatch.setattr(gpus, "_search", gpus._search.__wrapped__)
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)

    def set_modules(modules):
        def import_module(name):
            found = modules.get(name, ModuleNotFoundError(name, name=name))
            if isinstance(found, Exception):
                raise found
            return found

        monkeypatch.setattr(gpus, "importlib", SimpleNamespace(import_module=import_module))

    return set_modules


@pytest.mark.parametrize(
    ("compiled", "arrays", "message"),
    [
        (None, cupy(), "built without CUDA.*PCAET_CUDA=ON"),
        (ImportError("libcufft.so.12: no such file"), cupy(), "does not load .libcufft.so.12"),
        (module(raising(RuntimeError("no NVIDIA driver"))), cupy(), "no NVIDIA driver"),
        (module(lambda: 0), cupy(), "there is no CUDA device"),
        (module(), None, "cupy is not installed"),
        (module(), AttributeError("two\nlines"), "cupy does not work .two lines"),
        (module(), cupy(raising(RuntimeError("old driver"))), "cupy does not work .old driver"),
        (module(describe=raising(RuntimeError("no kernel image"))), cupy(), "no kernel image"),
    ],
)
@pytest.mark.filterwarnings("ignore:a GPU is present")
def test_cuda_names_what_is_missing_and_auto_takes_the_cpu(install, compiled, arrays, message):
    modules = {"pcaet._cuda": compiled, "cupy": arrays}
    install({name: found for name, found in modules.items() if found is not None})
    assert devices.for_device("auto", None).name == "cpu"
    with pytest.raises(InputError, match=f"^device 'cuda' is not available: .*{message}"):
        devices.for_device("cuda", None)


def test_auto_says_why_it_takes_the_cpu_only_where_there_is_a_gpu(install, monkeypatch, tmp_path):
    def said():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            assert devices.for_device("auto", None).name == "cpu"
        return "".join(str(item.message) for item in caught)

    install({"pcaet._cuda": module()})
    assert said().startswith("a GPU is present, but the CPU is used: cupy is not installed")
    install({"pcaet._cuda": module(lambda: 0)})
    assert not said()
    install({})
    assert not said()
    (tmp_path / "nvidia0").touch()
    assert "built without CUDA" in said()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    assert not said()


def test_a_driver_without_a_device_is_no_error(standin):
    standin.state.devices = 0
    assert gpus.runtime().module.device_count() == 0


def test_the_builds_reason_for_skipping_cuda_is_passed_on(install, monkeypatch, tmp_path):
    install({})
    monkeypatch.setattr(gpus, "compiled", str(tmp_path / "_cpu.so"))
    (tmp_path / "_cuda_skipped.txt").write_text("the toolkit had no cuFFT\n")
    with pytest.raises(InputError, match=r"volume is a CUDA array, but .* had no cuFFT; reinstall"):
        ops.rotate(SimpleNamespace(__cuda_array_interface__={}), 3)


def test_cufft_is_looked_for_where_the_build_did_not_leave_it(install):
    modules, found = {"pcaet._cuda": ImportError("libcufft.so.12"), "cupy": cupy()}, module()
    modules["cuda.pathfinder"] = SimpleNamespace(
        load_nvidia_dynamic_lib=lambda _: modules.update({"pcaet._cuda": found})
    )
    install(modules)
    assert gpus.runtime().module is found


def test_auto_takes_a_gpu_and_cpu_does_not(gpu):
    names = [devices.for_device(device, None).name for device in ("auto", "cuda", "cpu")]
    assert names == ["cuda", "cuda", "cpu"]


def test_host_arrays_load_nothing_of_cuda():
    script = (
        "import sys, numpy, pcaet.ops\n"
        "pcaet.ops.rotate(numpy.ones((2, 2, 2)), 3)\n"
        "print(sorted({'cupy', 'pcaet._cuda'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
