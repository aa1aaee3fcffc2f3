"""The scores and the times of ``pcaet run`` on projections: measured, and simulated.

    python bench/projections.py TA_FILM [--align] [--volume FILE] [--halves] [-o FOLDER]
    python bench/projections.py --simulate STRUCTURE... [-o FOLDER]

TA_FILM is a folder of ``areaN.npy``, ``areaN_atoms.xyz`` and ``angles.txt``. With ``--align`` each
image is first shifted by SHIFT pixels rms, and the atoms are registered before they are scored.
``--volume`` traces the authors' own volume of area 22. ``--halves`` compares the atoms of the odd
and the even tilts, and gives the R factor of each on the other's images. Each series
stays in FOLDER.
"""

from __future__ import annotations

import argparse
import dataclasses
import time
from pathlib import Path

import numpy as np
from ase import Atoms
from scipy import ndimage
from scipy.spatial.transform import Rotation

import pcaet
from common import floor_seconds, header, machine, row, run_measured
from pcaet.physics import geometry
from pcaet.pipeline.validation import half
from pcaet.scoring.score import match
from scores import score

PIXEL_SIZE = 0.3216
THICKNESS = 46


def run(series: Path, species: str, *flags: object) -> tuple[Atoms, float]:
    """The atoms of the whole command, and its seconds."""
    folder, start = series.with_suffix(""), time.perf_counter()
    run_measured(["-m", "pcaet", "run", series, "--species", species, "-q", "-o", folder, *flags])
    return pcaet.load_atoms(folder / "atoms.xyz"), time.perf_counter() - start


def film_score(found: np.ndarray, true: np.ndarray, series: pcaet.TiltSeries) -> str:
    """Of the sites in the middle half of the images' width, and 1.5 Å inside their height."""
    height, width = np.array(series.images.shape[2:]) * series.pixel_size
    scored = [(np.abs(p[:, :2]) < [width / 4, height / 2 - 1.5]).all(axis=1) for p in (found, true)]
    ours, theirs = match(found, true)
    errors = np.linalg.norm(found[ours] - true[theirs], axis=1)[scored[1][theirs]]
    false = scored[0].sum() - scored[0][ours].sum()
    share = 100 / scored[1].sum()
    return f"{100 * errors.mean():.1f} / {share * len(errors):.1f} / {share * false:.1f}"


def closest_fit(found: np.ndarray, true: np.ndarray) -> np.ndarray:
    """The sites moved by iterated closest points, as an alignment leaves their place open."""
    for _ in range(10):
        ours, theirs = match(found, true)
        ours, theirs = found[ours], true[theirs]
        turn = Rotation.align_vectors(theirs - theirs.mean(axis=0), ours - ours.mean(axis=0))[0]
        found = turn.apply(found - ours.mean(axis=0)) + theirs.mean(axis=0)
    return found


def film(
    name: str,
    series: pcaet.TiltSeries,
    true: Atoms,
    output: Path,
    shift: float | None,
    floor: float,
) -> None:
    """One row. With a `shift`, which may be 0, the images are moved and the run aligns them."""
    moves = np.random.default_rng(0).normal(0, shift or 0, (len(series.images), 2))
    if shift:
        pairs = zip(series.images[:, 0].astype(np.float32), moves, strict=True)
        images = [ndimage.shift(image, move[::-1], mode="nearest") for image, move in pairs]
        series = dataclasses.replace(series, images=np.array(images))
    path = output / f"{name}{'' if shift is None else f'_shift{shift:g}'}.h5"
    pcaet.save_series(path, series)
    flags = [] if shift is None else ["--align", "--thickness", THICKNESS]
    atoms, seconds = run(path, "Ta", *flags)
    result = pcaet.load_result(path.with_suffix("") / "potential.h5")
    found, left = atoms.positions, ""
    if result.alignment is not None:
        found = closest_fit(found, true.positions)
        across = geometry.rotations(result.alignment.angles)[:, :2].reshape(-1, 3)
        errors = (result.alignment.shifts[:, 0] / series.pixel_size - moves).ravel()
        errors -= across @ np.linalg.lstsq(across, errors)[0]
        left = " / ".join(f"{value:.2f}" for value in errors.reshape(-1, 2).std(axis=0))
    figures = film_score(found, true.positions, series)
    fit = f"{result.settings['residual']:.4g}", f"{atoms.info['r_factor']:.3f}"
    row(path.stem, figures, *fit, left, f"{seconds:.1f}", f"{seconds / floor:.2f}")


