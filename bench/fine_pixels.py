"""What ``pcaet run`` pays for pixels twice as fine as the images need.

python bench/fine_pixels.py [-o FOLDER]
"""

from __future__ import annotations

import argparse
import time
from pathlib import Path

import pcaet
from common import header, machine, row, run_measured
from scores import score

FIELD = 64.0  # Å


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("build/fine_pixels"))
    output = parser.parse_args().output
    output.mkdir(parents=True, exist_ok=True)
    truth = pcaet.needle(diameter=36, shell=7)
    print(f"{machine()}; {len(truth)} atoms\n")
    header("pixel Å", "voxel Å", "score", "seconds")
    for pixel_size in (0.5, 0.25):
        path = output / f"pixel{round(100 * pixel_size)}.h5"
        folder = path.with_suffix("")
        side = round(FIELD / pixel_size)
        series = pcaet.simulate(truth, pixel_size=pixel_size, image_shape=(side, side))
        pcaet.save_series(path, series)
        start = time.perf_counter()
        run_measured(["-m", "pcaet", "run", path, "--species", "O,Si", "-q", "-o", folder])
        seconds = time.perf_counter() - start
        row(
            pixel_size,
            f"{pcaet.load_result(folder / 'potential.h5').voxel_size:.2f}",
            score(pcaet.load_atoms(folder / "atoms.xyz"), truth),
            f"{seconds:.1f}",
        )


if __name__ == "__main__":
    main()
