"""``pcaet compare``."""

import json
from pathlib import Path

import click

from .. import io
from ..scoring import score as scoring
from ._options import command, option


@command("atoms", "truth")
@option("--radius", 1.0, "Of a match.", "Å")
@option("--register", False, "First rotate and shift the atoms onto the truth.")
@option("--json as_json", False, "Print the score as JSON.")
def compare(atoms: Path, truth: Path, radius: float, register: bool, as_json: bool) -> None:
    """Score atoms against the truth."""
    score = scoring.compare(
        io.load_atoms(atoms), io.load_atoms(truth), radius=radius, register=register
    )
    click.echo(json.dumps(score.as_dict()) if as_json else str(score))