def r_factor(positions: np.ndarray, series: pcaet.TiltSeries) -> float:
    """Of equal Gaussians of the best width, with each image's gain and background.

    It is taken in the middle third of the images' width, which the atoms cover at every tilt.
    """
    y, x = (PIXEL_SIZE * (np.arange(n)[:, None] - (n - 1) / 2) for n in series.images.shape[2:])
    middle = np.abs(x[:, 0]) < x.max() / 3
    turns = geometry.rotations(geometry.stage_angles(series.tilt_angles))

    def at(width: float) -> float:
        sums = np.zeros(2)
        for image, turn in zip(series.images[:], turns, strict=True):
            u, v, _ = turn @ positions.T
            rows, columns = (np.exp(-(d**2) / (2 * width**2)) for d in (y - v, x[middle] - u))
            model, measured = (rows @ columns.T).ravel(), image[0][:, middle].ravel()
            gain, background = np.polyfit(model, measured, 1)
            sums += np.abs([measured - background - gain * model, measured - background]).sum(1)
        return sums[0] / sums[1]

    return min(map(at, np.arange(0.4, 0.9, 0.05)))


def halves(name: str, series: pcaet.TiltSeries) -> None:
    """Two rows: the traced atoms of the odd tilts against those of the even, and the refined."""
    parts = [half(series, k) for k in (0, 1)]
    runs = [pcaet.run(part, ["Ta"], thickness=THICKNESS) for part in parts]
    for stage in ("traced", "atoms"):
        odd, even = (getattr(each, stage).positions for each in runs)
        left_out = (r_factor(odd, parts[1]) + r_factor(even, parts[0])) / 2
        figures = film_score(odd, even, series)
        row(f"{name}, halves, {stage}", figures, f"left-out R {left_out:.3f}", *[""] * 4)


def simulated_film() -> tuple[pcaet.TiltSeries, Atoms]:
    """Tantalum at random, but 2.6 Å apart, in the geometry of the measured film."""
    from scipy.spatial import KDTree

    half = np.array([100, 20, 17])
    positions = np.random.default_rng(0).uniform(-half, half, (int(0.05 * np.prod(2 * half)), 3))
    for _ in range(60):
        first, second = KDTree(positions).query_pairs(2.6, output_type="ndarray").T
        gaps = positions[first] - positions[second]
        pushes = 0.4 * gaps * (2.6 / np.linalg.norm(gaps, axis=1, keepdims=True) - 1)
        np.add.at(positions, first, pushes)
        np.add.at(positions, second, -pushes)
    atoms = Atoms(["Ta"] * len(positions), positions)
    angles = np.linspace(63, -56, 46)
    field = {"pixel_size": PIXEL_SIZE, "image_shape": (77, 151), "allow_outside": True}
    return pcaet.simulate(atoms, contrast="projection", tilt_angles=angles, **field), atoms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--align", type=float, nargs="?", const=3.0, metavar="SHIFT")
    parser.add_argument("--areas", nargs="+", default=["*"])
    parser.add_argument("--volume", type=Path)
    parser.add_argument("--halves", action="store_true")
    parser.add_argument("--simulate", type=Path, nargs="*")
    parser.add_argument("-o", "--output", type=Path, default=Path("build/projections"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    floor = floor_seconds()
    print(f"{machine()}; floor {floor:.1f} s; error pm / found % / false % (/ species %)\n")
    header(
        "series", "score", "residual", "R factor", "x / y px from the given", "seconds", "floors"
    )
    for area in options.areas if options.folder else ():
        for path in sorted(options.folder.glob(f"area{area}.npy")):
            angles = options.folder / "angles.txt"
            series = pcaet.import_series(
                path, tilt_angles=angles, pixel_size=PIXEL_SIZE, contrast="projection"
            )
            published = pcaet.load_atoms(path.with_name(f"{path.stem}_atoms.xyz"))
            film(path.stem, series, published, options.output, options.align, floor)
            if options.halves:
                halves(path.stem, series)
            if options.volume and path.stem == "area22":
                volume, _ = pcaet.load_volume(options.volume, voxel_size=PIXEL_SIZE)
                found = pcaet.trace(volume.T, PIXEL_SIZE, ["Ta"]).positions  # It is [x, y, z].
                figures = film_score(found, published.positions, series)
                row(options.volume.name, figures, *[""] * 5)
    if options.simulate is not None:
        film("simulated_film", *simulated_film(), options.output, options.align, floor)
    for structure in options.simulate or ():
        truth = pcaet.load_atoms(structure)
        truth.positions -= truth.positions.mean(axis=0)
        path = options.output / f"{structure.stem}.h5"
        pcaet.save_series(
            path, pcaet.simulate(truth, contrast="projection", pixel_size=0.4, dose=2e5)
        )
        atoms, seconds = run(path, ",".join(set(truth.symbols)))
        times = f"{seconds:.1f}", f"{seconds / floor:.2f}"
        row(structure.stem, score(atoms, truth), "", "", "", *times)


if __name__ == "__main__":
    main()
