"""The score of ``pcaet run`` on series whose truth is known.

    python bench/accuracy.py SERIES "SERIES --align --validate" ... [-o FOLDER]

The truth of ``NAME.h5`` or ``NAME_DOSE.h5`` is ``NAME_atoms.xyz`` beside it. The run is told only
which elements there are, and the flags. After an alignment the atoms are registered on the truth.
"""

from __future__ import annotations

import argparse
import json
import shlex
import time
from pathlib import Path

import pcaet
from common import floor_seconds, header, machine, row, run_measured, truth_of
from scores import registered, score, standard_score


def job(arguments: str, output: Path, floor: float) -> None:
    path, *flags = shlex.split(arguments)
    series = Path(path)
    truth = pcaet.load_atoms(truth_of(series, "atoms.xyz"))
    folder, species = output / series.stem, ",".join(sorted(set(truth.symbols)))
    start = time.perf_counter()
    run_measured(["-m", "pcaet", "run", series, *flags, "--species", species, "-q", "-o", folder])
    seconds = time.perf_counter() - start
    traced, atoms = (pcaet.load_atoms(folder / name) for name in ("traced.xyz", "atoms.xyz"))
    if (folder / "alignment.h5").exists():
        traced, atoms = registered(traced, truth), registered(atoms, truth)
    estimate = ""
    if "--validate" in flags:
        halves = json.loads((folder / "validation.json").read_text())
        stages = json.loads((folder / "run.json").read_text())["seconds"]
        slower = seconds / (seconds - stages["validate"])
        estimate = f"{halves['position_error']:.2f} pm, in {slower:.1f} times the time"
    row(
        " ".join([series.stem, *flags]),
        score(traced, truth),
        score(atoms, truth),
        f"{standard_score(atoms, truth):.2f}",
        f"{atoms.info.get('chi_squared') or atoms.info['r_factor']:.3f}",
        f"{seconds:.0f} ({seconds / floor:.1f})",
        estimate,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="+", help="each a series, and flags of pcaet run")
    parser.add_argument("-o", "--output", type=Path, default=Path("build/accuracy"))
    options = parser.parse_args()
    floor = floor_seconds()
    print(f"{machine()}; floor {floor:.1f} s; error pm / found % / false % / species %\n")
    header("series", "traced", "refined", "error / σ", "χ² or R", "s (floors)", "--validate")
    for arguments in options.jobs:
        job(arguments, options.output, floor)


if __name__ == "__main__":
    main()
