"""``pcaet check``: what is installed, and every kernel on every back end against the reference."""

from __future__ import annotations

import contextlib
import importlib.metadata
import json
import math
import os
import platform
import re
import time
import warnings
from collections.abc import Iterator
from typing import Any

import click

from .._version import __version__
from ..runtime import checks, cpu, cuda, gpus
from ..runtime.backend import Backend
from ._comparisons import Comparison, comparisons, error_of

#: Of a result's largest value. Rounding gives a few parts in a million.
TOLERANCE = 2e-5
# For a whole job, whose searches may stop a step apart: 1 pm in the positions.
_JOB_TOLERANCE = 5e-3
# The paper's wave, on which the two forms of a slice are timed.
_WAVE_SHAPE = (525, 525)
_PACKAGES = re.compile(r"numpy|scipy|torch|mpi4py|cupy.*|cuda-.*|nvidia-.*")
_VARIABLES = ("PCAET_", "CUPY_", "CUDA_VISIBLE_DEVICES", "CUDA_PATH", "CUDA_HOME", "CUDA_MODULE_")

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


def _outcome(backend: Backend, name: str, compare: Comparison, tolerance: float) -> Record:
    """One comparison. Its time includes that of the result it is compared with."""
    start = time.perf_counter()
    try:
        error = error_of(backend, *compare(backend))
        failure = None if error <= tolerance else f"differs from the reference by {error:.1e}"
    except Exception as raised:  # a broken cupy can raise anything
        error = math.nan
        failure = f"{type(raised).__name__}: {raised}"
    return {
        "name": name,
        "error": error if math.isfinite(error) else None,
        "tolerance": tolerance,
        "seconds": round(time.perf_counter() - start, 4),
        "failure": failure,
    }


def _outcomes(backend: Backend, cases: list[tuple[str, Comparison]]) -> list[Record]:
    return [_outcome(backend, name, compare, TOLERANCE) for name, compare in cases]


@contextlib.contextmanager
def _variable(name: str, value: str) -> Iterator[None]:
    before = os.environ.get(name)
    os.environ[name] = value
    try:
        yield
    finally:
        if before is None:
            del os.environ[name]
        else:
            os.environ[name] = before


def _check_cpu() -> Record:
    default = cpu.CpuBackend()
    devices = []
    for name in cpu.module.instruction_sets():
        with _variable("PCAET_ISA", name):
            outcomes = _outcomes(cpu.CpuBackend(), comparisons())
        devices.append({"name": f"cpu {name}", "checks": outcomes})
    summary = f"{platform.machine()}, {default.instruction_set}, {default.threads} threads"
    return {"summary": summary, "devices": devices}


def _fusion(backend: Backend, index: int) -> Record:
    """Which form of a slice the paper's wave gets, and why."""
    try:
        backend.kernels.multislice(*_WAVE_SHAPE, 0.5, 0.02, math.inf, 0, None)
    except (MemoryError, RuntimeError) as error:
        return {"fused": False, "reason": f"their trial failed with {error!r}"}
    setting = os.environ.get("PCAET_CUFFT_CALLBACKS")
    if setting == "0":
        return {"fused": False, "reason": "PCAET_CUFFT_CALLBACKS is 0"}
    trials = gpus.runtime().module.fusion_trials()
    trial = next(t for t in trials if (t["device"], t["shape"]) == (index, (1, *_WAVE_SHAPE)))
    if setting == "1" and trial["right"]:
        return trial | {"fused": True, "reason": "they are right, and PCAET_CUFFT_CALLBACKS is 1"}
    return trial


