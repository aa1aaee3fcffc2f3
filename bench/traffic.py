"""What MPI ranks send to each other.

    python bench/traffic.py [--size 2048]
    python bench/traffic.py --message 2.5

The table is calculated, for the paper's tilts and optics on images as wide as the volume.
``--message`` instead sends so many GB in one piece between two ranks, and checks them.
"""

from __future__ import annotations

import argparse

import numpy as np

from common import header, python_on, row
from pcaet.benchmark.cases import BINNING
from pcaet.models.views import Views
from pcaet.models.voxel_grid import VoxelGrid
from pcaet.runtime import mpi
from pcaet.runtime.backend import LANES, packed_size
from pcaet.runtime.communicator import Communicator, rows_of
from pcaet.runtime.cpu import CpuBackend
from pcaet.simulation.images import DEFOCUS, MICROSCOPE, even_tilts
from pcaet.solver.descent import peak_bytes


def message(gigabytes: float) -> None:
    backend, side = CpuBackend(), round((gigabytes * 1e9 / 4 / LANES) ** 0.5)
    with mpi.communicator_of(mpi.world()) as ranks:
        whole = backend.stack((side, 2 * LANES, side)) if ranks.rank == 0 else None
        part = rows_of(whole, range(LANES)) if whole else backend.stack((side, LANES, side))
        planes = np.arange(side, dtype=np.float32)[:, None, None]
        part.data[:] = planes + ranks.rank
        ranks.gather(backend, [part], [0], whole)
        if whole:
            print(
                f"{part.data.nbytes:,} bytes arrived whole: {np.all(whole.data[1] == planes + 1)}"
            )


def traffic(size: int) -> None:
    angles = np.column_stack([even_tilts(), np.zeros((len(even_tilts()), 2))])
    defocus = np.tile(DEFOCUS, (len(angles), 1))
    views = Views(
        MICROSCOPE,
        0.5,
        (size, size),
        angles,
        defocus,
        np.zeros((*defocus.shape, 2)),
        defocus * 0 + 1,
    )
    grid, ranks = VoxelGrid(views, (size,) * 3, BINNING, size / 2), Communicator()
    slices = 4 * sum(packed_size(grid.upright(view)) for view in range(len(angles)))
    header("ranks", "GB sent in an iteration", "by each rank", "GB of memory for each rank")
    for ranks.size in (8, 16, 32, 64):
        ranks.rank, count = 1, ranks.size
        sent = (
            2 * slices * (count - 1) / count + 8 * (count - 1) * packed_size((size, LANES, size))
        ) / 1e9
        peak = peak_bytes(CpuBackend(1), grid, ranks, min(count, len(angles)), "tv", False)
        row(count, f"{sent:.0f}", f"{sent / count:.1f}", f"{peak / 1e9:.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=2048)
    parser.add_argument("--message", type=float, metavar="GB")
    parser.add_argument("--inside", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.inside:
        message(options.message)
    elif options.message:
        print(python_on(2, __file__, "--message", options.message, "--inside"), end="")
    else:
        traffic(options.size)


if __name__ == "__main__":
    main()
