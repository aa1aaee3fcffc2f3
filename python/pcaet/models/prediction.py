"""The images that a reconstruction predicts."""

import math
from dataclasses import replace

from ..physics.reconstruction import Reconstruction
from ..physics.series import TiltSeries
from ..runtime.arrays import Images
from ..runtime.checks import InputError
from ..runtime.communicator import Communicator
from ..runtime.cpu import CpuBackend
from .region import checked_region
from .views import Views
from .voxels import VoxelModel


def predict(series: TiltSeries, result: Reconstruction, tilt: int) -> Images:
    """``[frame, y, x]`` at one tilt: intensities over vacuum, or line integrals."""
    if not math.isclose(result.voxel_size, series.pixel_size, rel_tol=1e-5):
        raise InputError(
            f"the potential has voxels of {result.voxel_size:g} Å, but the series pixels "
            f"of {series.pixel_size:g} Å; give the series that it was made from"
        )
    support = "cylinder" if result.settings.get("support") == "cylinder" else "box"
    backend = CpuBackend(1)
    views = Views.of(series)
    if mtf := result.settings.get("mtf"):
        views = replace(views, microscope=replace(views.microscope, mtf=mtf))
    region = checked_region(views, result.potential.shape, support, Communicator())
    model = VoxelModel(backend, region.grid(views, result.settings.get("binning")), None)
    model.load(backend.pack(result.potential))
    return model.intensities(tilt)
