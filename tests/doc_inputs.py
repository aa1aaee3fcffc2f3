"""The small files that the manual's snippets take as given."""

import functools

import mrcfile
import numpy as np

import pcaet


@functools.cache
def _truth():
    return pcaet.needle(diameter=14, shell=3)


@functools.cache
def _series():
    return pcaet.simulate(
        _truth(), tilt_angles=range(-90, 90, 12), defocus=[150, 300], dose=100_000, device="cpu"
    )


WRITERS = {
    "series.h5": lambda path: pcaet.save_series(path, _series()),
    "tilts.mrc": lambda path: mrcfile.write(path, np.concatenate(_series().images)),
    "tilts.tlt": lambda path: np.savetxt(path, _series().tilt_angles),
}


def write(code):
    """Write the files that `code` names into the current folder."""
    for name, writer in WRITERS.items():
        if name in code:
            writer(name)
