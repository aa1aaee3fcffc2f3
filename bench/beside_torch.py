"""The kernels and an iteration beside plain torch on the same device, with a check of the results.

    python bench/beside_torch.py [--device cuda] [--size 480]

Ours are the public functions on arrays of the device, with their checks and layout changes. On a
GPU, those with a multislice are timed in the plain form of a slice, and last in the default one.
"""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import torch

import pcaet
from common import header, machine, row
from pcaet import ops
from pcaet.benchmark.cases import BINNING, iteration_seconds
from pcaet.benchmark.timing import timed
from peers import in_torch

ANGLE = 25.0
TILTS = 60
TV_ITERATIONS = 15
BEAM = {"energy": in_torch.ENERGY, "pixel_size": in_torch.PIXEL_SIZE, "spacing": in_torch.SPACING}
COLUMNS = ("job", "pcaet, ms", "peer", "peer, ms", "times slower", "difference")
PLAIN = {"PCAET_CUFFT_CALLBACKS": "0", "PCAET_CUDA_GRAPHS": "0"}


class Race(NamedTuple):
    """`ours` gives our seconds, and our result's difference from that of the peer."""

    job: str
    ours: Callable[[], tuple[float, float]]
    peer: str
    peer_seconds: float
    allowed: float

    def run(self, form: str = "") -> bool:
        seconds, error = self.ours()
        return report(self.job + form, seconds, self.peer, self.peer_seconds, error, self.allowed)


def report(job: str, ours: float, peer: str, theirs: float, error: float, allowed: float) -> bool:
    """Print a row, and say whether the results agree."""
    times = f"{ours * 1e3:.2f}", peer, f"{theirs * 1e3:.2f}", f"{theirs / ours:.1f}"
    row(job, *times, f"{error:.0e}" if error <= allowed else f"{error:.0e}: NOT THE SAME")
    return error <= allowed


def smooth_noise(shape: tuple[int, ...], sigmas: tuple[float, ...], device: str) -> torch.Tensor:
    """Of unit variance, and blurred by `sigmas` along each axis."""
    noise = torch.randn(shape, generator=torch.Generator(device).manual_seed(0), device=device)
    for axis, sigma in enumerate(sigmas):
        blur = torch.exp(-2 * (torch.pi * sigma * torch.fft.rfftfreq(shape[axis])) ** 2)
        spectrum = torch.fft.rfft(noise.movedim(axis, -1)) * blur.to(device)
        noise = torch.fft.irfft(spectrum, shape[axis]).movedim(-1, axis)
    return (noise / noise.std()).contiguous()


def smooth_volume(size: int, device: str) -> torch.Tensor:
    """Smooth enough for every interpolation, and empty where a periodic shear would wrap."""
    line = torch.linspace(-1, 1, size, device=device)
    window = (6 * (0.85 - torch.hypot(line[:, None, None], line))).clamp(0, 1)
    return smooth_noise((size,) * 3, (3, 3, 3), device) * window


def for_pcaet(tensor: torch.Tensor) -> Any:
    """The same memory, as an array of cupy or of numpy."""
    if not tensor.is_cuda:
        return tensor.numpy()
    import cupy

    return cupy.asarray(tensor)


def swapped(volume: torch.Tensor) -> torch.Tensor:
    """Between our ``[z, y, x]`` and the peer's ``[y, z, x]``, without a copy."""
    return volume.transpose(0, 1)


def seconds_of(call: Callable[[], object], device: str, repeats: int) -> float:
    """Until the device has finished, whichever library gave it the work."""
    return median(timed(call, repeats, torch.cuda.synchronize if device == "cuda" else list))


def difference(theirs: torch.Tensor, ours: Any) -> float:
    ours = torch.as_tensor(ours, device=theirs.device)
    norm = partial(torch.linalg.vector_norm, dtype=torch.promote_types(ours.dtype, torch.float64))
    return float(norm(theirs - ours) / norm(ours - ours.mean()))


def race(
    job: str, ours: Callable[[], Any], theirs: Callable[[], torch.Tensor], allowed: float
) -> Race:
    expected = theirs()
    device = expected.device.type
    return Race(
        job,
        lambda: (seconds_of(ours, device, 5), difference(expected, ours())),
        f"torch on {expected.device}",
        seconds_of(theirs, device, 3),
        allowed,
    )


