"""``pcaet demo``."""

from pathlib import Path
from typing import Any

import click

from ..pipeline.folder import locked
from . import _options
from .run import run
from .simulate import simulate


@click.command()
@_options.output("The folder for the series and the results.", "pcaet-demo")
@_options.seed
@_options.machine
@click.pass_context
def demo(context: click.Context, /, output: Path, seed: int, **machine: Any) -> None:
    """Simulate a small needle, run the main job on it, and print the score."""
    series = output / "series.h5"
    truth = output / "series_atoms.xyz"
    needle = {"structure": Path("needle"), "diameter": 44.0, "length": 52.0, "shell": 9.0}
    with locked(output):
        context.invoke(simulate, output=series, seed=seed, **needle, **machine)
    context.invoke(run, series=series, output=output, species="O,Si", truth=truth, **machine)
