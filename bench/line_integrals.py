"""`operators.projection` and its transpose on one thread, beside ASTRA's CPU projectors.

    python bench/line_integrals.py [--shape 512 1 512] [--views 57]

ASTRA is optional. It takes one plane of y at a time.
"""

from __future__ import annotations

import argparse
import importlib.util
import time
import timeit
from collections.abc import Callable

import numpy as np

from common import header, machine, row
from pcaet import operators


def milliseconds(job: Callable[..., object], values: np.ndarray) -> float:
    return 1e3 * min(timeit.repeat(lambda: job(values), timer=time.process_time, number=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shape", type=int, nargs=3, default=(512, 1, 512))
    parser.add_argument("--views", type=int, default=57)
    options = parser.parse_args()
    nz, ny, nx = options.shape
    angles = np.linspace(-70, 70, options.views)
    volume = np.random.default_rng(0).random(nz * ny * nx, np.float32)
    ours = operators.projection(options.shape, angles, threads=1)
    images = ours @ volume
    print(machine())
    header("CPU ms", "forward", "transpose")
    times = milliseconds(ours.matvec, volume), milliseconds(ours.rmatvec, images)
    row("pcaet", *(f"{each:.3g}" for each in times))
    if not importlib.util.find_spec("astra"):
        return
    import astra

    views = astra.create_proj_geom("parallel", 1.0, nx, np.radians(angles))
    for kind in ("line", "linear"):
        peer = astra.OpTomo(astra.create_projector(kind, views, astra.create_vol_geom(nz, nx)))
        plane, sinogram = volume[: nz * nx], images[: len(angles) * nx]
        times = milliseconds(peer.matvec, plane), milliseconds(peer.rmatvec, sinogram)
        row(f"ASTRA {kind}", *(f"{ny * each:.3g}" for each in times))


if __name__ == "__main__":
    main()
