"""The score and the time of ``pcaet run --align``, and how near its alignment is to the true one.

    python bench/alignment.py SERIES... [-o FOLDER]

The truth of ``NAME.h5`` or ``NAME_DOSE.h5`` is ``NAME_atoms.xyz`` beside it, with
``NAME_errors.h5`` as ``pcaet simulate`` writes it. Without that file the series is perfect.
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import h5py
import numpy as np

import pcaet
from common import floor_seconds, header, machine, row, run_measured, truth_of
from pcaet.physics import geometry
from scores import registered, score, standard_score


def true_views(path: Path) -> dict[str, np.ndarray]:
    series, errors = pcaet.load_series(path, lazy=True), truth_of(path, "errors.h5")
    true = {"shifts": 0, "defocus": series.defocus, "tilt_angles": series.tilt_angles}
    if not errors.exists():
        return true | {"tilt_axis": 0}
    with h5py.File(errors) as file:
        return {name: file[name][:] for name in true} | {
            "tilt_axis": file.attrs.get("tilt_axis", 0)
        }


def errors(found: pcaet.Alignment, true: dict[str, np.ndarray]) -> str:
    """The rms errors, once the translation and the turn that fit them best are taken out."""
    rotations, shifts = geometry.rotations(found.angles), found.shifts - true["shifts"]
    move = np.linalg.lstsq(rotations[:, :2].reshape(-1, 3), shifts.mean(axis=1).ravel())[0]
    rigid = (rotations @ move)[:, None]
    shift = np.sqrt(np.mean((shifts - rigid[..., :2]) ** 2))
    defocus = np.sqrt(np.mean((found.defocus - true["defocus"] - rigid[..., 2]) ** 2))
    tilt = np.std(found.angles[:, geometry.TILT] - true["tilt_angles"])
    return (
        f"{shift:.3f} / {defocus:.1f} / {tilt:.3f} / {abs(found.tilt_axis - true['tilt_axis']):.3f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series", type=Path, nargs="+")
    parser.add_argument("-o", "--output", type=Path, default=Path("build/alignment"))
    options = parser.parse_args()
    floor = floor_seconds()
    print(f"{machine()}; floor {floor:.1f} s; errors of shift Å / defocus Å / tilt ° / axis °\n")
    header(
        "series",
        "from voxels",
        "from atoms",
        "registered score",
        "pm unregistered",
        "error / σ",
        "worst defocus",
        "flagged",
        "seconds",
        "floors",
    )
    for series in options.series:
        truth, true = pcaet.load_atoms(truth_of(series, "atoms.xyz")), true_views(series)
        folder, species = options.output / series.stem, ",".join(sorted(set(truth.symbols)))
        start = time.perf_counter()
        run_measured(
            ["-m", "pcaet", "run", series, "--align", "--species", species, "-q", "-o", folder]
        )
        seconds, atoms = time.perf_counter() - start, pcaet.load_atoms(folder / "atoms.xyz")
        found = pcaet.load_alignment(folder / "alignment.h5")
        row(
            series.stem,
            errors(pcaet.load_result(folder / "potential.h5").alignment, true),
            errors(found, true),
            score(atoms, truth, register=True),
            f"{pcaet.compare(atoms, truth).position_error:.2f}",
            f"{standard_score(registered(atoms, truth), truth):.2f}",
            f"{np.abs(found.defocus - true['defocus']).max():.1f}",
            found.flagged.sum(),
            f"{seconds:.0f}",
            f"{seconds / floor:.1f}",
        )


if __name__ == "__main__":
    main()
