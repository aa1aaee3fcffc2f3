"""Time and memory of a reconstruction on MPI ranks of one thread.

    python bench/ranks.py SERIES [--size 480] [--ranks 1 2 4] [--iterations 3]

The time is that of the last iterations, or of the whole call if there is one. The peak includes
writing the result.
"""

from __future__ import annotations

import argparse
import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import pcaet
from common import header, machine, python_on, row
from pcaet.benchmark.cases import BINNING
from pcaet.runtime import mpi


def one_rank(options: argparse.Namespace) -> None:
    """What each rank runs. One rank alone runs without MPI."""
    comm = mpi.world() if options.ranks[0] > 1 else None
    series, marks = pcaet.load_series(options.series, lazy=True), [time.perf_counter()]
    settings = {"shape": (options.size,) * 3, "binning": BINNING, "threads": 1, "device": "cpu"}
    result = pcaet.reconstruct(
        series,
        iterations=options.iterations,
        comm=comm,
        callback=lambda _: marks.append(time.perf_counter()),
        checkpoint=options.folder / "checkpoint",
        checkpoint_every=1 if options.checkpoint else 10**6,
        **settings,
    )
    pcaet.save_result(options.folder / "potential.h5", result, comm=comm)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    peaks = comm.allgather(peak) if comm else [peak]
    if not comm or comm.rank == 0:
        print(
            json.dumps(
                [
                    float(np.median(np.diff(marks)[1:] if len(marks) > 2 else np.diff(marks))),
                    max(peaks),
                ]
            )
        )


def launch(ranks: int, *arguments: object) -> str:
    return python_on(ranks, __file__, *arguments, "--inside", "--ranks", ranks)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series")
    parser.add_argument("--size", type=int, default=480)
    parser.add_argument("--ranks", type=int, nargs="+")
    parser.add_argument("--iterations", type=int, default=3)
    parser.add_argument("--checkpoint", action="store_true", help="write one after each iteration")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("--folder", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inside:
        one_rank(options)
    else:
        print(machine(), end="\n\n")
        header("ranks", "seconds for an iteration", "peak GB of a rank")
        for ranks in options.ranks or [1, 2, 4]:
            with tempfile.TemporaryDirectory() as folder:
                seconds, peak = json.loads(launch(ranks, *sys.argv[1:], "--folder", folder))
            row(ranks, f"{seconds:.1f}", f"{peak:.2f}")


if __name__ == "__main__":
    main()
