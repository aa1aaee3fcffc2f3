"""The compiled kernels.

Inputs may have any real dtype, order and strides; results are float32 or complex64. ``out`` is a
C-contiguous array of the result's shape and dtype that overlaps no input. ``threads`` defaults to
the cores that the process may use, and never changes a result. On the CPU, the workspaces of the
last few sizes of wave are kept for the next call, within 128 MiB.

numpy arrays, and other host arrays that offer DLPack, run on the CPU and give numpy arrays. cupy
arrays, and other CUDA arrays that offer DLPack or ``__cuda_array_interface__``, run on their GPU
and give cupy arrays, on cupy's current stream. All the arrays of one call must be on one device.
"""

from .deposit import atom_slices, atom_slices_gradient
from .diffraction import diffraction_intensities, diffraction_intensities_gradient, diffraction_loss
from .imaging import amplitude_loss, image_intensities, image_intensities_gradient
from .propagation import MultislicePlan, multislice, multislice_gradient
from .proximal import prox_l1, prox_tv
from .rotation import (
    bin_slices,
    bin_slices_adjoint,
    project,
    project_adjoint,
    rotate,
    rotate_adjoint,
)
from .tomography import projections, projections_adjoint

__all__ = [
    "MultislicePlan",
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
