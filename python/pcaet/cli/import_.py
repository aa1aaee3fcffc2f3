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
from ..io.quantities import are_numbers
from ..io.series import save_series
from ..runtime.checks import InputError
from . import _options
from ._options import option, say
from ._outputs import beside, claim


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
@option("--tilt-angles", Path, "A .tlt, .rawtlt, CSV, .mdoc or .mat file.")
@option(
    "--defocus",
    str,
    "For each image of a tilt, or for every image; positive is underfocus. "
    "Or a table, or a file from CTFFIND or ctfplotter.",
    "Å...|FILE",
    multiple=True,
)
@option("--pixel-size", str, "Before binning.", "Å|0.05nm")
@_options.microscope()
@_options.contrast
@option("--mdoc", Path, "From SerialEM.  [default: the stack's own]")
@option("--variable", str, "The array to take from a .mat file.")
@option(
    "--order",
    layout.ORDERS,
    "What neighbouring images share.  [default: tilt; defocus if each has its own file]",
)
@option("--angle-unit", settings.ANGLE_UNITS, "[default: degrees]")
@option("--tilt-sign", 1, "-1 reverses the tilts.", "1|-1")
@option("--tilt-axis", str, "From +y towards -x, as in IMOD.", "x|y|DEGREES")
@option("--transforms", Path, "An IMOD .xf or .prexg file.")
@option("--flip-rows/--no-flip-rows", None, "Mirrors the specimen.")
@option("--absorption", 0.0, "As a fraction of the potential.")
@option("--dose", float, "In e/Å², for the whole series.  [default: estimated]")
@option("--vacuum", float, "A pixel with no specimen.  [default: each image's rim]")
@option("--offset", 0.0, "Added to every pixel.")
@option("--crop", int, "Keep [Y0:Y1, X0:X1].", "Y0 Y1 X0 X1", nargs=4)
@option("--track", int, "Keep SIZE × SIZE pixels that follow one particle.", "SIZE")
@option("--bin-pixels", 1, "Sum squares of this many pixels a side.")
@option("--exclude", str, "Images to leave out, from 0.", "0,4-7", multiple=True)
@option("--exclude-tilts", str, "Tilts to leave out, from 0.", "0,4-7", multiple=True)
@option("--mask-defects/--no-mask-defects", True, "Look for hot and dead pixels.")
@option("--preview", str, "Also draw every image.  [FILE: OUTPUT_preview.png]", "[FILE]")
def import_(stacks: tuple[Path, ...], output: Path, quiet: bool, **options: Any) -> None:
    """Make a series of a microscope's files.

    STACKS are MRC, TIFF, .npy, .mat, DM3, DM4, SER or EMD files, or a folder of them. Options
    override the files' metadata, and are needed only where it is missing.
    """
    defocus = " ".join(options["defocus"])
    options["defocus"] = Path(defocus) if defocus and not are_numbers(defocus) else defocus or None
    _options.convert_microscope(options)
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
    say(f"wrote {output}", quiet)
