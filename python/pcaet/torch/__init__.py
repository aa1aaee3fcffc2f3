"""The kernels as PyTorch custom ops, with autograd through their own adjoints.

The functions have the arguments of their namesakes in `pcaet.ops`, and give float32 or complex64
tensors on the device of their inputs. Volumes may be complex. Each function says what its gradients
reach. On a GPU the work is queued on torch's current stream. ``threads`` defaults to
``torch.get_num_threads()``. As in torch, NaN is passed on and not refused, and a call with ``out``
is not differentiable.
"""

try:
    import torch  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "torch":
        raise
    raise ModuleNotFoundError(
        "pcaet.torch needs PyTorch; install it with pip install torch", name="torch"
    ) from None

from ._atoms import atom_slices
from ._diffraction import diffraction_intensities, diffraction_loss
from ._geometry import project, projections, rotate
from ._proximal import prox_tv
from ._waves import image_intensities, multislice

__all__ = [
    "atom_slices",
    "diffraction_intensities",
    "diffraction_loss",
    "image_intensities",
    "multislice",
    "project",
    "projections",
    "prox_tv",
    "rotate",
]
