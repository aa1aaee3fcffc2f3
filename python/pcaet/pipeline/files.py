"""Reading, storing and announcing a stage's files, for `run` and for the one-stage commands."""

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .. import io
from ..io import run_record
from ..io.paths import as_path
from ..models.modes import mode_of_result
from ..models.region import SUPPORTS
from ..physics.alignment import Alignment
from ..physics.reconstruction import Reconstruction
from ..physics.series import TiltSeries
from ..runtime.checks import FitError
from ..runtime.mpi import communicator_of
from ..runtime.signals import DeferredSignals

_HELD_BYTES = 1 << 26
# A dict holds the entries of a validation.
_WRITERS: dict[type, Any] = {Alignment: io.save_alignment, dict: run_record.write_validation}


def held_if_small(series: TiltSeries) -> TiltSeries:
    """Read a small lazy series into memory, or each pass over it would decompress it anew."""
    small = series.images.size * series.images.dtype.itemsize <= _HELD_BYTES
    return replace(series, images=np.asarray(series.images)) if small else series


def volume_files(options: Mapping[str, Any]) -> dict[str, Path]:
    """Those of the solver's options that name a file."""
    return {
        name: as_path(value)
        for name in ("initial", "support")
        if isinstance(value := options.get(name), str | os.PathLike) and value not in SUPPORTS
    }


def open_volumes(options: Mapping[str, Any], series: TiltSeries) -> dict[str, Any]:
    """The volumes of `volume_files`, as lazy arrays."""
    size = options.get("voxel_size") or series.pixel_size
    return {name: io.open_volume(path, size)[0] for name, path in volume_files(options).items()}


def checkpoint_beside(output: Path) -> Path:
    """The checkpoint of the stage that writes `output`."""
    return output.with_name(output.name + ".checkpoint")


def say(message: str, quiet: bool = False) -> None:
    """Tell the user what was done."""
    if not quiet:
        import click  # whose echo copes with a terminal that is set to ASCII

        click.echo(message)


def require_success(product: Any, run: object = None) -> None:
    """Raise `FitError` if a potential, or atoms, are flagged as failed."""
    found = product.settings if isinstance(product, Reconstruction) else product.info
    if not found.get("explained", True):
        raise FitError(found.get("cause", "the atoms do not explain the images"), run)


def describe(product: Any) -> str:
    """What a stage has made, in one line."""
    if isinstance(product, Reconstruction):
        chosen = product.settings
        prior = f"{chosen['regularizer']} weight {chosen['weight']:.3g}"
        if not (mode := mode_of_result(product)).additive:
            prior = f"binning {chosen['binning']}, {prior} {mode.unit}"
        return (
            f"{' × '.join(map(str, chosen['shape']))} voxels after {chosen['iterations']} "
            f"iterations on the {chosen['device']} device ({prior})"
        )
    if isinstance(product, Alignment):
        return str(product)
    if isinstance(product, dict):
        phrases = {
            "position_error": "position error {:.1f} pm",
            "resolution": "resolution {:.2f} Å",
            "atoms_agree": "the halves share {:.1f}% of their atoms",
            "species_agree": "and {:.1f}% of the species",
        }
        known = (text.format(product[k]) for k, text in phrases.items() if product[k] is not None)
        return ", ".join(known) or "the halves agree on nothing"
    counts = ", ".join(f"{n} {name}" for name, n in sorted(product.symbols.formula.count().items()))
    fit = product.info.get("chi_squared")
    notes = (f" ({counts})" if counts else "") + (f", χ² per pixel {fit:.3f}" if fit else "")
    if "r_factor" in product.info:
        notes += f", R factor {product.info['r_factor']:.3f}"
    for symbol, share in product.info.get("missed", {}).items():
        if share > 0.02:
            notes += f"; this dose hides about {share:.0%} of any {symbol}"
    return f"{len(product)} atoms{notes}"


def store(
    made: Mapping[Path, Any], writing: AbstractContextManager[object], quiet: bool, comm: Any = None
) -> None:
    """Write the products that are not None inside the `writing` block, with signals deferred.

    All the ranks write their rows of a potential, and the first one the rest.
    """
    made = {path: product for path, product in made.items() if product is not None}
    with DeferredSignals(), communicator_of(comm) as ranks, writing:
        for path, product in made.items():
            if isinstance(product, Reconstruction):
                io.save_result(path, product, comm=comm)
            elif ranks.rank == 0:
                _WRITERS.get(type(product), io.save_atoms)(path, product)
    for path, product in () if quiet else made.items():
        say(f"{path}: {describe(product)}")
