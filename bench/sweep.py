"""Small jobs drawn from a seed, each run with no option but its species, and judged by its truth.

    python bench/sweep.py [--seed 0] [--jobs 60] [--only 3 17] [--processes 2]

A job is WRONG if it succeeds with over 5% of its atoms false or mislabelled, or with over 5% more
missing than it has said. It has FAILED if it raises `FitError` where `pcaet plan` says that every
species can be seen and told apart.
"""

from __future__ import annotations

import argparse
import dataclasses
import functools
import multiprocessing
import time
import warnings
from collections import Counter

import ase.build
import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols, covalent_radii
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import pcaet
from pcaet import planning

CRYSTALS = [
    ("Au", {}),
    ("Cu", {}),
    ("Si", {}),
    ("W", {}),
    ("MgO", {"crystalstructure": "rocksalt", "a": 4.21}),
    ("PbS", {"crystalstructure": "rocksalt", "a": 5.94}),
    ("GaN", {"crystalstructure": "zincblende", "a": 4.5}),
    ("CdSe", {"crystalstructure": "zincblende", "a": 6.08}),
    ("CeO2", {"crystalstructure": "fluorite", "a": 5.41}),
]
GLASSES = [
    ["Ta"],
    ["Ge"],
    ["Si", "O"],
    ["Cu", "Zr"],
    ["Ni", "Pt"],
    ["Pd", "Si"],
    ["Co", "Ag", "Au"],
]
PIXEL, WIDTH = 0.4, 80


def glass(rng: np.random.Generator, elements: list[str], half: np.ndarray) -> Atoms:
    """Random sites in a box, pushed apart to about their bond lengths."""
    radii = covalent_radii[[atomic_numbers[name] for name in elements]]
    bond = 2 * radii.mean()
    sites = rng.uniform(-half, half, (int(min(0.9 / bond**3, 0.1) * np.prod(2 * half)), 3))
    kinds = rng.integers(len(elements), size=len(sites))
    for _ in range(40):
        first, second = KDTree(sites).query_pairs(2 * radii.max(), output_type="ndarray").T
        gaps = sites[first] - sites[second]
        least = np.maximum(radii[kinds[first]] + radii[kinds[second]], bond)
        pushes = 0.4 * gaps * np.maximum(least / np.linalg.norm(gaps, axis=1) - 1, 0)[:, None]
        np.add.at(sites, first, pushes)
        np.add.at(sites, second, -pushes)
    return Atoms([elements[kind] for kind in kinds], sites)


def particle(rng: np.random.Generator) -> Atoms:
    """A crystal or a glass, cut to an ellipsoid or a box, and turned at random."""
    if rng.random() < 0.5:
        name, lattice = CRYSTALS[rng.integers(len(CRYSTALS))]
        atoms = ase.build.bulk(name, cubic=True, **lattice).repeat(9)
        atoms = Atoms(atoms.numbers, atoms.positions - atoms.positions.mean(axis=0))
    else:
        atoms = glass(rng, GLASSES[rng.integers(len(GLASSES))], np.full(3, 13.0))
    order = rng.choice([2, 4])
    atoms = atoms[np.linalg.norm(atoms.positions / rng.uniform(6, 9, 3), order, axis=1) < 1]
    atoms.positions = Rotation.random(random_state=rng).apply(atoms.positions)
    return atoms


