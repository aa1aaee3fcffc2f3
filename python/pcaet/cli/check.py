"""``pcaet check``: what is installed, and every kernel on every back end against the reference."""

import importlib.metadata
import json
import os
import platform
import re
import subprocess
import sys
import warnings
from collections.abc import Iterator
from typing import Any
from unittest.mock import patch

import click

from .. import _cpu
from .._version import __version__
from ..benchmark.comparisons import comparisons, outcome
from ..runtime import checks, cpu, cuda, gpus
from ._options import option

_PACKAGES = re.compile(r"numpy|scipy|torch|mpi4py|cupy.*|cuda-.*|nvidia-.*")
_VARIABLES = ("PCAET_", "CUPY_", "CUDA_VISIBLE_DEVICES", "CUDA_PATH", "CUDA_HOME", "CUDA_MODULE_")
_CALLBACKS = "PCAET_CUFFT_CALLBACKS"
_COMMAND = (sys.executable, "-m", "pcaet", "check", "--device", "cuda", "--json")
# For each GPU, in seconds. Only a hang takes so long.
_PATIENCE = 120

#: A part of the report, as ``--json`` prints it.
Record = dict[str, Any]


def _installation() -> Record:
    packages = {
        d.name.lower().replace("_", "-"): d for d in importlib.metadata.distributions() if d.name
    }
    return {
        "pcaet": __version__,
        "python": platform.python_version(),
        "platform": platform.platform(),
        "packages": {n: packages[n].version for n in sorted(packages) if _PACKAGES.fullmatch(n)},
        "environment": {k: v for k, v in sorted(os.environ.items()) if k.startswith(_VARIABLES)},
    }


def _check_cpu() -> Record:
    devices = []
    for name in _cpu.instruction_sets():
        with patch.dict(os.environ, PCAET_ISA=name):
            outcomes = [outcome(cpu.CpuBackend(), *case) for case in comparisons().items()]
        devices.append({"name": f"cpu {name}", "checks": outcomes})
    default = cpu.CpuBackend()
    summary = f"{platform.machine()}, {default.instruction_set}, {default.threads} threads"
    return {"summary": summary, "devices": devices}


def _check_gpu(index: int, setting: str) -> Record:
    """In the form of a slice that `setting` of the callbacks' variable asks for."""
    from ..benchmark.gpu_comparisons import gpu_outcomes  # which imports the whole pipeline

    module, cupy = gpus.runtime()
    with patch.dict(os.environ, {_CALLBACKS: setting}):
        try:
            backend = cuda.CudaBackend(index)
        except gpus.Unavailable as error:
            return {"name": f"cuda:{index}", "unavailable": str(error), "checks": []}
        with cupy.cuda.Device(index), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            outcomes = gpu_outcomes(backend)
    fused = setting == "1"
    return {
        "name": f"cuda:{index} ({backend.description}), {'fused' if fused else 'plain'}",
        "checks": outcomes,
        "fusion_trials": [t for t in module.fusion_trials() if fused and t["device"] == index],
        "warnings": sorted({str(item.message) for item in caught}),
    }


def _check_fused(count: int) -> list[Record]:
    """In a process of its own: a fault in a callback spoils all later work of its process."""
    try:
        child = subprocess.run(
            _COMMAND,
            env=os.environ | {_CALLBACKS: "1"},
            capture_output=True,
            text=True,
            timeout=count * _PATIENCE,
        )
        return list(json.loads(child.stdout)["cuda"]["devices"])
    except subprocess.TimeoutExpired:
        failure = "it did not end"
    except ValueError:
        failure = f"it ended with status {child.returncode}: {child.stderr[-500:].strip()}"
    failure += f"; set {_CALLBACKS}=0"
    return [{"name": "cuda, fused", "checks": [{"name": "its process", "failure": failure}]}]


def _check_cuda() -> Record:
    """The plain form first, and then the fused one, unless the environment chooses one."""
    try:
        module, cupy = gpus.runtime()
    except gpus.Unavailable as error:
        return {"unavailable": str(error), "devices": []}
    setting = os.environ.get(_CALLBACKS)
    devices = [_check_gpu(index, setting or "0") for index in range(module.device_count())]
    return {
        "summary": f"{module.describe_libraries()}, cupy {cupy.__version__}",
        "devices": devices if setting else devices + _check_fused(len(devices)),
    }


def _lines(name: str, part: Record) -> Iterator[str]:
    yield f"{name}: {part.get('summary') or 'not available: ' + part['unavailable']}"
    for device in part["devices"]:
        name = device["name"]
        outcomes = device["checks"]
        if "unavailable" in device:
            yield f"{name}: not available: {device['unavailable']}"
        elif failed := [each for each in outcomes if each["failure"]]:
            yield f"{name}: FAILED {len(failed)} of {len(outcomes)} checks"
            yield from (f"  {each['name']}: {each['failure']}" for each in failed)
        else:
            largest = max(each["error"] for each in outcomes)
            yield f"{name}: ok, {len(outcomes)} checks, largest error {largest:.1e}"
        if trials := device.get("fusion_trials"):
            used = sum(trial["fused"] for trial in trials)
            reasons = "; ".join(sorted({trial["reason"] for trial in trials}))
            yield f"  cuFFT's callbacks are used for {used} of {len(trials)} sizes: {reasons}"
        yield from (f"  warning: {message}" for message in device.get("warnings", ()))


@click.command()
@option(
    "--device",
    ["all", "cpu", "cuda"],
    "What to check. 'cuda' is an error if there is no usable GPU.",
    default="all",
)
@option(
    "--json as_json",
    False,
    "Print every version, error and time as JSON: all that a bug report needs.",
)
def check(device: str, as_json: bool) -> None:
    """Test this installation.

    Prints versions and devices, and compares every kernel on every back end with the float64
    reference. A GPU also runs graphs, cupy, DLPack and a tiny whole job against the CPU, first
    without cuFFT's callbacks and then, in another process, with them. Exits with 1 if any differs.
    """
    report = _installation()
    if not as_json:
        libraries = ", ".join(f"{n} {report['packages'][n]}" for n in ("numpy", "scipy"))
        click.echo(f"pcaet {__version__}, Python {report['python']}, {libraries}")
    passed = True
    missing = None
    for name, examine in (("cpu", _check_cpu), ("cuda", _check_cuda)):
        if device not in ("all", name):
            continue
        part = report[name] = examine()
        missing = part.get("unavailable") if device == name else None
        for each in part["devices"]:
            passed &= not any(result["failure"] for result in each["checks"])
            passed &= device == "all" or "unavailable" not in each
        if not (as_json or missing):
            click.echo("\n".join(_lines(name, part)))
    if as_json:
        click.echo(json.dumps(report | {"passed": passed and not missing}, indent=1))
    if missing:
        raise checks.InputError(f"device 'cuda' is not available: {missing}")
    if not passed:
        raise SystemExit(1)
