"""``pcaet exit-wave``."""

from pathlib import Path
from typing import Any

from .. import io
from ..focal.result import ExitWave
from ..io.atomic import save_figure
from ..io.wave import save_wave
from ..pipeline import exit_wave as pipeline
from ..runtime.checks import FitError, InputError
from ..runtime.signals import DeferredSignals
from . import _options
from ._options import command, option, say
from ._outputs import beside, claim


@command("series", name="exit-wave")
@_options.output("The waves: .h5.", "wave.h5")
@option("--align/--no-align", None, "Find how each image was taken.  [default: if needed]")
@_options.machine
def exit_wave(series: Path, output: Path, quiet: bool, **options: Any) -> None:
    """Recover each tilt's complex wave from its focal series.

    A picture of the phase is written beside it, as NAME_phase.png.
    """
    if output.suffix.lower() not in (".h5", ".hdf5"):
        raise InputError(f"the waves are written as HDF5, not as {output}", "end it in .h5")
    picture = beside(output, "_phase.png")
    writing = claim([output, picture], [series])
    images = io.load_series(series, lazy=True)
    result = pipeline.exit_wave(images, progress=not quiet, **options)
    with DeferredSignals() as signals:
        from ..report.pictures import plot_phase

        with writing:
            save_wave(output, result)
            save_figure(picture, plot_phase(result, images))
        signals.pending.clear()  # the work is done
    say("\n".join([*_summary(result), f"wrote {output}", f"wrote {picture}"]), quiet)
    if result.cause:
        raise FitError(result.cause)


def _summary(result: ExitWave) -> list[str]:
    """How well the waves fit; and for a single focal series, what was found of each image."""
    lines = []
    found = result.alignment
    if found is not None and len(result.wave) == 1:
        lines.append("image  defocus (Å)  shift x (Å)  shift y (Å)  misfit")
        rows = zip(found.defocus[0], found.shifts[0], found.misfit[0], strict=True)
        for image, (defocus, (x, y), misfit) in enumerate(rows):
            note = "  flagged" if found.flagged[0, image] else "" if misfit else "  masked"
            lines.append(f"{image:5}{defocus:13.0f}{x:13.2f}{y:13.2f}{misfit:8.2f}{note}")
    state = "did not converge" if result.cause else "converged"
    lines.append(f"{result.gain:.3g} counts for each electron")
    lines.append(f"{state}, with {result.unexplained.mean():.0%} of the contrast unexplained")
    return lines
