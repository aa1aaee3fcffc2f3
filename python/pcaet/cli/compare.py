"""``pcaet compare``."""

import json
from pathlib import Path

import click

from .. import io
from ..scoring import score as scoring
from . import _options


@click.command()
@_options.file("atoms")
@_options.file("truth")
@click.option("--radius", default=1.0, help="Of a match, in Å.")
@click.option("--register", is_flag=True, help="First rotate and shift the atoms onto the truth.")
@click.option("--json", "as_json", is_flag=True, help="Print the score as JSON.")
def compare(atoms: Path, truth: Path, radius: float, register: bool, as_json: bool) -> None:
    """Score atoms against the truth."""
    score = scoring.compare(
        io.load_atoms(atoms), io.load_atoms(truth), radius=radius, register=register
    )
    click.echo(json.dumps(score.as_dict()) if as_json else str(score))
