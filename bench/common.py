"""What the benchmark scripts share."""

from __future__ import annotations

import json
import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from pcaet.benchmark.cases import iteration_floor
from pcaet.benchmark.timing import measure_floor
from pcaet.runtime.cpu import CpuBackend


def machine() -> str:
    """The processor, and the kernels and threads that pcaet takes on it."""
    backend, name = CpuBackend(), platform.processor()
    if Path("/proc/cpuinfo").exists():
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next((line.split(":")[1].strip() for line in lines if "model name" in line), name)
    return f"{name}, {backend.instruction_set}, {backend.threads} threads"


def floor_seconds() -> float:
    """The floor of one iteration at the paper's size, in which whole jobs are timed."""
    return measure_floor(480, CpuBackend().threads).seconds(*iteration_floor(480))


def run_measured(arguments: list[Any], *, with_errors: bool = False) -> tuple[str, float]:
    """Run Python with `arguments`; return its output and its peak resident memory in GB."""
    arguments, errors = list(map(str, arguments)), subprocess.STDOUT if with_errors else None
    child = subprocess.Popen(
        [sys.executable, *arguments], stdout=subprocess.PIPE, stderr=errors, text=True
    )
    assert child.stdout is not None
    output = child.stdout.read()
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise SystemExit(f"{' '.join(arguments)} failed")
    return output, usage.ru_maxrss * 1024 / 1e9


def python_on(ranks: int, *arguments: object) -> str:
    """Run Python on MPI ranks, or without MPI for one; return its output."""
    mpiexec = shutil.which("mpiexec", path=str(Path(sys.executable).parent)) or "mpiexec"
    start = [mpiexec, "-n", ranks] if ranks > 1 else []
    command = [*start, sys.executable, *arguments]
    return subprocess.run(
        list(map(str, command)), stdout=subprocess.PIPE, text=True, check=True
    ).stdout


def pcaet_json(*arguments: object) -> tuple[Any, float]:
    """What a pcaet command prints with ``--json``, and its peak memory in GB."""
    output, memory = run_measured(["-m", "pcaet", *map(str, arguments), "--json"])
    return json.loads(output), memory


def truth_of(series: Path, ending: str) -> Path:
    """The file ``NAME_ending`` beside ``NAME.h5`` or ``NAME_DOSE.h5``."""
    name = re.sub(r"_\d+$", "", series.stem)
    return series.with_name(f"{name}_{ending}")


def row(*cells: object) -> None:
    """Print a row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: str) -> None:
    row(*cells)
    row(*["---"] * len(cells))
