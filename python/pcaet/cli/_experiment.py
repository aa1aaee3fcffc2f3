"""The options that describe an experiment, which ``simulate`` and ``plan`` share."""

from pathlib import Path
from typing import Any

import click
from ase import Atoms

from .. import io
from ..importing import lists
from ..io.quantities import numbers
from ..physics import scattering
from ..physics.optics import FIELDS, Microscope
from ..runtime import checks
from ..runtime.checks import InputError
from ..runtime.limits import MOST
from ..simulation import images
from ..simulation.specimen import needle as make_needle
from . import _options
from ._options import option

NEEDLE = Path("needle")

imaging = _options.group(
    option("--tilts", click.IntRange(1, MOST["tilts"]), default=images.TILTS),
    option(
        "--span",
        click.FloatRange(0, 360, min_open=True),
        "Of the tilts, in degrees; less than 180 leaves a missing wedge.",
        default=180.0,
    ),
    option(
        "--defocus",
        str,
        "One or more; positive is underfocus.",
        "Å...",
        multiple=True,
        default=[",".join(f"{value:g}" for value in images.DEFOCUS)],
    ),
    option(
        "--dose", images.DOSE, "In e/Å², for the whole series; simulate takes inf for no noise."
    ),
    option("--pixel-size", 0.5, None, "Å"),
    _options.microscope(energy=300e3, aperture=19.0, focal_spread=0.0, convergence=0.0),
    option("--thermal-sigma", scattering.THERMAL_SIGMA, "The atoms' rms motion.", "Å"),
)
needle = _options.group(
    option("--diameter", float, "Of the needle.  [default: 120]", "Å"),
    option("--length", float, "Of the needle.  [default: its diameter]", "Å"),
    option("--shell", float, "Of the needle.  [default: 20]", "Å"),
    option("--vacancies", float, "The part of the needle's atoms to remove."),
    option("--glass", Path, "A periodic cell for the needle's shell."),
)


def _specimen(structure: Path, seed: int, recipe: dict[str, Any]) -> Atoms:
    """The atoms of a file, or the needle of a `recipe`."""
    if structure == NEEDLE:
        if "glass" in recipe:
            recipe["glass"] = io.load_atoms(recipe["glass"])
        return make_needle(seed=seed, **recipe)
    if recipe:
        raise InputError(f"--{next(iter(recipe))} is for the {NEEDLE}, not for a file")
    with checks.refusing_doubts():
        positions, elements = scattering.checked_atoms(io.load_atoms(structure))
    return Atoms(elements, positions)


def convert(structure: Path, options: dict[str, Any]) -> Atoms:
    """Turn these `options` into arguments of `simulate`, in place, and return the specimen."""
    take = options.pop
    names = ("diameter", "length", "shell", "vacancies", "glass")
    recipe = {name: value for name in names if (value := take(name)) is not None}
    _options.convert_microscope(options)
    lens = {name: take(name) for name in FIELDS}
    for name, value in lens.items():
        if isinstance(value, Path):
            with checks.within(checks.option(name)):
                lens[name] = lists.curve(value, name)
    options.update(
        tilt_angles=images.even_tilts(take("tilts"), take("span")),
        defocus=numbers("--defocus", " ".join(take("defocus")), "Å"),
        microscope=Microscope(**lens),
    )
    return _specimen(structure, options.get("seed", 0), recipe)
