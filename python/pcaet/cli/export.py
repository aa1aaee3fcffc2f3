"""``pcaet export``."""

from pathlib import Path

import h5py

from .. import io
from . import _options
from ._options import command, option, say
from ._outputs import claim


@command("result")
@_options.output("Its name tells the format.", "potential.mrc")
@option("--format", str, "For atoms: ASE's name of a format, such as lammps-data.")
def export(result: Path, output: Path, format: str | None, quiet: bool) -> None:
    """Write a run's potential.h5 or atoms.xyz for other programs.

    A potential goes into .mrc, tomviz's .emd or .npy, in the frame of its atoms. Atoms go into any
    format that ASE writes, such as POSCAR, .pdb, .cif, or .lmp for LAMMPS.
    """
    with claim([output], [result]):
        if h5py.is_hdf5(result):
            io.save_result(output, io.load_result(result))
        else:
            io.save_atoms(output, io.load_atoms(result), format=format)
    say(f"wrote {output}", quiet)
