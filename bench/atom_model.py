"""The time of one evaluation of the refinement's model, and its error, at a series' true atoms.

    python bench/atom_model.py SERIES [--fine]

The truth is ``NAME_atoms.xyz`` beside the series. The species' thermal widths are fitted first. The
step is the rms of each atom's Newton step over its Cramér-Rao bound, along x, y and z. Noise alone
gives 1, and what a model adds to that is its error. ``--fine`` adds the simulator's own grid.
"""

from __future__ import annotations

import argparse
import math
import time
from fractions import Fraction
from pathlib import Path

import numpy as np
from ase import Atoms

import pcaet
from common import header, machine, row, truth_of
from pcaet.models.atoms import AtomModel, absorbs, atom_model
from pcaet.models.views import Views
from pcaet.physics import scattering
from pcaet.physics.camera import detector_of
from pcaet.refinement.likelihood import Likelihood
from pcaet.runtime.blas import one_blas_thread
from pcaet.runtime.cpu import CpuBackend

WIDTH_STEP = 0.02  # Å


def measure(name: str, likelihood: Likelihood, truth: Atoms) -> None:
    basis = likelihood.model.basis
    numbers, kinds = np.unique(truth.numbers, return_inverse=True)
    seconds = []

    def evaluate(widths: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        terms, slopes = (values[kinds] for values in basis.coefficients(numbers, widths))
        start = time.perf_counter()
        found = likelihood.evaluate(likelihood.model.views, truth.positions, terms)
        seconds.append(time.perf_counter() - start)
        by_width = np.bincount(kinds, np.sum(found.by_term.sum(axis=0) * slopes, axis=1))
        return 2 * likelihood.scale * found.losses.sum(), found.by_position.sum(axis=0), by_width

    # One Newton step, with the Hessian from differences.
    widths = np.full(len(numbers), scattering.THERMAL_SIGMA)
    slope = evaluate(widths)[2]
    hessian = [evaluate(widths + step)[2] - slope for step in WIDTH_STEP * np.eye(len(numbers))]
    widths -= WIDTH_STEP * np.linalg.solve(np.transpose(hessian), slope)
    deviance, by_position, _ = evaluate(widths)
    variances = likelihood.information.position_variances(basis.coefficients(numbers, widths)[0])
    steps = np.sqrt(np.mean(by_position**2 * variances[kinds], axis=0))
    grid = likelihood.model.grid
    row(
        name,
        " × ".join(map(str, (grid.slice_shape[0], *grid.wave_shape))),
        f"{min(seconds):.2f}",
        f"{likelihood.observed.dispersion(deviance):.4f}",
        ", ".join(f"{step:.3f}" for step in steps),
    )


@one_blas_thread()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("series", type=Path)
    parser.add_argument("--fine", action="store_true")
    options = parser.parse_args()
    series = pcaet.load_series(options.series)
    truth = pcaet.load_atoms(truth_of(options.series, "atoms.xyz"))
    detector = detector_of(series)
    views = Views.of(series, detector)
    backend = CpuBackend()
    print(machine(), end="\n\n")
    header("grid", "slices and wave", "seconds", "deviance over the noise's", "step / σ")
    absorbing = absorbs(views, truth.numbers, detector.electrons)
    model = atom_model(backend, views, truth.positions, truth.numbers, absorbing=absorbing)
    measure(Likelihood(series, model), truth)
    if options.fine:
        finer = Fraction(max(math.ceil(series.pixel_size / 0.17), 2))
        model = AtomModel(backend, views, truth.positions, oversampling=finer, thickness=2.0)
        measure(Likelihood(series, model), truth)


if __name__ == "__main__":
    main()
