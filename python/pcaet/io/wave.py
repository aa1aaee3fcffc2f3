"""Exit waves in an HDF5 file."""

from ..focal.result import ExitWave
from . import alignment, hdf5
from .paths import StrPath


def save_wave(path: StrPath, result: ExitWave) -> None:
    """Write the waves, with their alignment if they have one, creating or replacing `path`."""
    with hdf5.create(path, "pcaet-wave") as file:
        file.attrs.update(pixel_size=result.pixel_size, energy=result.energy, gain=result.gain)
        for name in ("wave", "unexplained", "converged"):
            file[name] = getattr(result, name)
        if result.alignment is not None:
            alignment.write(file.create_group("alignment"), result.alignment)
