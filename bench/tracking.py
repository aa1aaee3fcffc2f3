"""How far ``pcaet import --track`` leaves a simulated particle from the middle, in pixels.

python bench/tracking.py [--tilts 41] [--films 3] [--seeds 12] [--cache FOLDER]

Multislice images of a particle, alone or on a film that fills the field, are cut from a wider field
at random places up to a quarter of the field apart, and get shot noise. Each run is made with
all three defoci, and with one of them, in turn.
"""

from __future__ import annotations

import argparse
import itertools
import tempfile
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk

import pcaet
from common import header, row

PIXEL = 0.5  # Å
FIELD = 224  # pixels
JUMP = FIELD // 4
WINDOW = 96
RADIUS = 15.0  # Å
DEFOCUS = (250, 450, 1000)
# Amorphous carbon of 2.0 g/cm³ in atoms/Å³, its thickness in Å, and the electrons in a pixel.
CARBON = 0.1
FILM = 30.0
ELECTRONS = 70
CASES = {
    "silicon, alone": ("Si", False),
    "silicon on carbon": ("Si", True),
    "platinum on carbon": ("Pt", True),
}


def particle(element: str) -> Atoms:
    """A round crystal, which passes near zone axes."""
    atoms = bulk(element, cubic=True).repeat(9)
    atoms.positions -= atoms.positions.mean(axis=0)
    atoms.rotate(8, "x")
    return atoms[np.linalg.norm(atoms.positions, axis=1) < RADIUS]


def intensities(element: str, on_film: bool, angles: np.ndarray, seed: int) -> np.ndarray:
    """Noiseless images, with the particle in the middle of a field that leaves room to jump."""
    side = FIELD + JUMP
    half = side * PIXEL / 2 + 5
    rng = np.random.default_rng(seed)
    reach = (half + RADIUS + FILM) / np.cos(np.radians(np.abs(angles).max()))
    count = int(CARBON * 4 * reach * half * FILM) * on_film
    film = rng.uniform([-reach, -half, RADIUS], [reach, half, RADIUS + FILM], (count, 3))
    specimen = particle(element) + Atoms(np.full(count, 6), film)
    images = []
    for angle in angles:
        atoms = specimen.copy()
        atoms.rotate(angle, "y")
        images.append(
            pcaet.simulate(
                atoms[np.abs(atoms.positions[:, 0]) < half],
                tilt_angles=[0],
                defocus=DEFOCUS,
                image_shape=(side, side),
                dose=None,
                oversampling=1,
                slice_thickness=10,
                allow_outside=True,
            ).images[0]
        )
    return np.array(images)


def errors(
    images: np.ndarray, angles: np.ndarray, depth: int, seed: int, folder: Path
) -> np.ndarray:
    """For each image, the distance of the particle from the middle of what was imported."""
    used = np.sort((seed + np.arange(depth)) % len(DEFOCUS))
    images = images[:, used]
    rng = np.random.default_rng(seed)
    counts = rng.poisson(ELECTRONS * images.reshape(-1, *images.shape[2:])).astype(np.uint16)
    starts = JUMP * rng.integers(0, 2, (len(counts), 2))
    fields = [c[y : y + FIELD, x : x + FIELD] for c, (y, x) in zip(counts, starts, strict=True)]
    np.save(folder / "field.npy", fields)
    series = pcaet.import_series(
        folder / "field.npy",
        tilt_angles=angles,
        defocus=np.take(DEFOCUS, used),
        energy=300e3,
        pixel_size=PIXEL,
        track=WINDOW,
    )
    found = []
    for whole, window in zip(counts, series.images.reshape(-1, WINDOW, WINDOW), strict=True):
        # The counts are unchanged, so a row of them shows where the window was cut.
        rows = np.lib.stride_tricks.sliding_window_view(whole, 8, axis=1)
        middle = WINDOW // 2
        place = np.argwhere((rows == window[middle, middle : middle + 8]).all(axis=2))
        found.append(np.hypot(*(place[0] - len(whole) // 2)) if len(place) else np.inf)
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tilts", type=int, default=41, help="from -60° to 60°")
    parser.add_argument("--films", type=int, default=3)
    parser.add_argument("--seeds", type=int, default=12, help="of noise and jumps, on each film")
    parser.add_argument("--cache", type=Path, help="a folder that keeps the noiseless images")
    arguments = parser.parse_args()
    angles = np.linspace(-60, 60, arguments.tilts)
    header("specimen", "defoci", "images", "rms", "worst", "over 2")
    with tempfile.TemporaryDirectory() as scratch:
        for name, (element, on_film) in CASES.items():
            runs = {len(DEFOCUS): [], 1: []}
            for film in range(arguments.films if on_film else 1):
                kept = Path(arguments.cache or scratch, f"{name} {film} {len(angles)}.npy")
                if not kept.exists():
                    np.save(kept, intensities(element, on_film, angles, film))
                for depth, seed in itertools.product(runs, range(arguments.seeds)):
                    runs[depth].append(errors(np.load(kept), angles, depth, seed, Path(scratch)))
            for depth, each in runs.items():
                found = np.concatenate(each)
                rms = np.sqrt(np.mean(found**2))
                row(name, depth, len(found), f"{rms:.2f}", f"{found.max():.2f}", np.sum(found > 2))


if __name__ == "__main__":
    main()
