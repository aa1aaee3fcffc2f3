"""The solver's iterations against the floor, stage by stage.

    python bench/iteration.py [SERIES] [--size 256 360 480]

An iteration is the time between two calls of `reconstruct`'s callback, with binning 10, on the
middle of the images if they are wider than ¾ of the volume. Without a series they are noise. Each
size runs in a process of its own, between two measurements of its floor.
"""

from __future__ import annotations

import argparse
import collections
import dataclasses
import json
import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import pcaet
from common import header, machine, row, run_measured
from pcaet.benchmark.cases import BINNING, iteration_floor
from pcaet.benchmark.timing import measure_floor
from pcaet.models.hrtem import Hrtem
from pcaet.models.voxels import VoxelModel
from pcaet.runtime.cpu import thread_count
from pcaet.simulation.images import DEFOCUS, MICROSCOPE, TILTS, even_tilts
from pcaet.solver.descent import Descent

STAGES = {
    "project": (VoxelModel, "slices"),
    "multislice and lens": (Hrtem, "gradient"),
    "transpose": (VoxelModel, "add_back"),
    "TV": (Descent, "_prox"),
}


def series_for(path: str | None, size: int) -> pcaet.TiltSeries:
    width = 3 * size // 8 * 2
    if path is None:
        counts = np.random.default_rng(0).poisson(70, (TILTS, len(DEFOCUS), width, width))
        return pcaet.TiltSeries(counts.astype(np.uint16), even_tilts(), DEFOCUS, 0.5, MICROSCOPE)
    series = pcaet.load_series(path, lazy=True)
    y, x = (max(side - width, 0) // 2 for side in series.images.shape[2:])
    if not (y or x):
        return series
    middle = np.asarray(series.images)[..., y : y + width, x : x + width]
    return dataclasses.replace(series, images=middle.copy(), dose_per_image=None)


def time_iterations(path: str | None, size: int, support: str | None, count: int) -> dict[str, Any]:
    """The median of `count` iterations after the first, and the mean share of each stage."""
    spent: dict[str, float] = collections.Counter()
    marks = []

    def clocked(stage: str, method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            start = time.perf_counter()
            result = method(*arguments, **options)
            spent[stage] += (time.perf_counter() - start) * bool(marks)
            return result

        return call

    for stage, (owner, name) in STAGES.items():
        setattr(owner, name, clocked(stage, getattr(owner, name)))
    result = pcaet.reconstruct(
        series_for(path, size),
        shape=(size,) * 3,
        binning=BINNING,
        support=support,
        iterations=count + 1,
        device="cpu",
        callback=lambda _: marks.append(time.perf_counter()),
    )
    return {
        "seconds": statistics.median(np.diff(marks)),
        "shares": {stage: spent[stage] / (marks[-1] - marks[0]) for stage in STAGES},
        "window": result.settings.get("window"),
    }


def against_floor(size: int, arguments: list[Any]) -> tuple[str, float, float, float]:
    """Run Python; return its output, its seconds, its peak GB, and the mean floor around it."""

    def floor() -> float:
        return measure_floor(size, thread_count(None)).seconds(*iteration_floor(size))

    before = floor()
    start = time.perf_counter()
    output, memory = run_measured(arguments)
    seconds = time.perf_counter() - start
    return output, seconds, memory, (before + floor()) / 2


def report(
    name: str, seconds: float, floor: float, memory: float, shares: dict[str, float]
) -> None:
    parts = shares | {"the rest": 1 - sum(shares.values())}
    stages = ", ".join(f"{stage} {share:.0%}" for stage, share in parts.items())
    row(name, f"{seconds:.2f}", f"{floor:.2f}", f"{seconds / floor:.2f}", f"{memory:.2f}", stages)


def iteration(path: str | None, size: int, support: str | None, count: int) -> None:
    child = json.dumps([path, size, support, count])
    output, _, memory, floor = against_floor(size, [__file__, "--child", child])
    found = json.loads(output)
    window = found["window"] and " × ".join(map(str, found["window"]))
    name = f"an iteration at {size}³, " + (f"in a window of {window}" if window else "whole")
    report(name, found["seconds"], floor, memory, found["shares"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series", nargs="?", help="of 60 tilts and 3 defoci, as the floor assumes")
    parser.add_argument("--size", type=int, nargs="+", default=[256, 360, 480])
    parser.add_argument("--iterations", type=int, default=2, help="that are timed")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return print(json.dumps(time_iterations(*json.loads(options.child))))
    print(machine())
    header("job", "seconds", "floor", "floors", "peak GB", "shares")
    for size in options.size:
        iteration(options.series, size, "cylinder", options.iterations)
    if options.series:
        iteration(options.series, max(options.size), None, options.iterations)


if __name__ == "__main__":
    main()
