"""``pcaet refine``."""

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

    def work(series: Any, **settings: Any) -> tuple[Any, ...]:
        refined = refinement.refine(series, start, **settings)
        return refined, refined.info.get("alignment"), refined.info.get("substrate")

    io.check_atoms_suffix(options["output"])
    start = io.load_atoms(atoms)
    run_stage(work, [atoms], {}, **options)
