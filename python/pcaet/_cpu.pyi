from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from . import _kernels
from ._kernels import Multislice as Multislice

# The numbers and layouts of csrc/common, which hold for every back end.
LANES: int  # rows of y in a block of a packed stack
LINEAR_TAPS: int
SINC_TAPS: int
AMPLITUDE: int  # the three losses
POISSON: int
LINEAR: int
LENS_MOMENTS: tuple[int, int, int]  # the shape of one exposure's
PLANE_MOMENTS: int  # the length of one plane's
WRENCH: int  # a force, then a torque
IMAGE_MOMENTS: int  # the length of one projection's, and then its columns
BACKGROUND: int
BY_SHIFT: slice
SHIFT_CURVATURE: slice
REST_ENERGY: float  # of an electron, in eV
LEAST_ENERGY: float  # in eV: one up to this can only have been meant as keV

MOST_THREADS: int

class Kernels(_kernels.Kernels):
    def __init__(self, instruction_set: str, threads: int, /) -> None: ...

def wavelength(energy: float, /) -> float: ...
def plan_bytes(wave_shape: Sequence[int], kept_slices: int, exposures: int, /) -> int: ...
def instruction_sets() -> list[str]: ...
def use_openmp(parallel: int, thread_number: int, /) -> None: ...
def difference_of_gaussians(
    volume: NDArray[np.float32],
    narrow: float,
    wide: float,
    out: NDArray[np.float32],
    threads: int,
    /,
) -> None: ...
def local_maxima(
    volume: NDArray[np.float32], threshold: float, threads: int, /
) -> NDArray[np.int64]: ...
def subtract_blobs(
    volume: NDArray[np.float32],
    blobs: NDArray[np.float64],
    aspect: Sequence[float],
    out: NDArray[np.float32],
    threads: int,
    /,
) -> None: ...
def fit_blobs(
    residual: NDArray[np.float32],
    blobs: NDArray[np.float64],
    aspect: Sequence[float],
    radius: float,
    least_width: float,
    most_width: float,
    steps: int,
    threads: int,
    /,
) -> None: ...
