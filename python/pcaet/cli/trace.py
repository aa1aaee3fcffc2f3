"""``pcaet trace``."""

from pathlib import Path
from typing import Any

from .. import io
from ..pipeline import files
from ..tracing import tracer
from . import _options
from ._options import command, option
from ._outputs import claim


@command("volume")
@_options.output("The atoms, as extended XYZ.", "atoms.xyz")
@_options.species
@option("--voxel-size", float, "Overrides the file's.", "Å")
@option("--variable", str, "Which array of a .mat file to read.")
@_options.tracer
@option("--slab", int, "Planes of z to read at a time.  [default: all, if they fit in memory]")
@_options.threads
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
    atoms = tracer.trace(*io.open_volume(volume, voxel_size, variable), **options)
    files.store({output: atoms}, writing, quiet)
    files.require_success(atoms)
