"""What ``pcaet bench`` times: each kernel as the solver calls it, and an iteration."""

import itertools
import math
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._cpu import SINC_TAPS
from ..ops import diffraction_loss
from ..physics import scattering
from ..physics.series import TiltSeries
from ..pipeline.reconstruction import reconstruct
from ..runtime.backend import Array, Backend, Packed
from ..simulation.images import DEFOCUS, MICROSCOPE, TILTS, even_tilts
from ..solver.descent import TV_ITERATIONS
from .timing import timed

BINNING = 10
_PIXEL_SIZE = 0.5
_ATOMS_PER_VOXEL = 67_707 / 480**3  # as in the paper's needle

# How often each must read or write the volume and its slices, and its FFTs for each slice.
_WORK = {
    "rotate": (2, 0, 0),
    "rotate_adjoint": (2, 0, 0),
    "bin_slices": (1, 1, 0),
    "bin_slices_adjoint": (1, 1, 0),
    "project": (1, 1, 0),
    "project_adjoint": (2, 1, 0),
    "multislice": (0, 1, 2),
    # It reads the slices twice, writes their like, and stores and reads the complex waves.
    "multislice_gradient": (0, 7, 4),
    # Probes whose windows cover the slices once. The same traffic, and the phases' sum besides.
    "diffraction_loss": (0, 9, 4),
    "prox_tv": (2, 0, 0),
    "prox_l1": (2, 0, 0),
    "atom_slices": (0, 1, 0),
    "atom_slices_gradient": (0, 1, 0),
    "iteration": (3 * TILTS + 5, 9 * TILTS, 4 * TILTS),
}
NAMES = tuple(_WORK)


def _kernel_calls(backend: Backend, threads: int, size: int) -> dict[str, Callable[[], object]]:
    """On arrays that are in place already, for a cube of `size`."""
    kernels = backend.kernels
    bins = -(-size // BINNING)
    rng = np.random.default_rng(0)
    plane = rng.random((size, size), np.float32)
    volume, slices = (backend.pack(np.tile(plane, (planes, 1, 1))) for planes in (size, bins))
    out = backend.zeros(volume.shape)
    binned = backend.zeros(slices.shape)
    # Each call takes the next of these, so that a median covers all the orientations.
    angles = itertools.cycle([20.0, -65.0, 40.0, 85.0, -5.0])

    def turn(factor: int) -> tuple[float, int, int, int, float]:
        return next(angles), SINC_TAPS, size, factor, math.inf

    def plain(stack: Packed) -> Array:
        return stack.data.reshape(-1)[: math.prod(stack.shape)].reshape(stack.shape)

    plan = kernels.multislice(size, size, _PIXEL_SIZE, MICROSCOPE.wavelength, math.inf, bins, None)
    wave = backend.asarray(plane, np.complex64)
    spacing = np.full(bins, BINNING * _PIXEL_SIZE)
    specimen = slices, 0.1, spacing

    def multislice(gradient: bool) -> None:
        plan.forward(*specimen, None, gradient)
        if gradient:
            plan.seed(wave)
            plan.backward(*specimen, binned)
        else:
            plan.exit_wave(wave)

    # A scan of 4 × 4 windows, side by side.
    side = -(-size // 4)
    places = (np.mgrid[:4, :4].reshape(2, -1).T - 1.4) * side * _PIXEL_SIZE
    patterns = backend.asarray(rng.random((16, side, side)))
    scan = plain(slices), backend.asarray(plane[None, :side, :side], np.complex64), places, patterns

    count = math.ceil(_ATOMS_PER_VOXEL * size**3)
    atoms = (
        backend.asarray(rng.random((count, 3)) * slices.shape, float),
        backend.asarray(rng.random((count, scattering.TERMS))),
        backend.asarray(scattering.basis(_PIXEL_SIZE).profiles),
    )
    by_atoms = backend.empty((count, 3), float), backend.empty((count, scattering.TERMS))
    return {
        "rotate": lambda: kernels.project(volume, *turn(1), out),
        "rotate_adjoint": lambda: kernels.project_adjoint(volume, *turn(1), 1.0, False, out),
        "bin_slices": lambda: kernels.bin_slices(plain(volume), BINNING, plain(binned)),
        "bin_slices_adjoint": lambda: kernels.bin_slices_adjoint(
            plain(slices), BINNING, plain(out)
        ),
        "project": lambda: kernels.project(volume, *turn(BINNING), binned),
        "project_adjoint": lambda: kernels.project_adjoint(slices, *turn(BINNING), 1e-3, True, out),
        "multislice": lambda: multislice(False),
        "multislice_gradient": lambda: multislice(True),
        "diffraction_loss": lambda: diffraction_loss(
            *scan,
            energy=MICROSCOPE.energy,
            pixel_size=_PIXEL_SIZE,
            spacing=spacing,
            threads=threads,
        ),
        "prox_tv": lambda: kernels.prox_tv(volume, 0.1, TV_ITERATIONS, True, out),
        "prox_l1": lambda: kernels.prox_l1(volume, 0.1, True, out),
        "atom_slices": lambda: kernels.deposit(*atoms, binned),
        "atom_slices_gradient": lambda: kernels.deposit_gradient(*atoms, slices, *by_atoms),
    }


def iteration_seconds(
    size: int, image_size: int, repeats: int, tilts: int = TILTS, **options: Any
) -> list[float]:
    """Of the iterations after the first, on the whole cylinder in a cube, for images of noise.

    `options` are those of `reconstruct`.
    """
    counts = np.random.default_rng(0).poisson(70, (1, len(DEFOCUS), image_size, image_size))
    images = counts.astype(np.uint8).repeat(tilts, axis=0)
    marks: list[float] = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that noise shows no specimen
        reconstruct(
            TiltSeries(images, even_tilts(tilts), DEFOCUS, _PIXEL_SIZE, MICROSCOPE),
            iterations=repeats + 1,
            shape=(size,) * 3,
            binning=BINNING,
            support="cylinder",
            callback=lambda _: marks.append(time.perf_counter()),
            **options,
        )
    return list(np.diff(marks))


def iteration_floor(size: int) -> tuple[float, float]:
    """The FFTs and volume sweeps of the floor for one iteration of the paper's kind."""
    return TILTS * (4 * -(-size // BINNING) + 2 + 2 * len(DEFOCUS)), TILTS * 1.5


def measure(
    name: str, backend: Backend, threads: int, size: int, image_size: int, repeats: int
) -> tuple[list[float], float, tuple[float, float]]:
    """A case's seconds, the bytes that it must move, and its floor's FFTs and volume sweeps.

    It works on a cube of `size`, which is seen in images of `image_size`.
    """
    bins = -(-size // BINNING)
    volumes, stacks, ffts = _WORK[name]
    traffic = 4.0 * size**2 * (volumes * size + stacks * bins)
    if name == "iteration":
        seconds = iteration_seconds(size, image_size, repeats, device=backend.name, threads=threads)
        return seconds, traffic, iteration_floor(size)
    seconds = timed(_kernel_calls(backend, threads, size)[name], repeats, backend.synchronize)
    # A sweep reads and writes the volume. The floor of a multislice is its FFTs alone.
    sweeps = 0 if ffts else (volumes or stacks * bins / size) / 2
    return seconds, traffic, (ffts * bins, sweeps)
