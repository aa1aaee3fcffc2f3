"""``pcaet reconstruct``."""

from typing import Any

from .. import io
from ..pipeline import reconstruction
from ..runtime.mpi import world
from . import _options
from ._options import command
from ._stage import run_stage


@command("series")
@_options.output("The potential: .h5, .mrc, .emd or .npy.", "potential.h5")
@_options.solver
@_options.align
@_options.stage
@_options.mpi
@_options.machine
def reconstruct(mpi: bool, **options: Any) -> None:
    """Recover the potential from a tilt series.

    Settings that are left out are derived from the series, and stored in an .h5 result. With
    --align, what was found is also written beside it, as NAME_alignment.h5.
    """
    comm = world() if mpi else None
    io.check_volume_suffix(options["output"], shared=comm is not None and comm.Get_size() > 1)
    run_stage(reconstruction.reconstruct, [], comm=comm, **options)