def _check_gpu(index: int) -> Record:
    from . import _gpu_comparisons  # which imports the whole pipeline

    try:
        backend = cuda.CudaBackend(index)
    except gpus.Unavailable as error:
        return {"name": f"cuda:{index}", "unavailable": str(error), "checks": []}
    with gpus.runtime().cupy.cuda.Device(index), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        outcomes = _outcomes(backend, comparisons() + _gpu_comparisons.comparisons())
        # Any size may fall back on the kernels, whichever form these sizes got.
        with _variable("PCAET_CUFFT_CALLBACKS", "0"):
            unfused = [(f"{n}, unfused", c) for n, c in comparisons() if n.startswith("multislice")]
            outcomes += _outcomes(backend, unfused)
        outcomes.append(
            _outcome(backend, "a whole job", _gpu_comparisons.whole_job, _JOB_TOLERANCE)
        )
        fusion = _fusion(backend, index)
    return {
        "name": f"cuda:{index} ({backend.description})",
        "checks": outcomes,
        "fusion": fusion,
        "warnings": sorted({str(item.message) for item in caught}),
    }


def _check_cuda() -> Record:
    try:
        module, cupy = gpus.runtime()
    except gpus.Unavailable as error:
        return {"unavailable": str(error), "devices": []}
    return {
        "summary": f"{module.describe_libraries()}, cupy {cupy.__version__}",
        "devices": [_check_gpu(index) for index in range(module.device_count())],
        "fusion_trials": module.fusion_trials(),
    }


def _device_lines(device: Record) -> Iterator[str]:
    name = device["name"]
    outcomes = device["checks"]
    if "unavailable" in device:
        yield f"{name}: not available: {device['unavailable']}"
    elif failed := [outcome for outcome in outcomes if outcome["failure"]]:
        yield f"{name}: FAILED {len(failed)} of {len(outcomes)} checks"
        yield from (f"  {outcome['name']}: {outcome['failure']}" for outcome in failed)
    else:
        largest = max(outcome["error"] for outcome in outcomes)
        yield f"{name}: ok, {len(outcomes)} checks, largest error {largest:.1e}"
    if fusion := device.get("fusion"):
        line = (
            f"  cuFFT's callbacks are {'' if fusion['fused'] else 'not '}used: {fusion['reason']}"
        )
        if fusion.get("right"):
            fused, apart = (1e6 * fusion[f"{form}_seconds"] for form in ("callback", "kernel"))
            line += f" ({fused:.1f} µs for a slice of {_WAVE_SHAPE[0]}², and {apart:.1f} without)"
        yield line
    yield from (f"  warning: {message}" for message in device.get("warnings", ()))


def _lines(name: str, part: Record) -> Iterator[str]:
    yield f"{name}: {part.get('summary') or 'not available: ' + part['unavailable']}"
    for device in part["devices"]:
        yield from _device_lines(device)


@click.command()
@click.option(
    "--device",
    type=click.Choice(["all", "cpu", "cuda"]),
    default="all",
    show_default=True,
    help="What to check. 'cuda' is an error if there is no usable GPU.",
)
@click.option(
    "--json",
    "as_json",
    is_flag=True,
    help="Print every version, error and time as JSON: all that a bug report needs.",
)
def check(device: str, as_json: bool) -> None:
    """Test this installation.

    Prints versions and devices, and compares every kernel on every back end with the float64
    reference. A GPU also runs graphs, cupy, DLPack and a tiny whole job against the CPU. Exits
    with 1 if any differs.
    """
    report = _installation()
    if not as_json:
        libraries = ", ".join(f"{n} {importlib.metadata.version(n)}" for n in ("numpy", "scipy"))
        click.echo(f"pcaet {__version__}, Python {report['python']}, {libraries}")
    passed = True
    missing = None
    for name, examine in (("cpu", _check_cpu), ("cuda", _check_cuda)):
        if device not in ("all", name):
            continue
        part = report[name] = examine()
        missing = part.get("unavailable") if device == name else None
        for each in part["devices"]:
            passed &= not any(outcome["failure"] for outcome in each["checks"])
            passed &= device == "all" or "unavailable" not in each
        if not (as_json or missing):
            click.echo("\n".join(_lines(name, part)))
    if as_json:
        click.echo(json.dumps(report | {"passed": passed and not missing}, indent=1))
    if missing:
        raise checks.InputError(f"device 'cuda' is not available: {missing}")
    if not passed:
        raise SystemExit(1)
