"""``pcaet simulate``."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
import numpy as np

from .. import io
from ..physics.series import PROJECTION
from ..runtime import checks
from ..simulation import images
from . import _experiment, _options

if TYPE_CHECKING:
    from ase import Atoms


def _centre(atoms: Atoms, wanted: bool | None, quiet: bool) -> None:
    """Move the atoms to the origin: if that is `wanted`, or by default if they lie far off."""
    middle = (atoms.positions.max(axis=0) + atoms.positions.min(axis=0)) / 2
    size = np.ptp(atoms.positions, axis=0)
    if wanted or (wanted is None and np.abs(middle).max() > size.max() / 4 + 2):
        atoms.positions -= middle
        moved = ", ".join(f"{-value:.2f}" for value in middle)
        _options.say(f"centred the structure by moving it ({moved}) Å", quiet)


def _imperfections(seed: int, tilts: int, defoci: int, options: dict[str, Any]) -> dict[str, Any]:
    """Random errors of the rms sizes in `options`, which are taken out of it."""
    rng = np.random.default_rng([seed, 1])
    shapes = {
        "shifts": (tilts, defoci, 2),
        "defocus_errors": (tilts, defoci),
        "tilt_errors": (tilts,),
    }
    errors = {}
    for name, shape in shapes.items():
        size = checks.number(name, options.pop(name), least=0)
        errors[name] = size * rng.standard_normal(shape)
    return errors


@click.command(cls=_options.ListsDefoci)
@click.argument("structure", type=_options.PATH)
@_options.output("The series. The truth goes beside it, as NAME_atoms.xyz.", "series.h5")
@_experiment.views
@click.option(
    "--dose",
    type=float,
    default=images.DOSE,
    show_default=True,
    help="In e/Å², for the whole series; inf is noiseless.",
)
@click.option("--image-shape", type=int, nargs=2, metavar="Y X", help="[default: fits the atoms]")
@_experiment.imaging
@click.option(
    "--frozen-phonons",
    type=click.IntRange(0),
    default=0,
    help="Average each tilt over so many, for thermal diffuse scattering.",
)
@_options.contrast
@click.option("--protocol", type=click.Choice(images.PROTOCOLS), default="atoms", show_default=True)
@click.option("--oversampling", type=int, help="Of the wave.  [default: to 0.17 Å]")
@click.option("--shifts", type=float, default=0.0, help="Undeclared image shifts, rms in Å.")
@click.option("--defocus-errors", type=float, default=0.0, help="Undeclared, rms in Å.")
@click.option("--tilt-errors", type=float, default=0.0, help="Undeclared, rms in degrees.")
@click.option("--axis-error", type=float, default=0.0, help="Undeclared, in degrees from +y to -x.")
@click.option("--absorption", type=float, default=0.0, help="A fraction of the potential.")
@click.option("--aberration-error", multiple=True, metavar="C12=15", help="Undeclared; repeatable.")
@click.option(
    "--centre/--no-centre",
    default=None,
    help="Move the structure to the origin.  [default: if it is far off]",
)
@click.option("--allow-outside", is_flag=True, help="Accept atoms beyond the images' edge.")
@_experiment.needle
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
@_options.machine
def simulate(structure: Path, output: Path, seed: int, dose: float, **options: Any) -> None:
    """Simulate a tilt series. The defaults are the paper's.

    STRUCTURE is any file that ASE reads, or the word "needle" for the paper's specimen.
    """
    truth, record = (_options.beside(output, end) for end in ("_atoms.xyz", "_errors.h5"))
    names = (structure, options["glass"], options["mtf"], options["noise_spectrum"])
    inputs = [Path(name) for name in names if name]
    for path in (output, truth, record):
        io.check_output(path, inputs)
    atoms = _experiment.specimen(structure, seed, options)
    centre = options.pop("centre")
    if str(structure) != _experiment.NEEDLE:
        _centre(atoms, centre, options["quiet"])
    angles = images.even_tilts(options.pop("tilts"), options.pop("span"))
    defocus = _options.numbers("--defocus", options.pop("defocus"))
    if options["contrast"] == PROJECTION:
        defocus = [0.0]
    errors = _imperfections(seed, len(angles), len(defocus), options)
    hidden = _options.named("--aberration-error", options.pop("aberration_error"))
    microscope = _experiment.microscope(options)
    quiet = options.pop("quiet")
    series = images.simulate(
        atoms,
        tilt_angles=angles,
        defocus=defocus,
        microscope=microscope,
        dose=None if dose == math.inf else dose,
        seed=seed,
        aberration_errors=hidden,
        progress=not quiet,
        **(options | errors),
    )
    io.save_series(output, series)
    io.save_atoms(truth, atoms)
    _options.say(f"{output}: {' × '.join(map(str, series.images.shape))} pixels", quiet)
    _options.say(f"{truth}: the true {len(atoms)} atoms", quiet)
    if hidden or options["axis_error"] or any(values.any() for values in errors.values()):
        import h5py

        with io.atomic_path(record) as temporary, h5py.File(temporary, "w") as file:
            file["shifts"] = errors["shifts"]
            file["defocus"] = series.defocus + errors["defocus_errors"]
            file["tilt_angles"] = series.tilt_angles + errors["tilt_errors"]
            file.attrs.update(hidden, tilt_axis=options["axis_error"])
        _options.say(f"{record}: the true shifts, defoci and angles", quiet)
