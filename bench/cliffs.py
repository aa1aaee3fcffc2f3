"""Whether any width is much slower than its neighbours, for each voxel.

    python bench/cliffs.py [--widths 96 520 8] [--tilts 5]

The kernels run on 64 rows of y at five angles, and the iteration on a cube with a few tilts and no
TV. Each width takes turns with its two neighbours, so that all three meet the same load.
"""

from __future__ import annotations

import argparse
import math
from collections.abc import Callable
from functools import partial
from timeit import timeit

import numpy as np

from common import header, machine, row
from pcaet.benchmark.cases import BINNING, iteration_seconds
from pcaet.runtime.cpu import CpuBackend
from pcaet.solver.descent import TV_ITERATIONS

ROWS = 64
ANGLES = (20.0, -65.0, 40.0, 85.0, -5.0)


def calls(width: int, tilts: int) -> dict[str, tuple[Callable[[], float], int]]:
    """Each call, which returns its seconds, and the voxels that it works on."""
    backend = CpuBackend()
    kernels = backend.kernels
    volume = backend.pack(np.random.default_rng(0).random((width, ROWS, width), np.float32))
    out = backend.zeros(volume.shape)
    slices = backend.zeros((-(-width // BINNING), ROWS, width))
    turn = 6, width, BINNING, math.inf
    thin = {
        "project": lambda: [kernels.project(volume, a, *turn, slices) for a in ANGLES],
        "project_adjoint": lambda: [
            kernels.project_adjoint(slices, a, *turn, 1e-3, True, out) for a in ANGLES
        ],
        "prox_tv": lambda: kernels.prox_tv(volume, 0.1, TV_ITERATIONS, True, out),
    }
    found = {
        name: (partial(timeit, call, number=1), ROWS * width**2) for name, call in thin.items()
    }
    if tilts:
        job = partial(iteration_seconds, width, 3 * width // 4, 1, tilts, regularizer="positivity")
        found["iteration"] = lambda: job(device="cpu")[0], width**3
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--widths", type=int, nargs=3, default=[96, 520, 8], help="from, to, step")
    parser.add_argument("--tilts", type=int, default=5, help="0 leaves the iteration out")
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args()
    first, last, step = options.widths
    ratios: dict[str, dict[int, float]] = {}
    three = [calls(width, options.tilts) for width in (first - step, first)]
    for width in range(first, last + 1, step):
        three = [*three[-2:], calls(width + step, options.tilts)]
        for name in three[1]:
            least = [math.inf] * 3
            for _ in range(options.rounds):
                for place, (call, voxels) in enumerate(each[name] for each in three):
                    least[place] = min(least[place], call() / voxels)
            ratios.setdefault(name, {})[width] = 2 * least[1] / (least[0] + least[2])
    print(machine())
    header("kernel", "the worst widths, against the mean of their neighbours")
    for name, each in ratios.items():
        worst = sorted(each, key=each.__getitem__, reverse=True)[:4]
        row(name, ", ".join(f"{width}: {each[width]:.2f}" for width in worst))


if __name__ == "__main__":
    main()
