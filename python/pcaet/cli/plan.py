"""``pcaet plan``."""

import json
from pathlib import Path
from typing import Any

import click

from .. import planning
from . import _experiment, _options
from ._options import command, option

# With less signal than this many times the noise, refinement misses atoms and invents others.
_CLEAR = 8.0


def _row(found: planning.Precision) -> tuple[str, ...]:
    return (
        found.symbol,
        f"{found.atoms:,}",
        *(f"{value:.1f}" for value in (*found.sigma, found.position_error, found.signal_to_noise)),
        f"{found.mistaken:.1f}%",
    )


@command("structure", cls=_options.ListsDefoci)
@_experiment.imaging
@_options.contrast
@_experiment.needle
@option("--json as_json", False, "Print the prediction as JSON.")
def plan(structure: Path, as_json: bool, **options: Any) -> None:
    """Predict the precision that a dose, tilts and defoci allow.

    STRUCTURE is any file that ASE reads, or the word "needle". The options for the dose, the tilts,
    the lens and the camera are those of simulate.
    """
    atoms = _experiment.convert(structure, options)
    species = planning.predict(atoms, **options)
    error = sum(found.position_error * found.atoms for found in species) / len(atoms)
    if as_json:
        click.echo(json.dumps({"position_error": error, "species": [*map(vars, species)]}))
        return
    titles = ("", "atoms", "σx pm", "σy pm", "σz pm", "3D error pm", "signal/noise", "mistaken")
    click.echo(_options.table([titles, *map(_row, species)]))
    click.echo(f"position error {error:.1f} pm at best")
    if faint := [found.symbol for found in species if found.signal_to_noise < _CLEAR]:
        click.echo(
            f"expect missed and false atoms of {', '.join(faint)}: signal/noise < {_CLEAR:g}"
        )
