"""``pcaet export``."""

from pathlib import Path

from .. import io
from . import _options
from ._options import command, say
from ._outputs import claim


@command("result")
@_options.output("The volume: .mrc, tomviz's .emd, or .npy.", "potential.mrc")
def export(result: Path, output: Path, quiet: bool) -> None:
    """Write a run's potential.h5 for other programs, in the frame of its atoms."""
    io.check_volume_suffix(output)
    with claim([output], [result]):
        loaded = io.load_result(result)
        io.save_result(output, loaded)
    nz, ny, nx = loaded.potential.shape
    say(f"{output}: {nx} × {ny} × {nz} voxels of {loaded.voxel_size:g} Å (x, y, z)", quiet)
