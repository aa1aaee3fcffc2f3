"""Ordinary linear tomography with SciPy's lsqr.

    python examples/linear_tomography.py [HAADF.mrc]

The angles are read from the .rawtlt file beside the stack. With no stack, a phantom stands in.
"""

import sys
import warnings
from pathlib import Path

import mrcfile
import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import lsqr
from threadpoolctl import threadpool_limits

from pcaet import operators


def measured(path):
    """Images [tilt, y, x] with vacuum at zero, binned by two, and their angles."""
    with warnings.catch_warnings(action="ignore"), mrcfile.open(path, permissive=True) as file:
        images = file.data.astype(np.float32)  # FEI's headers are not standard
    images -= np.median(images)
    count, ny, nx = images.shape
    images = images[:, : ny // 2 * 2, : nx // 2 * 2].reshape(count, ny // 2, 2, nx // 2, 2)
    return images.mean(axis=(2, 4)), np.loadtxt(path.with_suffix(".rawtlt"))


def phantom():
    """The exact projections of three Gaussian blobs that turn about y."""
    angles = np.arange(-76.0, 77, 2)
    turn, (y, x) = np.radians(angles)[:, None, None], np.ogrid[-31.5:32, -31.5:32]
    images = 0
    for cx, cy, cz, width in [(0, 0, 0, 7), (14, 10, 4, 3), (-8, -14, -11, 4)]:
        across = x - cx * np.cos(turn) - cz * np.sin(turn)
        images += width * np.exp(-(across**2 + (y - cy) ** 2) / (2 * width**2))
    return images, angles


def centred(images):
    """A first alignment, which puts each image's centre of mass on the tilt axis."""
    centres = np.array([ndimage.center_of_mass(image) for image in images])
    shifts = (np.array(images.shape[1:]) - 1) / 2 - centres
    return np.array([ndimage.shift(*pair, order=1) for pair in zip(images, shifts, strict=True)])


def tilt_axis(images):
    """The axis along which the profile of the mass is the same at every tilt."""
    change = {"x": images.sum(axis=1).std(axis=0).sum(), "y": images.sum(axis=2).std(axis=0).sum()}
    return min(change, key=change.get)


images, angles = measured(Path(sys.argv[1])) if len(sys.argv) > 1 else phantom()
axis = tilt_axis(images)
images = centred(images)
_, ny, nx = images.shape
shape = (ny if axis == "x" else nx, ny, nx)

# Every seventh image is left out, to see whether the volume predicts it.
unseen = np.arange(len(angles)) % 7 == 3
projection = operators.projection(shape, angles[~unseen], axis=axis)
with threadpool_limits(1, "blas"):  # or its idle threads spin on the kernels' cores
    volume = lsqr(projection, images[~unseen].ravel(), iter_lim=10)[0]

predicted = operators.projection(shape, angles[unseen], axis=axis) @ volume
error = np.linalg.norm(predicted - images[unseen].ravel()) / np.linalg.norm(images[unseen])
print(f"a volume of {shape}, with the tilt axis along {axis}")
print(f"it predicts the unseen images within {error:.1%}")