def volume_races(volume: torch.Tensor) -> list[bool]:
    size = len(volume)
    planes = swapped(volume).contiguous()
    binned = planes.unflatten(1, (-1, BINNING)).sum(2)
    array, slices = for_pcaet(volume), for_pcaet(swapped(binned).contiguous())
    # Our arguments, the peer's, and the difference allowed. Sharp steps, as the slices have, make
    # the interpolations differ more.
    jobs = {
        "rotate": ((array, ANGLE), (planes, ANGLE), 0.08),
        "rotate_adjoint": ((array, ANGLE), (planes, ANGLE), 0.08),
        "project": ((array, ANGLE, BINNING), (planes, ANGLE, BINNING), 0.08),
        "project_adjoint": ((slices, ANGLE, BINNING, size), (binned, ANGLE, BINNING), 0.2),
        "prox_tv": ((array, 0.05), (planes, 0.05, TV_ITERATIONS), 0.01),
    }
    agreed = []
    for job, (ours, theirs, allowed) in jobs.items():
        options = {"iterations": TV_ITERATIONS, "nonnegative": True} if job == "prox_tv" else {}
        call = partial(getattr(ops, job), *ours, **options)
        peer = partial(getattr(in_torch, job), *theirs)
        agreed.append(race(job, call, lambda peer=peer: swapped(peer()), allowed).run())
    return agreed


def multislice_races(size: int, device: str) -> list[Race]:
    phases = 0.03 * smooth_noise((size // BINNING, size, size), (0, 2.5, 2.5), device)
    cotangent = torch.complex(phases[0], phases[-1])
    kernel = torch.tensor(in_torch.propagator((size, size)), device=device)
    return [
        race(
            job,
            partial(getattr(ops, job), *map(for_pcaet, (phases, *seed)), **BEAM),
            partial(getattr(in_torch, job), phases, kernel, *seed),
            2e-3,
        )
        for job, seed in (("multislice", ()), ("multislice_gradient", (cotangent,)))
    ]


def iteration_race(size: int, device: str, tilts: int) -> Race:
    """torch runs `tilts` of the tilts and the whole proximal step; the rest is by proportion.

    The difference is that of one tilt's loss.
    """
    volume = smooth_volume(size, device)
    volume *= 20 / volume.std()
    width = 3 * size // 8 * 2
    series = pcaet.TiltSeries(
        np.ones((TILTS, 3, width, width), np.float32),
        np.linspace(-90, 90, TILTS, endpoint=False),
        [-250, -450, -1000],
        in_torch.PIXEL_SIZE,
        pcaet.Microscope(in_torch.ENERGY, aperture=19.0),
    )
    peer = in_torch.Solver(series, size, BINNING, device)
    planes = swapped(volume).contiguous()
    loss = float(peer.iterate(planes, [7], 0.0))
    chosen = np.linspace(0, TILTS - 1, tilts).astype(int)
    steps = seconds_of(lambda: peer.iterate(planes, chosen, 1e3), device, 1)
    rest = seconds_of(
        lambda: in_torch.prox_tv(planes, 1.0, TV_ITERATIONS).lerp_(planes, -0.5), device, 1
    )
    host = volume.cpu().numpy()

    def ours() -> tuple[float, float]:
        model = pcaet.ForwardModel(series, shape=host.shape, binning=BINNING, device=device)
        error = abs(loss / model.loss(host, [7]) - 1)
        return median(iteration_seconds(size, width, 3, device=device)), error

    name = f"torch on {planes.device}, from {tilts} tilts"
    return Race(f"an iteration at {size}³", ours, name, steps * TILTS / tilts + rest, 0.1)


def compare(device: str, size: int, iteration_size: int, tilts: int) -> bool:
    """Print the rows, and say whether all results agree."""
    agreed = volume_races(smooth_volume(size, device))
    races = [
        *multislice_races(iteration_size, device),
        iteration_race(iteration_size, device, tilts),
    ]
    if device == "cuda":
        torch.cuda.empty_cache()  # which cupy could not use
        with patch.dict(os.environ, PLAIN):
            agreed += [each.run(", plain") for each in races]
    return all(agreed + [each.run() for each in races])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--size", type=int, default=480, help="a multiple of 10")
    options = parser.parse_args()
    on_gpu = options.device == "cuda"
    print(f"{torch.cuda.get_device_name() if on_gpu else machine()}; torch {torch.__version__}")
    header(*COLUMNS)
    if not compare(options.device, options.size, options.size, TILTS if on_gpu else 6):
        raise SystemExit("torch does not compute the same")


if __name__ == "__main__":
    main()
