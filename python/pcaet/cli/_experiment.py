"""The options that describe an experiment, which ``simulate`` and ``plan`` share."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from .. import io
from ..importing import curves
from ..physics import scattering
from ..physics.optics import UNITS, Microscope
from ..runtime import checks
from ..runtime.checks import InputError
from ..simulation import images
from ..simulation.specimen import needle as make_needle
from . import _options

if TYPE_CHECKING:
    from ase import Atoms

NEEDLE = "needle"

views = _options.group(
    click.option("--tilts", type=click.IntRange(1, 10**9), default=images.TILTS, show_default=True),
    click.option(
        "--span",
        type=click.FloatRange(0, 360, min_open=True),
        default=180.0,
        show_default=True,
        help="Of the tilts, in degrees; less than 180 leaves a missing wedge.",
    ),
    click.option(
        "--defocus",
        multiple=True,
        default=[",".join(f"{value:g}" for value in images.DEFOCUS)],
        show_default=True,
        metavar="Å...",
        help="One or more; positive is underfocus.",
    ),
)
imaging = _options.group(
    click.option("--pixel-size", type=float, default=0.5, show_default=True, help="In Å."),
    click.option("--energy", type=float, default=300e3, show_default=True, help="In eV."),
    click.option("--aperture", type=float, default=19.0, show_default=True, help="In mrad."),
    click.option("--focal-spread", type=float, default=0.0, help="In Å."),
    click.option("--convergence", type=float, default=0.0, help="In mrad."),
    _options.aberration,
    click.option("--gain", type=float, help="The camera's counts for each electron.  [default: 1]"),
    click.option("--mtf", metavar="1,0.5,0.2|FILE", help="At even steps from 0 to Nyquist."),
    click.option("--noise-spectrum", metavar="1,0.6,0.3|FILE", help="Shot-noise power, likewise."),
    click.option("--readout-noise", type=float, help="In counts rms."),
    click.option(
        "--thermal-sigma",
        type=float,
        default=scattering.THERMAL_SIGMA,
        show_default=True,
        help="In Å.",
    ),
)
needle = _options.group(
    click.option("--diameter", type=float, help="Of the needle, in Å.  [default: 120]"),
    click.option("--length", type=float, help="Of the needle, in Å.  [default: its diameter]"),
    click.option("--shell", type=float, help="Of the needle, in Å.  [default: 20]"),
    click.option("--vacancies", type=float, help="The part of the needle's atoms to remove."),
    click.option("--glass", type=_options.PATH, help="A periodic cell for the needle's shell."),
)


def _spectrum(name: str, text: str | None) -> list[float] | None:
    """The values of --mtf or --noise-spectrum: numbers, or the file that holds them."""
    if text is None:
        return None
    given = _options.curve(name, text)
    if not isinstance(given, Path):
        return given
    try:
        return list((curves.mtf if name == "mtf" else curves.noise_spectrum)(given))
    except InputError as error:
        raise InputError(f"{checks.option(name)}: {error.cause}", error.cure) from None


def microscope(options: dict[str, Any]) -> Microscope:
    """Takes the microscope's options out of `options`."""
    return Microscope(
        **{name: options.pop(name) for name in UNITS},
        mtf=_spectrum("mtf", options.pop("mtf")),
        noise_spectrum=_spectrum("noise_spectrum", options.pop("noise_spectrum")),
        aberrations=_options.named("--aberration", options.pop("aberration")),
    )


def specimen(structure: Path, seed: int, options: dict[str, Any]) -> Atoms:
    """The atoms of a file, or the needle. Takes the needle's options out of `options`."""
    from ase import Atoms

    names = ("diameter", "length", "shell", "vacancies", "glass")
    recipe = {name: value for name in names if (value := options.pop(name)) is not None}
    if str(structure) == NEEDLE:
        if "glass" in recipe:
            recipe["glass"] = io.load_atoms(recipe["glass"])
        return make_needle(seed=seed, **recipe)
    if recipe:
        raise InputError(f"--{next(iter(recipe))} is for the {NEEDLE}, not for a file")
    positions, elements = scattering.checked_atoms(io.load_atoms(structure))
    return Atoms(elements, positions)
