"""Whole commands with their default settings: time, memory and score.

    python bench/jobs.py FOLDER [--only needle ranks]

FOLDER is searched for the series of docs/benchmarks.md, each with its ``NAME_atoms.xyz``. A run is
told only the elements. Its time is from start to exit, and is also given in floors, which are
measured before and after it. Python's bytecode is cached, as in an install.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pcaet
from common import floor_seconds, header, machine, python_on, row, run_measured, truth_of
from scores import score

# Each command, and the floors that it should stay within.
JOBS = {
    "run particle_50000": 0.6,
    "report particle_50000": 0.3,
    "run unfocused": 2,
    "calibrate laboratory": 0.5,
    "run laboratory": 5,
    "run needle_50000": 6,
    "run needle_7000": 10,
    "run needle_50000 --align": 10,
}


def arguments(job: str, data: Path, output: Path) -> list[object]:
    command, name, *flags = job.split()
    series = next(data.rglob(f"{name}.h5"))
    if command == "report":
        return ["-m", "pcaet", command, output / name, "--series", series]
    if command == "calibrate":
        return ["-m", "pcaet", command, series, "-o", output / "calibrated.h5"]
    truth = pcaet.load_atoms(truth_of(series, "atoms.xyz"))
    flags += ["--species", ",".join(sorted(set(truth.symbols))), "--device", "cpu", "-q"]
    return ["-m", "pcaet", command, series, *flags, "-o", output / name]


def outcome(job: str, data: Path, output: Path) -> tuple[str, str]:
    """A run's score, and the seconds of its stages."""
    command, name, *_ = job.split()
    if command != "run":
        return "", ""
    truth = pcaet.load_atoms(truth_of(next(data.rglob(f"{name}.h5")), "atoms.xyz"))
    found = pcaet.load_run(output / name)
    stages = json.loads((output / name / "run.json").read_text())["seconds"]
    return (
        score(found.atoms, truth, register=bool(found.alignment)),
        ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in stages.items()),
    )


def floor() -> float:
    """In a process of its own, as a child starts with its parent's peak of memory."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(floor_seconds).result()


def commands(jobs: list[str], data: Path, output: Path) -> None:
    header("command", "seconds", "floors", "target", "peak GB", "score", "stages")
    before = floor()
    for job in jobs:
        line, start = arguments(job, data, output), time.perf_counter()
        memory = run_measured(line)[1]
        seconds, after = time.perf_counter() - start, floor()
        times = f"{seconds:.1f}", f"{2 * seconds / (before + after):.2f}", JOBS[job]
        row(f"`{job}`", *times, f"{memory:.2f}", *outcome(job, data, output))
        before = after


def on_ranks(job: str, data: Path, output: Path) -> None:
    header(f"`{job}` on ranks of one thread", "seconds", "speed-up", "score", "stages")
    times = []
    for ranks in (1, 2):
        line, start = arguments(job, data, output), time.perf_counter()
        python_on(ranks, *line, "--threads", 1, *["--mpi"] * (ranks > 1))
        times.append(time.perf_counter() - start)
        row(ranks, f"{times[-1]:.1f}", f"{times[0] / times[-1]:.2f}", *outcome(job, data, output))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=[""], help="words that pick the rows")
    parser.add_argument("--ranks", default="needle_50000", help="the series that ranks share")
    options = parser.parse_args()
    print(f"{machine()}; a score is error pm / found % / false % / species %\n")
    with tempfile.TemporaryDirectory() as name:
        output = Path(name)
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = str(output / "bytecode")
        # This fills that cache, and the folder that the report is made of.
        run_measured(arguments(next(iter(JOBS)), options.folder, output))
        if jobs := [job for job in JOBS if any(word in job for word in options.only)]:
            commands(jobs, options.folder, output)
        if any(word in "ranks" for word in options.only):
            print()
            on_ranks(f"run {options.ranks}", options.folder, output)


if __name__ == "__main__":
    main()
