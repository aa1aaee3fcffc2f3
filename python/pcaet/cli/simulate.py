"""``pcaet simulate``."""

import math
from pathlib import Path
from typing import Any

import click
import numpy as np
from ase import Atoms

from .. import io
from ..io import hdf5
from ..physics.series import has_lens
from ..runtime import checks
from ..simulation import images
from . import _experiment, _options
from ._options import command, option, say
from ._outputs import beside, claim


def _centre(atoms: Atoms, wanted: bool | None, quiet: bool) -> None:
    """Move the atoms to the origin: if that is `wanted`, or by default if they lie far off."""
    middle = (atoms.positions.max(axis=0) + atoms.positions.min(axis=0)) / 2
    size = np.ptp(atoms.positions, axis=0)
    if wanted or (wanted is None and np.abs(middle).max() > size.max() / 4 + 2):
        atoms.positions -= middle
        moved = ", ".join(f"{-value:.2f}" for value in middle)
        say(f"centred the structure by moving it ({moved}) Å", quiet)


def _draw_errors(options: dict[str, Any]) -> bool:
    """Replace the rms sizes in `options` by random errors. Returns whether there are any."""
    rng = np.random.default_rng([options["seed"], 1])
    tilts, defoci = len(options["tilt_angles"]), len(options["defocus"])
    shapes = {
        "shifts": (tilts, defoci, 2),
        "defocus_errors": (tilts, defoci),
        "tilt_errors": (tilts,),
    }
    for name, shape in shapes.items():
        options[name] = checks.number(name, options[name], least=0) * rng.standard_normal(shape)
    return any(options[name].any() for name in shapes)


@command("structure", cls=_options.ListsDefoci)
@_options.output("The series. The truth goes beside it, as NAME_atoms.xyz.", "series.h5")
@_experiment.imaging
@option("--image-shape", int, "[default: fits the atoms]", "Y X", nargs=2)
@option(
    "--frozen-phonons",
    click.IntRange(0),
    "Average each tilt over so many, for thermal diffuse scattering.",
    default=0,
)
@_options.contrast
@option("--protocol", images.PROTOCOLS, default="atoms")
@option("--oversampling", int, "Of the wave.  [default: to 0.17 Å]")
@option("--shifts", 0.0, "Undeclared image shifts, rms.", "Å")
@option("--defocus-errors", 0.0, "Undeclared, rms.", "Å")
@option("--tilt-errors", 0.0, "Undeclared, rms in degrees.")
@option("--axis-error", 0.0, "Undeclared, in degrees from +y to -x.")
@option("--absorption", 0.0, "A fraction of the potential.")
@option("--aberration-error", str, "Undeclared; repeatable.", "C12=15", multiple=True)
@option(
    "--centre/--no-centre", None, "Move the structure to the origin.  [default: if it is far off]"
)
@option("--allow-outside", False, "Accept atoms beyond the images' edge.")
@_experiment.needle
@_options.seed
@_options.machine
def simulate(
    structure: Path, output: Path, centre: bool | None, quiet: bool, **options: Any
) -> None:
    """Simulate a tilt series. The defaults are the paper's.

    STRUCTURE is any file that ASE reads, or the word "needle" for the paper's specimen.
    """
    names = (options["glass"], options["mtf"], options["noise_spectrum"])
    inputs = [Path(name) for name in names if name]
    recipe = sorted(item for item in options.items() if item[0] not in ("device", "threads"))
    atoms = _experiment.convert(structure, options)
    if structure != _experiment.NEEDLE:
        _centre(atoms, centre, quiet)
    if not has_lens(options["contrast"]):
        options["defocus"] = [0.0]
    if options["dose"] == math.inf:
        options["dose"] = None
    hidden = _options.aberrations("--aberration-error", options.pop("aberration_error"))
    truth, record = beside(output, "_atoms.xyz"), beside(output, "_errors.h5")
    imperfect = _draw_errors(options) or hidden or options["axis_error"]
    data = [] if structure == _experiment.NEEDLE else [structure]
    with claim([output, truth, record][: 3 if imperfect else 2], data, inputs, recipe):
        series = images.simulate(atoms, aberration_errors=hidden, progress=not quiet, **options)
        io.save_series(output, series)
        io.save_atoms(truth, atoms)
        if imperfect:
            with hdf5.create(record, "pcaet-errors") as file:
                file["shifts"] = options["shifts"]
                file["defocus"] = series.defocus + options["defocus_errors"]
                file["tilt_angles"] = series.tilt_angles + options["tilt_errors"]
                file.attrs.update(hidden, tilt_axis=options["axis_error"])
    say(f"{output}: {' × '.join(map(str, series.images.shape))} pixels", quiet)
    say(f"{truth}: the true {len(atoms)} atoms", quiet)
    say(f"{record}: the true shifts, defoci and angles", quiet or not imperfect)
