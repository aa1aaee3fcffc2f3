"""What ``import pcaet`` adds to ``import numpy``, and which modules take that time.

python bench/import_time.py
"""

from __future__ import annotations

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from collections import Counter

from common import header, machine, row

BUDGET = 0.1  # s
BYTECODE = tempfile.TemporaryDirectory()
TIMED = """
import time
start = time.perf_counter()
import numpy
middle = time.perf_counter()
import pcaet
print(middle - start, time.perf_counter() - middle)
"""


def fresh_python(*arguments: str) -> subprocess.CompletedProcess[str]:
    # With bytecode, as an installed package has.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPYCACHEPREFIX": BYTECODE.name}
    command = [sys.executable, *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


def own_times() -> Counter[str]:
    """The seconds in each module that pcaet loads beyond numpy, without its own imports."""
    lines = fresh_python("-X", "importtime", "-c", TIMED).stderr.splitlines()
    cells = [line.removeprefix("import time:").split("|") for line in lines]
    after = [cell[-1] for cell in cells].index(" numpy") + 1
    return Counter({name.strip(): int(own) / 1e6 for own, _, name in cells[after:]})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=15, help="fresh processes to time")
    runs = parser.parse_args().runs

    fresh_python("-c", TIMED)  # writes the bytecode and fills the file cache
    times = [map(float, fresh_python("-c", TIMED).stdout.split()) for _ in range(runs)]
    numpy, added = map(statistics.median, zip(*times, strict=True))
    print(f"{machine()}; the median of {runs} runs")
    print(f"numpy takes {numpy:.3f} s, and pcaet adds {added:.3f} s of the {BUDGET} s allowed\n")
    header("module", "ms")
    for name, seconds in own_times().most_common(8):
        row(name, f"{seconds * 1e3:.1f}")
    if added > BUDGET:
        raise SystemExit("the import is over its budget")


if __name__ == "__main__":
    main()
