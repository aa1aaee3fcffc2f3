"""``pcaet refine``."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from .. import io
from ..pipeline import files, refinement
from . import _options
from ._stage import Stage


@click.command()
@_options.file("series")
@_options.file("atoms")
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
    stage = Stage(options, [atoms])
    film = _options.beside(options["output"], "_substrate.xyz")
    if options["substrate"] is not None:
        io.check_output(film, [atoms])
    start = io.load_atoms(atoms)
    with stage.running():
        refined = refinement.refine(stage.series, start, **stage.options)
    if "substrate" in refined.info:
        files.store(film, refined.info["substrate"], options["quiet"])
    stage.finish(refined, refined.info.get("alignment"))
