"""A reconstruction in an HDF5 file, or its potential alone in MRC, EMD or NumPy form."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ..physics.alignment import Alignment
from ..physics.reconstruction import Reconstruction
from ..runtime import checks
from ..runtime.checks import InputError
from ..runtime.mpi import communicator_of
from . import alignment, emd, hdf5, mrc
from .atomic import atomic_path
from .metadata import Contents, Setting
from .paths import StrPath, as_path

_FORMAT = "pcaet-result"
# These write the potential alone, given the path and the voxel size.
_EXPORTS: dict[str, Callable[..., None]] = {
    ".mrc": mrc.write,
    ".emd": emd.write,
    ".npy": lambda path, volume, _: np.save(path, volume),
}
_SUFFIXES = (".h5", ".hdf5", *_EXPORTS)


def check_volume_suffix(path: StrPath, *, shared: bool = False) -> None:
    """Refuse a `path` whose suffix names no format that `save_result` writes, alone or `shared`."""
    suffix = as_path(path).suffix.lower()
    if shared and suffix in _EXPORTS:
        raise InputError(f"{suffix} output does not work under MPI", f"end {path} in .h5")
    if suffix not in _SUFFIXES:
        raise InputError(
            f"cannot tell which format to write from the name {path}",
            f"end it in one of {', '.join(_SUFFIXES)}",
        )


@checks.public
def load_result(path: StrPath) -> Reconstruction:
    """Read a reconstruction.

    Parameters
    ----------
    path
        An HDF5 file with ``format="pcaet-result"``. `load_volume` reads other volumes.

    Returns
    -------
    Reconstruction
        The potential in V, the voxel size in Å, the cost and the settings.
    """
    with hdf5.read(path, _FORMAT) as file:
        potential = checks.real_array(file.label("potential"), file.array("potential"), "z, y, x")
        return Reconstruction(
            potential.astype(np.float32, copy=False),
            file.array("cost").astype(float).ravel(),
            _voxel_size(file),
            *_findings(file),
        )


def _voxel_size(file: hdf5.Reader) -> float:
    return checks.number(file.label("voxel_size"), file.attribute("voxel_size"), above=0)


def _findings(file: hdf5.Reader) -> tuple[dict[str, Any], Alignment | None]:
    settings = dict(json.loads(hdf5.first(file.root, "settings") or "{}"))
    return settings, alignment.read(file, "alignment/") if "alignment" in file.root else None


def findings_in_result(path: Path) -> tuple[dict[str, Any], Alignment | None]:
    """The settings and any alignment of a result file, without its potential."""
    with hdf5.read(path, _FORMAT) as file:
        return _findings(file)


def read_potential(path: Path) -> Contents:
    """The unread potential of a result file, and its voxel size."""
    with hdf5.read(path, _FORMAT) as file:
        size = Setting(_voxel_size(file), str(path))
        return Contents(file.lazy("potential"), {"pixel_size": size})


@checks.public
def save_result(path: StrPath, result: Reconstruction, *, comm: Any = None) -> None:
    """Write a reconstruction in the format that the suffix names.

    Parameters
    ----------
    path
        ``.h5`` or ``.hdf5`` keeps everything, ``.mrc`` and tomviz's ``.emd`` the potential (V)
        and its place among the atoms, and ``.npy`` the potential alone.
    result
        The reconstruction.
    comm
        The communicator that `reconstruct` was given. All its ranks make this call, and write
        their rows into one HDF5 file.
    """
    with communicator_of(comm) as ranks:
        path = as_path(path)
        check_volume_suffix(path, shared=ranks.size > 1)
        checks.instance("result", result, Reconstruction)
        if ("rows" in result.settings and "shape" in result.settings) != (ranks.size > 1):
            raise InputError(
                "give the comm that reconstruct was given",
                "under MPI each rank's result is only some rows of the volume",
            )
        potential = result.potential
        if ranks.size == 1 or potential.size:
            potential = checks.real_array("potential", potential, "z, y, x")
        potential = np.ascontiguousarray(potential, np.float32)
        voxel_size = checks.number("voxel_size", result.voxel_size, above=0)
        if export := _EXPORTS.get(path.suffix.lower()):
            with atomic_path(path) as temporary:
                export(temporary, potential, voxel_size)
            return
        settings = dict(result.settings)
        nz, own, nx = potential.shape
        heights = ranks.allgather(own)
        first = sum(heights[: ranks.rank])
        if ranks.size > 1:
            del settings["rows"]
        text = json.dumps(settings, default=_as_json)

        def write(file: hdf5.Group) -> None:
            if ranks.rank == 0:
                file.attrs.update(voxel_size=voxel_size, settings=text)
                file["cost"] = np.asarray(result.cost, float)
                if result.alignment:
                    alignment.write(file.create_group("alignment"), result.alignment)
            whole = file.require_dataset("potential", (nz, sum(heights), nx), np.float32)
            whole[:, first : first + own] = potential

        hdf5.create_shared(path, _FORMAT, ranks, write)


def _as_json(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    raise InputError(f"a setting is a {type(value).__name__}", "give numbers or text")
