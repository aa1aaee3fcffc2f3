"""``pcaet reconstruct``."""

from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import click

from .. import io
from ..pipeline import files, reconstruction
from ..runtime.mpi import communicator_of, world
from . import _options
from ._stage import Stage


@click.command()
@_options.file("series")
@_options.output("The potential: .h5, .mrc, .emd or .npy.", "potential.h5")
@_options.solver
@_options.align
@_options.stage
@click.option(
    "--mpi", "comm", is_flag=True, help="Share the volume among the ranks of mpiexec or srun."
)
@_options.machine
def reconstruct(**options: Any) -> None:
    """Recover the potential from a tilt series.

    Settings that are left out are derived from the series, and stored in an .h5 result. With
    --align, what was found is also written beside it, as NAME_alignment.h5.
    """
    options["comm"] = world() if options["comm"] else None
    with ExitStack() as opened:
        with communicator_of(options["comm"]) as ranks:
            io.check_volume_suffix(options["output"], shared=ranks.size > 1)
            options["quiet"] |= ranks.rank > 0
            paths = files.volume_files(options)
            stage = Stage(options, list(paths.values()))
            volumes = opened.enter_context(
                files.open_volumes(paths, options["voxel_size"] or stage.series.pixel_size)
            )
        with stage.running():
            result = reconstruction.reconstruct(stage.series, **stage.options | volumes)
    stage.finish(result, result.alignment)
