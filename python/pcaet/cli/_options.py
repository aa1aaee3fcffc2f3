"""Options that several commands share."""

import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import click

from ..io.text import plain
from ..models.priors import STRENGTHS
from ..physics.series import CONTRASTS, PHASE
from ..pipeline.files import say as say
from ..runtime.checks import InputError
from ..runtime.devices import DEVICES

Decorator: TypeAlias = Callable[[Callable[..., Any]], Callable[..., Any]]

#: The readers say what is wrong with a path, in their own words.
PATH = click.Path(path_type=Path, readable=False)


def group(*options: Decorator) -> Decorator:
    """Several options as one decorator."""

    def apply(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return apply


class ListsDefoci(click.Command):
    """Lets ``--defocus`` take all the numbers that follow it, which click cannot say."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        joined: list[str] = []
        for word in args:
            if joined[-2:-1] == ["--defocus"] and re.fullmatch(r"[-+]?\.?\d[-+.,\deE]*", word):
                joined[-1] += f",{word}"
            else:
                joined.append(word)
        return super().parse_args(ctx, joined)


def numbers(name: str, texts: tuple[str, ...]) -> list[float]:
    """The values of an option, parted by commas or blanks."""
    try:
        return [float(word) for text in texts for word in plain(text).replace(",", " ").split()]
    except ValueError:
        raise InputError(f"{name} takes numbers, got {' '.join(texts)!r}") from None


def numbers_or_file(name: str, texts: tuple[str, ...]) -> list[float] | Path:
    """As `numbers`, but one text that is none names a file."""
    try:
        return numbers(name, texts)
    except InputError:
        if len(texts) == 1:
            return Path(texts[0])
    raise InputError(f"{name} takes numbers or one file, got {' '.join(texts)!r}")


def curve(name: str, text: str) -> list[float] | Path:
    """A detector's curve, or its file, whose name may be a number such as the voltage."""
    return Path(text) if os.path.isfile(text) else numbers_or_file(name, (text,))


def named(name: str, texts: tuple[str, ...]) -> dict[str, float]:
    """The values of an option that is given as NAME=VALUE."""
    try:
        return {key: float(value) for key, value in (text.split("=") for text in texts)}
    except ValueError:
        raise InputError(f"{name} takes NAME=VALUE, as in C30=1e4") from None


def table(rows: Sequence[Sequence[str]]) -> str:
    """Rows of cells, in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def file(name: str) -> Decorator:
    return click.argument(name, type=PATH)


def output(description: str, default: str | None) -> Decorator:
    """``--force`` goes into the context's ``meta``, which the commands that it invokes share."""
    return group(
        click.option("-o", "--output", type=PATH, default=default, help=description),
        click.option(
            "--force",
            is_flag=True,
            expose_value=False,
            callback=lambda context, _, given: context.meta.update(force=given),
            help="Replace files that were made from other inputs.",
        ),
    )


def forced() -> bool:
    return bool(click.get_current_context().meta["force"])


contrast = click.option(
    "--contrast",
    type=click.Choice(CONTRASTS),
    default=PHASE,
    help="Projections, as from ADF-STEM, need no defocus and no energy.",
)
aberration = click.option(
    "--aberration", multiple=True, metavar="C30=1e4", help="In Å or radians; repeatable."
)
species = click.option("--species", metavar="O,Si", help="The elements that are present.")
substrate = click.option(
    "--substrate", metavar="C", help="The elements of a film on which the specimen rests."
)
truth = click.option("--truth", type=PATH, help="True atoms, used only for the score.")
seed = click.option("--seed", type=click.IntRange(0), default=0)
threads = click.option("--threads", type=int, help="CPU threads.  [default: all usable cores]")
quiet = click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")
machine = group(
    click.option("--device", type=click.Choice(DEVICES), default="auto"),
    threads,
    quiet,
)
solver = group(
    click.option("--iterations", type=int, help="Exactly this many.  [default: until converged]"),
    click.option("--shape", type=int, nargs=3, metavar="Z Y X", help="Of the volume, in voxels."),
    click.option("--thickness", type=float, help="Of a film that extends past the field, in Å."),
    click.option("--voxel-size", type=float, help="In Å.  [default: as the images' detail needs]"),
    click.option("--binning", type=int, help="Planes of voxels in each slice."),
    click.option("--regularizer", type=click.Choice(list(STRENGTHS)), default="tv"),
    click.option("--weight", type=float, help="Of the regulariser in each iteration, in V."),
    click.option("--step", type=float, help="On one tilt's gradient, in V²."),
    click.option("--batch", type=int, help="Tilts for each update.  [default: 1 for each rank]"),
    click.option("--seed", default=0, help="Of the tilts' order."),
    click.option("--initial", type=PATH, help="A volume to start from."),
    click.option(
        "--support",
        metavar="cylinder|box|FILE",
        help="Where the specimen may be; a file holds a mask.  [default: cylinder; box for a slab]",
    ),
)
align = click.option(
    "--align", is_flag=True, help="Also find the shifts, defoci, angles and aberrations."
)
resuming = group(
    click.option(
        "--checkpoint-every",
        type=click.IntRange(1),
        metavar="N",
        help="Iterations.  [default: about a minute]",
    ),
    click.option("--resume", is_flag=True, help="Go on from the checkpoint, if there is one."),
)
stage = group(
    click.option("--alignment", type=PATH, help="Apply what an earlier --align found."),
    click.option("--checkpoint", type=PATH, help="Its file.  [default: OUTPUT.checkpoint]"),
    resuming,
)
tracer = group(
    click.option("--threshold", type=float, help="The least intensity of an atom."),
    click.option("--min-distance", type=float, help="Closer sites are one atom, in Å."),
)
