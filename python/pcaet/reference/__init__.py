"""The functions of `pcaet.ops` in plain float64 numpy: the definitions that the kernels must meet.

They take the same arguments, check none of them, and ignore ``threads`` and ``device``.
"""

from .deposit import atom_slices, atom_slices_gradient
from .diffraction import diffraction_intensities, diffraction_intensities_gradient, diffraction_loss
from .imaging import amplitude_loss, image_intensities, image_intensities_gradient
from .projection import projections, projections_adjoint
from .propagation import multislice, multislice_gradient
from .proximal import prox_l1, prox_tv
from .rotation import (
    bin_slices,
    bin_slices_adjoint,
    project,
    project_adjoint,
    rotate,
    rotate_adjoint,
)

__all__ = [
    "amplitude_loss",
    "atom_slices",
    "atom_slices_gradient",
    "bin_slices",
    "bin_slices_adjoint",
    "diffraction_intensities",
    "diffraction_intensities_gradient",
    "diffraction_loss",
    "image_intensities",
    "image_intensities_gradient",
    "multislice",
    "multislice_gradient",
    "project",
    "project_adjoint",
    "projections",
    "projections_adjoint",
    "prox_l1",
    "prox_tv",
    "rotate",
    "rotate_adjoint",
]
