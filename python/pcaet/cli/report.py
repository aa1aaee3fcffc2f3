"""``pcaet report``."""

from pathlib import Path

import click

from .. import io
from ..io import origin
from ..pipeline.folder import RunFolder, figures_beside, locked
from ..runtime import checks
from . import _options
from ._options import option, say


@click.command()
@click.argument("folder", metavar="DIR", type=_options.PATH)
@option("--series", Path, "The tilt series, if it has moved.")
@_options.truth
@_options.output("The page. Its figures go beside it.  [default: DIR/report.html]", None)
def report(
    folder: Path, series: Path | None, truth: Path | None, output: Path | None, quiet: bool
) -> None:
    """Rebuild the report from the files that `pcaet run` saved."""
    run = RunFolder(folder)
    run.load()
    series = series or run.find_series()
    if series is None:
        was = run.record.series
        cause = f"is no longer at {was}" if was else f"is not recorded in {run.path}"
        checks.warn(f"the series {cause}, so the images are left out; give it with --series")
    output = output or run.report
    io.check_output(output, filter(None, [*run.files.values(), run.record_file, series, truth]))
    # Existing figures may be replaced in the run's folder, or along with the page they belong to.
    if not (output.parent.samefile(folder) or output.exists() or _options.forced()):
        for path in filter(Path.exists, figures_beside(output)):
            raise origin.taken(path)
    images = io.load_series(series, lazy=True) if series else None
    with locked(folder):
        run.write_report(output, images, io.load_atoms(truth) if truth else None)
    say(f"{output}: open it in a browser", quiet)
