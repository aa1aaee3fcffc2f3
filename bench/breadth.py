"""Every public function and command beside its fastest peers, on shapes drawn from a seed.

    pip install abtem astra-toolbox ducc0 opencv-python-headless scikit-image torch
    python bench/breadth.py [--seed 0] [--only "ops.rotate thin"] [--shape Z Y X] [--list]

A peer of equal accuracy should take twice pcaet's time, and a less accurate one no less than
pcaet's. The gap is the factor by which pcaet misses that, so all is well up to 1. A call that has
no peer stands beside its bare passes over memory, which set no target. Peers that are not installed
are left out. Times are the least of several, with all the checks of a public call.
"""

from __future__ import annotations

import argparse
import math
import re
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import pcaet
import pcaet.cli
import pcaet.operators
import pcaet.torch
from common import header, machine, row
from races import TARGETS, Job, Race, atoms, stages, volumes, waves

ENTRIES = [*volumes.ENTRIES, *waves.ENTRIES, *atoms.ENTRIES, *stages.ENTRIES]
COLUMNS = (
    *("gap", "call", "input", "shape", "pcaet, ms"),
    *("peer", "accuracy", "peer, ms", "pcaet's speed", "difference"),
)


class Result(NamedTuple):
    """One call beside one peer. The speed is the peer's time over pcaet's."""

    gap: float
    speed: float
    cells: tuple[object, ...]


def measure(job: Job, budget: float) -> tuple[Any, float]:
    """A job's result, and its least time. One that takes ten budgets is not run again."""
    time.sleep(0.01)  # lets the threads of the last library go to sleep
    start = time.perf_counter()
    result = job()
    least = time.perf_counter() - start
    end = time.perf_counter() + budget if least < 10 * budget else 0
    while (start := time.perf_counter()) < end:
        job()
        least = min(least, time.perf_counter() - start)
    return result, least


def difference(ours: Any, theirs: Any) -> str:
    """The rms difference of two results, as a fraction of ours."""
    if theirs is None:
        return ""
    ours, theirs = (np.asarray(each).ravel() for each in (ours, theirs))
    return f"{np.linalg.norm(ours - theirs) / np.linalg.norm(ours):.0e}"


def run(race: Race, label: tuple[str, ...], budget: float, rounds: int) -> Iterator[Result]:
    """The jobs take turns, so that all meet the same load."""
    jobs = [race.ours, *(peer.job for peer in race.peers)]
    (ours, *others), times = zip(*(measure(job, budget) for job in jobs), strict=True)
    for _ in range(rounds - 1):
        times = np.minimum(times, [measure(job, budget)[1] for job in jobs])
    seconds = times[0]
    for peer, theirs, time_taken in zip(race.peers, others, times[1:], strict=True):
        speed = time_taken / seconds
        gap = TARGETS[peer.accuracy] / speed
        beside = peer.name, peer.accuracy, f"{1e3 * time_taken:.3f}", f"{speed:.3g}"
        cells = f"{gap:.2f}" if gap else "", *label, f"{1e3 * seconds:.3f}", *beside
        yield Result(gap, speed, (*cells, difference(ours, theirs)))


def untimed() -> list[str]:
    """The public functions and commands that no entry names."""
    modules = {"pcaet": pcaet, "ops": pcaet.ops, "torch": pcaet.torch, "operators": pcaet.operators}
    public = [
        f"{prefix}.{name}"
        for prefix, module in modules.items()
        for name in module.__all__
        if name.islower() and callable(getattr(module, name))
    ]
    public += [f"command.{name}" for name in pcaet.cli.pcaet.list_commands(None)]
    return sorted(set(public) - {call.split()[0] for entry in ENTRIES for call in entry.calls})


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--only", default="", help='a regular expression, sought in "CALL INPUT"')
    parser.add_argument("--shape", type=int, nargs="+", help="in place of those that are drawn")
    parser.add_argument("--seconds", type=float, default=0.02, help="spent on repeating each job")
    parser.add_argument("--rounds", type=int, default=1, help="more help on a busy machine")
    parser.add_argument("--every-peer", action="store_true", help="not only the hardest to beat")
    parser.add_argument("--list", action="store_true", help="print what would be timed")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    results: list[Result] = []
    for entry in ENTRIES:
        shapes = entry.draw(np.random.default_rng(options.seed))
        if options.shape:
            fits = len(options.shape) == len(shapes["small"])
            shapes = {"given": tuple(options.shape)} if fits else {}
        for kind, shape in shapes.items():
            for call in (c for c in entry.calls if re.search(options.only, f"{c} {kind}")):
                label = call, kind, " × ".join(map(str, shape))
                print(*label, sep=", ", file=sys.stdout if options.list else sys.stderr)
                if not options.list:
                    race = entry.prepare(call, shape, np.random.default_rng(options.seed))
                    found = list(run(race, label, options.seconds, options.rounds))
                    results += found if options.every_peer else [max(found)]
    if results:
        print(f"{machine()}; seed {options.seed}\n")
        header(*COLUMNS)
        for result in sorted(results, key=lambda each: (-each.gap, each.speed)):
            row(*result.cells)
        gaps = [result.gap for result in results if result.gap]
        missed = sum(gap > 1 for gap in gaps)
        print(f"\n{missed} of {len(gaps)} miss their target; the worst gap is", end=" ")
        print(f"{max(gaps, default=math.nan):.2f}")
    if missing := untimed():
        raise SystemExit(f"no entry times {', '.join(missing)}")


if __name__ == "__main__":
    main()
