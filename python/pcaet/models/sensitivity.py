"""How the loss depends on the way each image was taken, from the moments that the kernels sum."""

import math
from dataclasses import dataclass

import numpy as np

from .._cpu import LENS_MOMENTS
from ..physics import optics, spectra
from ..runtime.arrays import Floats

# The powers of q in the phase of an aberration, whose squares the moments hold too.
_DEGREES = (LENS_MOMENTS[1] + 1) // 2

#: The aberrations (n, m, part) that are refined, as ``Cnm cos(m φnm)`` for the real part and
#: ``Cnm sin(m φnm)`` for the imaginary: astigmatism, coma, three-fold astigmatism and Cs.
LENS_TERMS = (
    *((n, m, part) for n, m in ((1, 2), (2, 1), (2, 3)) for part in (1, 1j)),
    (3, 0, 1),
)
#: The unknowns of each image, in this order.
SHIFT_X, SHIFT_Y, DEFOCUS, LOG_GAIN = range(4)


def _aberration(n: int, m: int, part: complex, wavelength: float) -> Floats:
    """``[b, a]``: the coefficients of qy^b qx^a in the phase χ of 1 Å of an aberration."""
    terms = np.zeros((_DEGREES, _DEGREES))
    rings = (n + 1 - m) // 2
    for k in range(m + 1):  # of (qx + i qy)^m (qx² + qy²)^rings
        for r in range(rings + 1):
            size = math.comb(m, k) * math.comb(rings, r) * (1j**k / part).real
            terms[k + 2 * r, m - k + 2 * (rings - r)] += size
    return 2 * math.pi * wavelength**n / (n + 1) * terms


def _phases(energy: float) -> Floats:
    """``[unknown, b, a]``: χ for a unit of shift x, shift y, defocus, and each lens term."""
    wavelength = optics.wavelength(energy)
    shifts = np.zeros((2, _DEGREES, _DEGREES))
    shifts[SHIFT_X, 0, 1] = shifts[SHIFT_Y, 1, 0] = 2 * math.pi
    lens = [_aberration(*term, wavelength) for term in LENS_TERMS]
    return np.array([*shifts, -_aberration(1, 0, 1, wavelength), *lens])


def lens_gradients(moments: Floats, energy: float) -> Floats:
    """``[..., unknown]``: the loss's gradient by an image's four unknowns and the lens terms."""
    imaginary, real, ray_x, ray_y = np.moveaxis(moments[..., :4, :_DEGREES, :_DEGREES], -3, 0)
    # An aberration also bends the rays, and with them the envelope of a convergent beam.
    powers = np.arange(1, _DEGREES)
    bending = np.zeros_like(real)
    bending[..., 1:] += powers * ray_x[..., :-1]
    bending[..., 1:, :] += powers[:, None] * ray_y[..., :-1, :]
    bending[..., 0, 1] = bending[..., 1, 0] = 0  # a shift moves the image, not the rays in it
    gradients = np.einsum("...ba,kba->...k", imaginary - bending / math.pi, _phases(energy))
    return np.asarray(np.insert(gradients, LOG_GAIN, real[..., 0, 0] / 2, axis=-1))


def lens_curvatures(moments: Floats, energy: float, field: int, pixels: int) -> Floats:
    """``[..., unknown, unknown]``: the Gauss-Newton curvature that goes with `lens_gradients`.

    It takes half of each frequency's power to show as contrast, which is true on average once the
    contrast transfer oscillates. The detector has `field` points in the wave's period, and an image
    `pixels` of them.
    """
    orders = np.arange(LENS_MOMENTS[1])
    phases = _phases(energy)
    power = moments[..., 4, :, :] * ((orders[:, None] + orders) % 2 == 0)  # an image is real
    products = np.zeros((len(phases), len(phases), *LENS_MOMENTS[1:]))
    for b, a in np.ndindex(_DEGREES, _DEGREES):
        window = products[..., b : b + _DEGREES, a : a + _DEGREES]
        window += phases[:, None, b, a, None, None] * phases
    curvatures = field * np.einsum("...ba,klba->...kl", power, products)
    curvatures = np.insert(np.insert(curvatures, LOG_GAIN, 0, axis=-1), LOG_GAIN, 0, axis=-2)
    curvatures[..., LOG_GAIN, LOG_GAIN] = pixels * power[..., 0, 0] / 2
    return np.asarray(curvatures)


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The gradients of a loss by how the images were taken, and what sets its curvature.

    Attributes
    ----------
    gradients, curvatures
        Of each image ``[tilt, defocus]``, as `lens_gradients` and `lens_curvatures` give them.
    torques
        ``[tilt, (x, y, z)]``: the gradient by a turn of the specimen, per radian, about axes that
        are fixed to the images and pass through `centres`.
    centres, spreads
        ``[tilt, (x, y, z)]``: the mean position in Å of the turned specimen's detail, and its
        variance.
    """

    gradients: Floats
    curvatures: Floats
    torques: Floats
    centres: Floats
    spreads: Floats


def rigid_moments(planes: Floats, pixel_size: float, thickness: float) -> Floats:
    """The torque, the centre and the spread of one view, from its `plane_moments`.

    All the material of a slice is taken to lie in its middle.
    """
    fx, fy, fz, twist, x_fz, y_fz, w, wx, wy, w_r2 = planes.T
    z = spectra.centred(len(planes)) * thickness / pixel_size
    total = max(w.sum(), 1e-30)
    cx, cy, cz = wx.sum() / total, wy.sum() / total, (w * z).sum() / total
    along_beam = pixel_size / thickness
    torque = [
        along_beam * (y_fz - cy * fz).sum() - ((z - cz) * fy).sum(),
        ((z - cz) * fx).sum() - along_beam * (x_fz - cx * fz).sum(),
        twist.sum() - cx * fy.sum() + cy * fx.sum(),
    ]
    across = max(w_r2.sum() / total - cx**2 - cy**2, 0) / 2
    spread = np.array([across, across, (w * (z - cz) ** 2).sum() / total]) * pixel_size**2
    return np.array([torque, np.array([cx, cy, cz]) * pixel_size, spread])
