import os
import re
from pathlib import Path

import pytest
from hypothesis import HealthCheck, Phase, settings
from threadpoolctl import threadpool_limits

from devices import CUDA_DEVICES, DEVICES, GPUS, STAND_INS
from pcaet.cli import main

TESTS = Path(__file__).parent
#: The folders and files of ``--quick``: the kernels, the commands and the released files.
QUICK = [TESTS / name for name in ("ops", "cli/test_commands.py", "test_released.py")]

# pylops does not import beside a cupy that has no cuBLAS, and the `cuda` extra brings none.
os.environ.setdefault("CUPY_PYLOPS", "0")

settings.register_profile(
    "pcaet",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    # The device fixture holds no state that one example could leave for the next.
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
# For scripts/sanitize, under which the kernels are many times slower.
settings.register_profile("sanitized", settings.get_profile("pcaet"), max_examples=10)
# For ``--on`` a real GPU, whose time is short, a failure is not shrunk. cuFFT links the callbacks
# anew for each size of wave, and so for each example.
settings.register_profile(
    "cuda-plain", settings.get_profile("pcaet"), phases=[Phase.explicit, Phase.generate]
)
settings.register_profile("cuda-fused", settings.get_profile("cuda-plain"), max_examples=5)
settings.load_profile("sanitized" if os.environ.get("PCAET_SANITIZE") else "pcaet")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="run a sample of the tests, on the CPU")
    parser.addoption(
        "--on",
        metavar="DEVICE",
        help="run only the tests of one device: cpu, cuda-plain, cuda-fused, avx2, standin-forward",
    )


def chosen_device(config):
    """That of ``--on``, where "cpu" is the best instruction set; or None."""
    devices = {"cpu": DEVICES[0]} | {device.label: device for device in DEVICES}
    label = config.getoption("on")
    if label and label not in devices:
        raise pytest.UsageError(f"--on {label}: there are {', '.join(devices)}; see `pcaet check`")
    return devices.get(label)


def device_of(item):
    """The device that a test runs on, if it has one."""
    values = item.callspec.params.values() if hasattr(item, "callspec") else ()
    return next((device for device in DEVICES if any(value is device for value in values)), None)


def pytest_ignore_collect(collection_path, config):
    """Files with no wanted test are not even imported."""
    if not collection_path.match("test_*.py"):
        return None
    if config.getoption("quick") and not any(map(collection_path.is_relative_to, QUICK)):
        return True
    if config.getoption("on"):
        source = collection_path.read_text(encoding="utf-8")
        return not re.search(r"def \w+\([^)]*\b(device|gpu)\b", source) or None
    return None


def pytest_collection_modifyitems(config, items):
    # A fault in a callback ruins its process, so a real GPU's fused form has a run of its own.
    wanted = [None, *(device for device in DEVICES if device not in GPUS[1:])]
    if device := chosen_device(config):
        wanted = [device]
    elif config.getoption("quick"):
        wanted = wanted[:2]
    config.hook.pytest_deselected(items=[item for item in items if device_of(item) not in wanted])
    items[:] = [item for item in items if device_of(item) in wanted]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """A worker of `pytest -n` whose GPU has failed ends, and xdist goes on with a new one."""
    result = yield
    if hasattr(item.config, "workerinput") and GPUS and GPUS[0].fault():
        os._exit(1)
    return result


def activated(request, monkeypatch):
    """A fixture's device, made ready for the test."""
    device = request.param
    if device in GPUS and (fault := device.fault()):
        pytest.skip(f"an earlier test left the GPU unusable ({fault}); `pytest -n 1` would go on")
    device.activate(monkeypatch)
    return device


def pytest_configure(config):
    if chosen_device(config) in GPUS:
        settings.load_profile(config.getoption("on"))
    # Give each process of `pytest -n` its own cores, on which no other's threads spin.
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        worker, workers = int(config.workerinput["workerid"][2:]), config.workerinput["workercount"]
        cores = sorted(os.sched_getaffinity(0))
        share = cores[worker % len(cores) :: workers]
        os.sched_setaffinity(0, share)
        threadpool_limits(len(share))  # BLAS has counted the cores already


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a command line in an empty folder, checks its status and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more, status=0):
        with pytest.raises(SystemExit) as stop:
            main([*line.split(), *map(str, more)])
        captured = capsys.readouterr()
        assert stop.value.code == status, captured.err
        return captured

    return run


@pytest.fixture(params=DEVICES, ids=lambda device: device.label)
def device(request, monkeypatch):
    """Each back end and instruction set that this machine can run, in turn."""
    return activated(request, monkeypatch)


@pytest.fixture(params=CUDA_DEVICES, ids=lambda device: device.label)
def gpu(request, monkeypatch):
    """The stand-in in both thread orders, and any GPU in both forms of a slice."""
    return activated(request, monkeypatch)


@pytest.fixture(params=STAND_INS[:1], ids=lambda device: device.label)
def standin(request, monkeypatch):
    """The stand-in alone, for tests that use its `state`."""
    return activated(request, monkeypatch)
