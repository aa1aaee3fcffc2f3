"""Calibration against the truth: ``python bench/calibration.py DATA``."""

from __future__ import annotations

import argparse
import time
import warnings
from pathlib import Path

import h5py
import numpy as np
import tifffile

import pcaet
from common import header, machine, row, truth_of
from pcaet.calibration.thon import astigmatism

SIMULATED = (
    *(f"realistic/{name}" for name in ("unfocused", "scintillator", "laboratory", "supported")),
    "realistic/alloy",
    *(f"series/{name}" for name in ("drifted_50000", "particle_50000", "particle_7000")),
    "series/needle_50000",
)


def simulated(path: Path) -> None:
    """Print a row for a series whose true values, if not the stated ones, lie beside it."""
    series = pcaet.load_series(path, lazy=True)
    defocus = series.defocus
    truth = {}
    if (errors := truth_of(path, "errors.h5")).exists():
        with h5py.File(errors) as file:
            defocus = file["defocus"][()]
            truth = dict(file.attrs)
    start = time.process_time()
    found = pcaet.calibrate(series)
    seconds = time.process_time() - start
    lens = pcaet.Microscope(aberrations={name: truth.get(name, 0) for name in ("C12", "phi12")})
    misses = [np.abs(s.defocus - defocus).max() for s in (series, found)]
    misses += [abs(astigmatism(s.microscope) - astigmatism(lens)) for s in (series, found)]
    row(
        f"`{path.stem}`",
        "{:.0f} → {:.0f}".format(*misses[:2]),
        "{:.0f} → {:.1f}".format(*misses[2:]),
        f"{found.microscope.gain or 1:.3g} ({truth.get('counts_per_electron', 1):g})",
        f"{seconds:.1f}",
    )


def measured(folder: Path) -> None:
    """Print what the carbon film and the oxide's focal series give."""
    image = tifffile.imread(folder / "carbon_200kV.tif")
    lens = pcaet.Microscope(200e3, aberrations={"C30": 1.3e7})
    carbon = pcaet.calibrate(pcaet.TiltSeries(image[None, None], [0], [4000], 1.4782, lens))
    print(f"carbon, told 4000 Å: {carbon.defocus.item():.0f} Å")
    stated = pcaet.import_series(
        folder / "oxide_focal_series",
        tilt_angles=[0],
        defocus=1600 - 95 * np.arange(19),
        aberrations={"C30": 6e6},
    )
    oxide = pcaet.calibrate(stated)
    steps = -np.diff(oxide.defocus[0])
    others = np.delete(steps, 4)
    print(
        f"oxide, told steps of 95 Å from 1600 Å: from {oxide.defocus[0, 0]:.0f} Å, a gap of "
        f"{steps[4]:.0f} Å, other steps of {others.mean():.0f} ± {others.std():.0f} Å "
        f"({others.min():.0f} to {others.max():.0f}), {oxide.microscope.gain:.2f} counts for each "
        "electron"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="with series/, realistic/ and experimental/")
    data = parser.parse_args().data
    warnings.filterwarnings("ignore", ".*no clear Thon rings")
    print(machine())
    header("series", "worst defocus error, Å", "astigmatism error, Å", "gain (true)", "CPU s")
    for name in SIMULATED:
        simulated(data / f"{name}.h5")
    measured(data / "experimental")