def drawn(seed: int, job: int) -> tuple[pcaet.TiltSeries, Atoms, bool, str]:
    """A series, its true atoms, whether the plan says that they can be seen, and a description."""
    rng = np.random.default_rng([seed, job])
    truth = scene = particle(rng)
    contrast = rng.choice(["phase", "projection"])
    energy, reach = rng.choice([60e3, 80e3, 120e3, 200e3, 300e3]), rng.choice([60, 70, 80, 87])
    angles = np.arange(-reach, reach + 1, rng.choice([3.0, 4.0, 5.0]))
    dose = 10 ** rng.uniform(*((3.7, 5.3) if contrast == "phase" else (4.7, 7)))
    defocus = rng.uniform(40, 120) * np.arange(1, rng.integers(2, 5))
    lens = pcaet.Microscope(energy=energy, aperture=19 * (300e3 / energy) ** 0.6)
    # An element that is unlike the others may be named, and be there as one dopant or not at all.
    others = [z for z in (8, 14, 26, 47, 78) if np.abs(np.log(z / truth.numbers)).min() > 0.35]
    extra = [chemical_symbols[rng.choice(others)]] if others and rng.random() < 0.3 else []
    if extra and rng.random() < 0.5:
        truth.symbols[rng.integers(len(truth))] = extra[0]
    truth.info["named"] = sorted({*truth.symbols, *extra})
    words = [f"{truth.get_chemical_formula()} as {','.join(truth.info['named'])}", contrast]
    words += [f"±{reach}°", f"{dose:.0e} e/Å²"]
    words += [f"{energy / 1e3:g} keV"] * (contrast == "phase")
    if reach <= 60 and rng.random() < 0.6:
        film = glass(rng, ["C"], np.array([60.0, 20.0, 5.0]))
        film.positions[:, 2] += truth.positions[:, 2].max() + 7
        scene = truth + film
        words.append("film")
    options = {"tilt_angles": angles, "defocus": defocus, "pixel_size": PIXEL, "dose": dose}
    plan = planning.predict(
        truth, microscope=lens, thermal_sigma=0.08, contrast=contrast, **options
    )
    visible = all(each.signal_to_noise > 7 and each.mistaken < 2 for each in plan)

    stated = dict(options)
    if rng.random() < 0.3:
        options["tilt_angles"] = angles + rng.normal(0, 0.5, len(angles))
        words.append("tilt errors")
    options |= {"contrast": contrast, "image_shape": (WIDTH + 16,) * 2, "allow_outside": True}
    series = pcaet.simulate(scene, microscope=lens, seed=job, threads=1, **options)
    corners = np.full((len(angles), 2), 8)
    if rng.random() < 0.4:
        corners += rng.normal(0, 3, corners.shape).clip(-8, 8).astype(int)
        words.append("drift")
    pairs = zip(series.images, corners, strict=True)
    images = np.array([stack[:, y : y + WIDTH, x : x + WIDTH] for stack, (y, x) in pairs])
    series = dataclasses.replace(series, images=images, tilt_angles=stated["tilt_angles"])
    return series, truth, visible, ", ".join(words)


def outcome(seed: int, job: int) -> tuple[str, str]:
    warnings.simplefilter("ignore")
    series, truth, visible, description = drawn(seed, job)
    start = time.process_time()
    try:
        atoms = pcaet.run(series, truth.info["named"], threads=1).atoms
    except pcaet.FitError as error:
        verdict, seen = "FAILED" if visible else "refused", str(error)
    else:
        s = pcaet.compare(atoms, truth, register=True)
        declared = 100 * np.mean([atoms.info["missed"][name] for name in truth.symbols])
        right = s.false + 100 - s.species <= 5 and 100 - s.found <= declared + 5
        verdict = "right" if right else "WRONG"
        seen = f"{s.position_error:.1f} / {s.found:.1f} / {s.false:.1f} / {s.species:.1f}"
        seen += f", {declared:.0f}% said to be missed"
    return (
        verdict,
        f"{job:3} {verdict:8}{description}: {seen} ({time.process_time() - start:.0f} s)",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=60)
    parser.add_argument("--only", type=int, nargs="+")
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    counts: Counter[str] = Counter()
    with multiprocessing.Pool(options.processes) as pool:
        work = functools.partial(outcome, options.seed)
        for verdict, line in pool.imap_unordered(work, options.only or range(options.jobs)):
            counts[verdict] += 1
            print(line, flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.most_common()))


if __name__ == "__main__":
    main()
