"""``pcaet run``: the main job."""

from pathlib import Path
from typing import Any

import click

from ..pipeline import run as pipeline
from ..pipeline.folder import RunFolder
from ..runtime.mpi import world
from . import _options, _resuming
from ._options import command, option


@command("series")
@_options.output("The folder for potential.h5, atoms.xyz and report.html.", "out")
@_options.species
@_options.truth
@option("--refine/--no-refine", True, "Fit the traced atoms to the images.")
@option("--align/--no-align", None, "Find how each image was taken.  [default: if needed]")
@option("--substrate", str, "The elements of a support film.  [default: C, if any]", "C|none")
@option("--validate", False, "Estimate the errors from two halves of the tilts.")
@_options.solver
@_options.tracer
@_options.resuming
@_options.mpi
@_options.machine
def run(output: Path, quiet: bool, mpi: bool, **options: Any) -> None:
    """Turn a tilt series into a potential, atoms and a report."""
    comm = world() if mpi else None
    options.update(output=output, force=_options.forced(), comm=comm, progress=not quiet)
    with _resuming.resumable(*RunFolder(output).checkpoints.values()):
        result = pipeline.run(**options)
    if result.score is not None and (comm is None or comm.Get_rank() == 0):
        click.echo(str(result.score))
