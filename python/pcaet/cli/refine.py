"""``pcaet refine``."""

import functools
from pathlib import Path
from typing import Any

from .. import io
from ..pipeline import refinement
from . import _options
from ._options import command
from ._stage import run_stage


@command("series", "atoms")
@_options.output("The refined atoms, as extended XYZ.", "refined.xyz")
@_options.species
@_options.align
@_options.substrate
@_options.stage
@_options.machine
def refine(atoms: Path, **options: Any) -> None:
    """Fit atoms to the images, and give each its error bars.

    With --align, what was found is written beside them, as NAME_alignment.h5; with
    --substrate, the film's sites are, as NAME_substrate.xyz.
    """
    io.check_atoms_suffix(options["output"])
    work = functools.partial(refinement.refine, atoms=io.load_atoms(atoms))
    run_stage(work, [atoms], **options)
