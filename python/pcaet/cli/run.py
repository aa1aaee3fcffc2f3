"""``pcaet run``: the main job."""

from pathlib import Path
from typing import Any

import click

from ..pipeline import run as pipeline
from ..pipeline.folder import RunFolder
from ..runtime.mpi import world
from . import _options, _resuming


@click.command()
@_options.file("series")
@_options.output("The folder for potential.h5, atoms.xyz and report.html.", "out")
@_options.species
@_options.truth
@click.option("--refine/--no-refine", default=True, help="Fit the traced atoms to the images.")
@click.option(
    "--align/--no-align", default=None, help="Find how each image was taken.  [default: if needed]"
)
@click.option(
    "--substrate", metavar="C|none", help="The elements of a support film.  [default: C, if any]"
)
@click.option("--validate", is_flag=True, help="Estimate the errors from two halves of the tilts.")
@_options.solver
@_options.tracer
@_options.resuming
@click.option("--mpi", is_flag=True, help="Share the job among the ranks of mpiexec or srun.")
@_options.machine
def run(output: Path, quiet: bool, mpi: bool, **options: Any) -> None:
    """Turn a tilt series into a potential, atoms and a report."""
    comm = world() if mpi else None
    options.update(output=output, force=_options.forced(), comm=comm, progress=not quiet)
    with _resuming.resumable(*RunFolder(output).checkpoints.values()):
        result = pipeline.run(**options)
    if result.score is not None and (comm is None or comm.Get_rank() == 0):
        click.echo(str(result.score))
