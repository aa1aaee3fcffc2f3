"""``pcaet report``."""

from pathlib import Path

import click

from .. import io
from ..pipeline.folder import RunFolder
from ..runtime import checks
from ..runtime.checks import InputError
from . import _options


@click.command()
@click.argument("folder", metavar="DIR", type=_options.PATH)
@click.option("--series", type=_options.PATH, help="The tilt series, if it has moved.")
@_options.truth
@click.option("-o", "--output", type=_options.PATH, help="The page.  [default: DIR/report.html]")
@_options.quiet
def report(
    folder: Path, series: Path | None, truth: Path | None, output: Path | None, quiet: bool
) -> None:
    """Rebuild the report from the files that `pcaet run` saved."""
    run = RunFolder(folder)
    for path in (run.potential, run.atoms):
        if not path.is_file():
            raise InputError(f"there is no {path}; give a folder that pcaet run filled")
    run.load()
    series = series or run.find_series()
    if series is None:
        was = run.record.series
        cause = f"is no longer at {was}" if was else f"is not recorded in {run.path}"
        checks.warn(f"the series {cause}, so the images are left out; give it with --series")
    output = output or run.report
    inputs = (*run.outputs.values(), run.record_file, run.alignment, run.substrate, series, truth)
    io.check_output(output, filter(None, inputs))
    images = io.load_series(series, lazy=True) if series else None
    run.write_report(output, images, io.load_atoms(truth) if truth else None)
    _options.say(f"{output}: open it in a browser", quiet)
