"""How an iteration's time and memory grow with size and tilts, and how it shares the cores.

python bench/scaling.py [--plot scaling.png] [--only sizes threads prime tilts jobs]
"""

from __future__ import annotations

import argparse
import json
import math
import resource
import subprocess
import sys
from typing import Any

from common import header, machine, pcaet_json, row
from pcaet.benchmark.cases import iteration_seconds


def iteration(size: int, *more: object) -> dict[str, Any]:
    repeats = 5 if size < 200 else 1
    found, memory = pcaet_json(
        *("bench", "--device", "cpu", "--kernel", "iteration", "--size", size),
        *("--repeats", repeats, *more),
    )
    return found["results"][0] | {"memory": memory}


def plot(path: str, results: list[dict[str, Any]]) -> None:
    from matplotlib.figure import Figure

    sizes = [result["size"] for result in results]
    each = [1e9 * result["median"] / result["size"] ** 3 for result in results]
    floors = [time / result["ratio_to_floor"] for time, result in zip(each, results, strict=True)]
    figure = Figure((6, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.plot(sizes, each, "o-", label="one iteration")
    axes.plot(sizes, floors, "s-", color="0.5", label="floor")
    growth = [each[0] * math.log(size) / math.log(sizes[0]) for size in sizes]
    axes.plot(sizes, growth, ":", color="C0", label="growth as the logarithm")
    axes.set(xlabel="voxels along a side", ylabel="ns for each voxel", xticks=sizes, ylim=(0, None))
    axes.legend(frameon=False, loc="lower right")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=120)


def child(size: int, tilts: int, count: int) -> None:
    """Get ready, wait for a line of input, and print the seconds and peak GB of some iterations."""
    print(flush=True)
    input()
    seconds = iteration_seconds(size, 3 * size // 4, count, tilts, device="cpu")
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(json.dumps([sum(seconds) / count, memory]))


def at_once(jobs: int, size: int, tilts: int, count: int) -> list[float]:
    """What `child` prints for the slowest of some jobs, each of which takes all the cores."""
    command = [sys.executable, __file__, "--child", *map(str, (size, tilts, count))]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    children = [subprocess.Popen(command, **pipes) for _ in range(jobs)]
    for each in children:
        each.stdout.readline()
    for each in children:
        each.stdin.write(b"\n")
    return max(json.loads(each.communicate()[0]) for each in children)


def sizes(options: argparse.Namespace) -> None:
    header("size", "seconds", "× floor", "ns per voxel", "peak GB", "bytes per voxel")
    results = []
    for size in options.sizes:
        results.append(found := iteration(size))
        seconds, memory = found["median"], found["memory"]
        row(
            f"{size}³",
            f"{seconds:.2f}",
            f"{found['ratio_to_floor']:.2f}",
            f"{1e9 * seconds / size**3:.0f}",
            f"{memory:.2f}",
            f"{1e9 * memory / size**3:.0f}",
        )
    if options.plot:
        plot(options.plot, results)


def threads(options: argparse.Namespace) -> None:
    size = options.awkward[0]
    one, two = (iteration(size, "--threads", count)["median"] for count in (1, 2))
    print(f"at {size}³, one thread {one:.2f} s and two {two:.2f} s: {one / two:.2f} times")


def prime(options: argparse.Namespace) -> None:
    smooth, awkward = (iteration(n, "--image-size", n)["median"] for n in options.awkward)
    print(f"images and volume of {options.awkward[0]}: {smooth:.2f} s; ", end="")
    print(f"of {options.awkward[1]}: {awkward:.2f} s, {awkward / smooth:.2f} times")


def tilts(_: argparse.Namespace) -> None:
    (few, small), (many, large) = at_once(1, 192, 60, 3), at_once(1, 192, 600, 1)
    images = 540 * 3 * 144**2 * 4 / 1e9
    print(f"at 192³, 600 tilts take {many / few:.1f} times as long as 60, and ", end="")
    print(f"{large - small:.3f} GB more, of which their images are {images:.3f}")


def jobs(_: argparse.Namespace) -> None:
    before, both, after = (at_once(count, 256, 60, 2)[0] for count in (1, 2, 1))
    print(f"at 256³, two jobs at once take {2 * both / (before + after):.2f} times as long as one")


def main() -> None:
    parts = {part.__name__: part for part in (sizes, threads, prime, tilts, jobs)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[128, 256, 360, 480, 720])
    parser.add_argument("--awkward", type=int, nargs=2, default=[480, 487], metavar="SIZE")
    parser.add_argument("--plot")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--child", type=int, nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return child(*options.child)
    print(machine())
    for name in options.only:
        parts[name](options)


if __name__ == "__main__":
    main()
