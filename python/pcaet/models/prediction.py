"""The images that a reconstruction predicts."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..physics.reconstruction import Reconstruction
from ..physics.series import TiltSeries
from ..runtime import devices
from ..runtime.arrays import Images
from ..runtime.checks import InputError
from ..runtime.communicator import Communicator
from .region import checked_region
from .views import Views
from .voxels import VoxelModel


def predict(
    series: TiltSeries, result: Reconstruction, tilts: Iterable[int], threads: int | None = None
) -> Images:
    """``[tilt, frame, y, x]`` at the given tilts: intensities over vacuum, or line integrals."""
    if not math.isclose(result.voxel_size, series.pixel_size, rel_tol=1e-5):
        raise InputError(
            f"the potential has voxels of {result.voxel_size:g} Å, but the series pixels "
            f"of {series.pixel_size:g} Å; give the series that it was made from"
        )
    support = "cylinder" if result.settings.get("support") == "cylinder" else "box"
    backend = devices.for_device("cpu", threads)
    views = Views.of(series)
    if mtf := result.settings.get("mtf"):
        views = replace(views, microscope=replace(views.microscope, mtf=mtf))
    region = checked_region(views, result.potential.shape, support, Communicator())
    model = VoxelModel(backend, region.grid(views, result.settings.get("binning")), None)
    model.load(backend.pack(result.potential))
    return np.array([model.intensities(tilt) for tilt in tilts])
