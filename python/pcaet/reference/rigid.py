"""What a loss owes to a rigid motion of the slices."""

import numpy as np

from ..physics.spectra import centred
from ..runtime.arrays import Values


def slope(values: Values, axis: int) -> Values:
    """The sixth-order central difference, with zeros beyond the ends."""
    stencil = np.array([1, -9, 45, 0, -45, 9, -1]) / 60
    return np.apply_along_axis(lambda line: np.convolve(line, stencil)[3:-3], axis, values)


def plane_moments(slices: Values, gradient: Values) -> Values:
    """``[plane, sum]``, as ``csrc/common/rigid.hpp`` defines them."""
    s = np.asarray(slices, float)
    g = np.asarray(gradient, float)
    y, x = np.meshgrid(*map(centred, s.shape[1:]), indexing="ij")
    by_y, by_x = (slope(s, axis) for axis in (1, 2))
    fx = -g * by_x
    fy = -g * by_y
    w = by_x**2 + by_y**2
    fz = s * (np.gradient(g, axis=0) if len(g) > 1 else 0)
    sums = [fx, fy, fz, x * fy - y * fx, x * fz, y * fz, w, w * x, w * y, w * (x**2 + y**2)]
    return np.asarray(np.sum(sums, axis=(2, 3)).T)
