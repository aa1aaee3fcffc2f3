"""``pcaet import``."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from ..importing import layout, naming, settings
from ..importing.assembly import QUICK_PIXELS, import_series
from ..importing.preview import PICTURES
from ..io.formats import IMAGE_SUFFIXES
from ..io.paths import suffix
from ..io.series import save_series
from ..physics.optics import UNITS
from ..runtime.checks import InputError
from . import _options
from ._outputs import beside, claim

_microscope = _options.group(
    *(
        click.option(f"--{name.replace('_', '-')}", type=float, help=f"In {unit}.")
        for name, unit in UNITS.items()
    )
)


def _ranges(name: str, texts: tuple[str, ...]) -> Iterator[int]:
    """The whole numbers of lists such as ``0,4-7``."""
    for word in " ".join(texts).replace(",", " ").split():
        match = re.fullmatch(r"(\d{1,18})(?:-(\d{1,18}))?", word)
        span = match and range(int(match[1]), int(match[2] or match[1]) + 1)
        if not span:
            raise InputError(f"{name} takes numbers and ranges such as 0,4-7, got {word!r}")
        yield from span


class _Import(_options.ListsDefoci):
    """Lets ``--preview`` stand alone, before a stack too."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        words = [
            "--preview="
            if word == "--preview" and suffix(Path(following)) not in PICTURES
            else word
            for word, following in zip(args, [*args[1:], ""], strict=False)
        ]
        return super().parse_args(ctx, words)


@click.command("import", cls=_Import)
@click.argument("stacks", nargs=-1, required=True, type=_options.PATH)
@_options.output("The series.", "series.h5")
@click.option("--tilt-angles", type=_options.PATH, help="A .tlt, .rawtlt, CSV, .mdoc or .mat file.")
@click.option(
    "--defocus",
    multiple=True,
    metavar="Å...|FILE",
    help="For each image of a tilt, or for every image; positive is underfocus. "
    "Or a table, or a file from CTFFIND or ctfplotter.",
)
@click.option("--pixel-size", metavar="Å", help="Before binning; or with a unit, as in 0.05nm.")
@_microscope
@_options.contrast
@click.option("--mdoc", type=_options.PATH, help="From SerialEM.  [default: the stack's own]")
@click.option("--variable", help="The array to take from a .mat file.")
@click.option(
    "--order",
    type=click.Choice(layout.ORDERS),
    help="What neighbouring images share.  [default: tilt; defocus if each has its own file]",
)
@click.option("--angle-unit", type=click.Choice(settings.ANGLE_UNITS), help="[default: degrees]")
@click.option("--tilt-sign", type=int, default=1, metavar="1|-1", help="-1 reverses the tilts.")
@click.option("--tilt-axis", metavar="x|y|DEGREES", help="From +y towards -x, as in IMOD.")
@click.option("--transforms", type=_options.PATH, help="An IMOD .xf or .prexg file.")
@click.option("--flip-rows/--no-flip-rows", default=None, help="Mirrors the specimen.")
@_options.aberration
@click.option("--mtf", metavar="1,0.5,0.2|FILE", help="The detector's MTF, from 0 to Nyquist.")
@click.option("--noise-spectrum", metavar="1,0.6,0.3|FILE", help="Its noise power, likewise.")
@click.option("--absorption", type=float, default=0.0, help="As a fraction of the potential.")
@click.option("--dose", type=float, help="In e/Å², for the whole series.  [default: estimated]")
@click.option("--vacuum", type=float, help="A pixel with no specimen.  [default: each image's rim]")
@click.option("--offset", type=float, default=0.0, help="Added to every pixel.")
@click.option("--crop", type=int, nargs=4, metavar="Y0 Y1 X0 X1", help="Keep [Y0:Y1, X0:X1].")
@click.option(
    "--track", type=int, metavar="SIZE", help="Keep SIZE × SIZE pixels that follow one particle."
)
@click.option("--bin-pixels", type=int, default=1, help="Sum squares of this many pixels a side.")
@click.option("--exclude", multiple=True, metavar="0,4-7", help="Images to leave out, from 0.")
@click.option("--exclude-tilts", multiple=True, metavar="0,4-7", help="Tilts to leave out, from 0.")
@click.option(
    "--mask-defects/--no-mask-defects",
    default=True,
    show_default=True,
    help="Look for hot and dead pixels.",
)
@click.option(
    "--preview", metavar="[FILE]", help="Also draw every image.  [FILE: OUTPUT_preview.png]"
)
@_options.quiet
def import_(stacks: tuple[Path, ...], output: Path, quiet: bool, **options: Any) -> None:
    """Make a series of a microscope's files.

    STACKS are MRC, TIFF, .npy, .mat, DM3, DM4, SER or EMD files, or a folder of them. Options
    override the files' metadata, and are needed only where it is missing.
    """
    options["defocus"] = _options.numbers_or_file("--defocus", options["defocus"]) or None
    for name in ("mtf", "noise_spectrum"):
        if options[name] is not None:
            options[name] = _options.curve(name, options[name])
    options["aberrations"] = _options.named("--aberration", options.pop("aberration"))
    options["exclude"] = _ranges("--exclude", options["exclude"])
    options["exclude_tilts"] = _ranges("--exclude-tilts", options["exclude_tilts"])
    with warnings.catch_warnings(action="ignore"):  # The import itself gives them.
        files = naming.image_files(stacks)
    others = [naming.sidecar(file, end) for file in files for end in naming.SIDECARS]
    others += [value for value in options.values() if isinstance(value, Path)]
    outputs = [output]
    if options["preview"] == "":
        options["preview"] = beside(output, "_preview.png")
        outputs.append(options["preview"])
    with claim(outputs, files, others):
        if suffix(output) in IMAGE_SUFFIXES:
            raise InputError("a series is written as HDF5", f"end {output} in .h5")
        series = import_series(stacks, lazy=True, verbose=not quiet, **options)
        save_series(output, series, progress=not quiet and series.images.size > QUICK_PIXELS)
    _options.say(f"wrote {output}", quiet)
