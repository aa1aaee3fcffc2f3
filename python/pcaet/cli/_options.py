"""Options that several commands share."""

import functools
import os
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import click

from ..io.quantities import KINDS, are_numbers, numbers, quantity
from ..models.priors import STRENGTHS
from ..physics.optics import UNITS
from ..physics.series import CONTRASTS, PHASE
from ..pipeline.files import say as say
from ..runtime.checks import InputError
from ..runtime.devices import DEVICES

Decorator: TypeAlias = Callable[[Callable[..., Any]], Callable[..., Any]]

#: The readers say what is wrong with a path, in their own words.
PATH = click.Path(path_type=Path, readable=False)


def _in_unit(unit: str) -> Callable[[Any], float]:
    def convert(value: Any) -> float:
        with suppress(ValueError):
            return quantity(str(value), unit)
        raise click.BadParameter(f"{value!r} is no number in {unit}, or with a unit of that kind.")

    return convert


def option(
    names: str, kind: Any, help: str | None = None, metavar: str | None = None, **more: Any
) -> Decorator:
    """`click.option`, whose `kind` is a type, the choices, a default, or False for a flag.

    A number whose `metavar` is a unit may be given in another.
    """
    if isinstance(kind, type | click.ParamType):
        more["type"] = PATH if kind is Path else kind
    elif isinstance(kind, tuple | list | dict):
        more["type"] = click.Choice(list(kind))
    else:
        more.update(default=kind, is_flag=kind is False or None)
    if metavar in KINDS:
        more["type"] = _in_unit(metavar)
    return click.option(*names.split(), help=help, metavar=metavar, **more)


def group(*options: Decorator) -> Decorator:
    """Several options as one decorator."""
    return lambda command: functools.reduce(lambda inner, add: add(inner), options[::-1], command)


class ListsDefoci(click.Command):
    """Lets ``--defocus`` take all the numbers that follow it, which click cannot say."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        joined: list[str] = []
        for word in args:
            if joined[-2:-1] == ["--defocus"] and are_numbers(word):
                joined[-1] += f",{word}"
            else:
                joined.append(word)
        return super().parse_args(ctx, joined)


def aberrations(name: str, texts: tuple[str, ...]) -> dict[str, float]:
    """The values of an option that is given as NAME=VALUE."""
    try:
        pairs = (text.split("=") for text in texts)
        return {key: quantity(value, "rad" if "phi" in key else "Å") for key, value in pairs}
    except ValueError:
        raise InputError(f"{name} takes NAME=VALUE, as in C30=1e4 or C30=1um") from None


def microscope(**defaults: float) -> Decorator:
    """The options for the fields of a `Microscope`, which `convert_microscope` converts."""
    return group(
        *(
            option(
                f"--{name.replace('_', '-')}",
                defaults.get(name, float),
                f"In {unit}.",
                unit if unit in KINDS else None,
            )
            for name, unit in UNITS.items()
        ),
        option(
            "--aberration aberrations",
            str,
            "In Å or radians; repeatable. Cs is C30.",
            "C30=1e4",
            multiple=True,
        ),
        option("--mtf", str, "The detector's, at even steps from 0 to Nyquist.", "1,0.5,0.2|FILE"),
        option("--noise-spectrum", str, "Its shot-noise power, likewise.", "1,0.6,0.3|FILE"),
    )


def convert_microscope(options: dict[str, Any]) -> None:
    """Parse the aberrations and the curves, in place. A curve in a file becomes a `Path`."""
    options["aberrations"] = aberrations("--aberration", options["aberrations"])
    for name in filter(options.get, ("mtf", "noise_spectrum")):
        text = options[name]  # A file's name may be a number, such as the voltage.
        typed = are_numbers(text) and not os.path.isfile(text)
        options[name] = numbers(name, text) if typed else Path(text)


def table(rows: Sequence[Sequence[str]]) -> str:
    """Rows of cells, in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def command(*files: str, **more: Any) -> Callable[[Callable[..., Any]], click.Command]:
    """`click.command`, with these files as its arguments."""
    arguments = group(*(click.argument(name, type=PATH) for name in files))
    return lambda function: click.command(**more)(arguments(function))


def output(description: str, default: str | None) -> Decorator:
    """``--force`` goes into the context's ``meta``, which the commands that it invokes share."""
    return group(
        option("-o --output", Path, description, default=default),
        option(
            "--force",
            False,
            "Replace files that were made from other inputs.",
            expose_value=False,
            callback=lambda context, _, given: context.meta.update(force=given),
        ),
        option("-q --quiet", False, "Print only warnings and errors."),
    )


def forced() -> bool:
    return bool(click.get_current_context().meta["force"])


contrast = option(
    "--contrast",
    CONTRASTS,
    "Projections, as from ADF-STEM, need no defocus and no energy.",
    default=PHASE,
)
species = option("--species", str, "The elements that are present.", "O,Si")
substrate = option("--substrate", str, "The elements of a film on which the specimen rests.", "C")
truth = option("--truth", Path, "True atoms, used only for the score.")
seed = option("--seed", click.IntRange(0), default=0)
threads = option("--threads", int, "CPU threads.  [default: all usable cores]")
machine = group(option("--device", DEVICES, default="auto"), threads)
solver = group(
    option("--iterations", int, "Exactly this many.  [default: until converged]"),
    option("--shape", int, "Of the volume, in voxels.", "Z Y X", nargs=3),
    option("--thickness", float, "Of a film that extends past the field.", "Å"),
    option("--voxel-size", float, "[default: as the images' detail needs]", "Å"),
    option("--binning", int, "Planes of voxels in each slice."),
    option("--regularizer", STRENGTHS, default="tv"),
    option("--weight", float, "Of the regulariser in each iteration, in V."),
    option("--step", float, "On one tilt's gradient, in V²."),
    option("--batch", int, "Tilts for each update.  [default: 1 for each rank]"),
    option("--seed", 0, "Of the tilts' order."),
    option("--initial", Path, "A volume to start from."),
    option(
        "--support",
        str,
        "Where the specimen may be; a file holds a mask.  [default: cylinder; box for a slab]",
        "cylinder|box|FILE",
    ),
)
mpi = option("--mpi", False, "Share the job among the ranks of mpiexec or srun.")
align = option("--align", False, "Also find the shifts, defoci, angles and aberrations.")
resuming = group(
    option("--checkpoint-every", click.IntRange(1), "Iterations.  [default: about a minute]", "N"),
    option("--resume", False, "Go on from the checkpoint, if there is one."),
)
stage = group(
    option("--alignment", Path, "Apply what an earlier --align found."),
    option("--checkpoint", Path, "Its file.  [default: OUTPUT.checkpoint]"),
    resuming,
)
tracer = group(
    option("--threshold", float, "The least intensity of an atom."),
    option("--min-distance", float, "Closer sites are one atom.", "Å"),
)
