"""``pcaet trace``."""

from pathlib import Path
from typing import Any

import click

from .. import io
from ..io.volume import open_volume
from ..pipeline import files
from ..tracing import tracer
from . import _options
from ._outputs import claim


@click.command()
@_options.file("volume")
@_options.output("The atoms, as extended XYZ.", "atoms.xyz")
@_options.species
@click.option("--voxel-size", type=float, help="In Å; overrides the file's.")
@click.option("--variable", help="Which array of a .mat file to read.")
@_options.tracer
@click.option(
    "--slab", type=int, help="Planes of z to read at a time.  [default: all, if they fit in memory]"
)
@_options.threads
@_options.quiet
def trace(
    volume: Path,
    output: Path,
    voxel_size: float | None,
    variable: str | None,
    quiet: bool,
    **options: Any,
) -> None:
    """Find the atoms and their species in a volume (.h5, .mrc, .emd, .npy or .mat)."""
    io.check_atoms_suffix(output)
    writing = claim([output], [volume])
    with open_volume(volume, voxel_size=voxel_size, variable=variable) as (potential, size):
        atoms = tracer.trace(potential, size, **options)
    with writing:
        files.save(output, atoms)
    files.tell(output, atoms, quiet)
