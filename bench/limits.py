"""How near the memory estimate is to the peak, and how soon ``pcaet reconstruct`` stops.

    python bench/limits.py SERIES [--size 480] [--stops 10]

The signals come at even steps through the second iteration, as Ctrl-C and SIGTERM in turn.
"""

from __future__ import annotations

import argparse
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from common import header, machine, row, run_measured


def memory(command: list[str], cube: list[str]) -> None:
    cases = [[], cube, [*cube, "--batch", "16"], [*cube, "--regularizer", "lasso"], ["--align"]]
    header("options", "estimate, GB", "peak, GB", "ratio")
    for options in cases:
        output, peak = run_measured([*command, *options, "--iterations", "2"], with_errors=True)
        estimate = float(re.findall(r"\(([\d.]+) GB\)", output)[0])
        row(" ".join(options), estimate, f"{peak:.3g}", f"{estimate / peak:.2f}")


def stopping(command: list[str], checkpoint: Path, stops: int) -> None:
    """Each run goes on from the end of the first iteration."""
    command, kept = [sys.executable, *command, "-q", "--resume"], checkpoint.with_name("first")
    first = subprocess.Popen([*command, "--checkpoint-every", "1"], stderr=subprocess.DEVNULL)

    def wait_until(happened: Callable[[], bool]) -> None:
        while not happened():
            if first.poll() is not None:
                raise SystemExit("the reconstruction ended before its second checkpoint")
            time.sleep(0.01)

    wait_until(checkpoint.exists)
    kept.hardlink_to(checkpoint)
    start = time.perf_counter()
    wait_until(lambda: not checkpoint.samefile(kept))
    iteration = time.perf_counter() - start
    first.kill()
    first.wait()
    header("signal", "seconds after the start", "seconds to exit", "status", "saved anew")
    for stop in range(stops):
        checkpoint.unlink()
        checkpoint.hardlink_to(kept)
        number, delay = (
            (signal.SIGINT, signal.SIGTERM)[stop % 2],
            4 + (iteration + 2) * stop / stops,
        )
        process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        time.sleep(delay)
        start = time.perf_counter()
        process.send_signal(number)
        status = process.wait()
        seconds = time.perf_counter() - start
        row(number.name, f"{delay:.1f}", f"{seconds:.2f}", status, not checkpoint.samefile(kept))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series")
    parser.add_argument("--size", type=int, default=480)
    parser.add_argument("--stops", type=int, default=10)
    parser.add_argument("--only", choices=["memory", "stopping"])
    options = parser.parse_args()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # in the background it is ignored
    print(machine(), end="\n\n")
    with tempfile.TemporaryDirectory() as folder:
        command = [
            "-m",
            "pcaet",
            "reconstruct",
            options.series,
            "--device",
            "cpu",
            "-o",
            f"{folder}/v.h5",
        ]
        # Every voxel is solved for, which takes the most memory and the largest checkpoint.
        cube = ["--shape", *[str(options.size)] * 3, "--support", "cylinder"]
        if options.only != "stopping":
            memory(command, cube)
            print()
        if options.only != "memory":
            stopping([*command, *cube], Path(folder, "v.h5.checkpoint"), options.stops)


if __name__ == "__main__":
    main()
