"""One step of examples/torch_reconstruction.py, on pcaet's ops and on torch's own.

    python bench/torch_step.py [--size 256] [--steps 12] [--rounds 5]

A step is one tilt: the images at three defoci, the loss, its gradient and the optimiser's update.
Only the images' model differs. The peer rotates with the 2D grid_sample, which is bilinear and
several times faster than the 3D one, and keeps its volume in the order that suits it. Its
propagator and transfer functions are made beforehand. The two take turns, a round of steps each, so
that both meet the same load on a shared machine.
"""

from __future__ import annotations

import argparse
import runpy
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch

from common import header, machine, row
from pcaet.physics import optics
from peers.in_torch import rotate

example = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[1] / "examples" / "torch_reconstruction.py"))
)


class Peer:
    """The example's `images` on grid_sample and torch.fft, for a volume ``[y, z, x]``."""

    def __init__(self, size: int) -> None:
        pixel, binning = example.PIXEL_SIZE, example.BINNING
        qy, qx = optics.frequencies((size, size), (pixel, pixel))
        k = 1 / optics.wavelength(example.MICROSCOPE.energy)
        rate = 2j * np.pi * (np.sqrt(k**2 - qy**2 - qx**2) - k)
        back = ((size - binning) / 2 - (size - 1) // binning * binning) * pixel
        lens = [optics.transfer_function(example.MICROSCOPE, qy, qx, f) for f in example.DEFOCUS]
        self.propagator = torch.tensor(np.exp(rate * binning * pixel), dtype=torch.complex64)
        self.lens = torch.tensor(np.exp(rate * back) * lens, dtype=torch.complex64)
        # A product bins faster than sum does, and allows a short last bin.
        bins = torch.nn.functional.one_hot(torch.arange(size) // binning)
        self.binning = example.INTERACTION * pixel * bins.T.float()

    def __call__(self, volume: torch.Tensor, angle: float) -> torch.Tensor:
        phases = (self.binning @ rotate(volume, angle)).transpose(0, 1).contiguous()
        first, *rest = torch.complex(phases.cos(), phases.sin()).unbind()
        spectrum = torch.fft.fft2(first)
        for transmission in rest:
            spectrum = torch.fft.fft2(transmission * torch.fft.ifft2(self.propagator * spectrum))
        waves = torch.fft.ifft2(self.lens * spectrum)
        return waves.real.square() + waves.imag.square()


def specimen(size: int) -> torch.Tensor:
    """Blobs in a ball, wide enough for bilinear interpolation to agree with pcaet's."""
    from scipy.ndimage import gaussian_filter

    z, y, x = np.ogrid[(slice(-1, 1, size * 1j),) * 3]
    seeds = np.random.default_rng(0).random((size,) * 3, np.float32) < 2e-4
    inside = seeds & (x**2 + y**2 + z**2 < 0.5)
    return torch.from_numpy(gaussian_filter(np.float32(3e4) * inside, 4.0))


def descend(
    model: Callable[[torch.Tensor, float], torch.Tensor],
    volume: torch.Tensor,
    tilts: list[tuple[float, torch.Tensor]],
) -> tuple[list[float], list[tuple[float, float]]]:
    """Step `volume` through the tilts. Returns the losses, and the wall and CPU times in ms."""
    optimiser, losses, times = example.make_optimiser(volume), [], []
    for angle, measured in tilts:
        wall, cpu = time.perf_counter(), time.process_time()
        losses.append(example.step(optimiser, volume, angle, measured, model))
        times.append((1e3 * (time.perf_counter() - wall), 1e3 * (time.process_time() - cpu)))
    return losses, times[1:]  # the first step makes the plans


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=256)
    parser.add_argument("--steps", type=int, default=12)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    truth = specimen(options.size)
    angles = np.linspace(-87, 81, options.steps + 1).tolist()
    tilts = [(angle, example.images(truth, angle).sqrt()) for angle in angles]
    sides = {
        "pcaet.torch": (example.images, (0, 1, 2)),
        "grid_sample and torch.fft": (Peer(options.size), (1, 0, 2)),
    }
    print(f"{machine()}; torch {torch.__version__}, {torch.get_num_threads()} threads")
    header(f"a step at {options.size}³", "median ms", "range", "CPU ms")
    times, losses, updates = {name: [] for name in sides}, {}, {}
    for _ in range(options.rounds):
        for name, (model, order) in sides.items():
            volume = (truth / 2).permute(order).contiguous().requires_grad_()
            losses[name], taken = descend(model, volume, tilts)
            times[name] += taken
            updates[name] = volume.detach().permute(order) - truth / 2
    medians = []
    for name in sides:
        walls, cpus = zip(*times[name], strict=True)
        medians.append(statistics.median(walls))
        spread = f"{min(walls):.3g} to {max(walls):.3g}"
        row(name, f"{medians[-1]:.3g}", spread, f"{statistics.median(cpus):.3g}")
    ours, theirs = updates.values()
    by_loss = np.abs(np.divide(*losses.values()) - 1).max()
    by_update = float((ours - theirs).norm() / ours.norm())
    print(f"the losses agree within {by_loss:.1%}, and the volumes' changes within {by_update:.1%}")
    if max(by_loss, by_update) > 0.1:
        raise SystemExit("the two steps do not agree")
    print(f"pcaet is {medians[1] / medians[0]:.1f} times faster")


if __name__ == "__main__":
    main()
