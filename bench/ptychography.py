"""A forward and backward step of ptychography: pcaet.torch beside batched torch.

A step is the amplitude loss of a batch of scan positions, and its gradients by the slices, the
probe's modes and the positions. pcaet takes it in two ways: by `diffraction_loss`, and by
`diffraction_intensities` with the loss written in torch.

    python bench/ptychography.py [--threads N] [--complex] [SIZE,SLICES,MODES,POSITIONS ...]
"""

from __future__ import annotations

import argparse
import math
import time
from collections.abc import Callable

import torch
from torch import Tensor
from torch.fft import fft2, fftfreq, ifft2

import pcaet.torch
from common import header, machine, row
from pcaet.physics.optics import wavelength

ENERGY, PIXEL_SIZE, SPACING = 200e3, 0.2, 5.0
BEAM = {"energy": ENERGY, "pixel_size": PIXEL_SIZE, "spacing": SPACING}
CASES = (
    "128,8,1,64 128,8,4,32 48,8,1,256 48,8,4,64 128,1,1,64 128,1,4,64 48,1,1,256 "
    "32,4,2,256 100,6,2,32 256,16,2,8"
)


class InTorch:
    """The same model, with each transmission made once, and no propagation after the last slice."""

    def __init__(self, size: int, device: str) -> None:
        self.pixels = torch.arange(size, device=device)
        self.turns = fftfreq(size, device=device)
        q2 = (fftfreq(size, PIXEL_SIZE, dtype=torch.float64, device=device)) ** 2
        k = 1 / wavelength(ENERGY)
        kz = (k**2 - q2 - q2[:, None]).sqrt() - k
        self.propagator = torch.exp(2j * math.pi * SPACING * kz).to(torch.complex64)

    def __call__(self, phases: Tensor, probes: Tensor, positions: Tensor) -> Tensor:
        width = phases.shape[-1]
        corners = positions / PIXEL_SIZE + (width - len(self.pixels)) / 2
        whole = (corners.detach() + 0.5).floor()
        x, y = (whole.long()[..., None] + self.pixels).unbind(1)
        pixels = y[:, :, None] * width + x[:, None, :]
        ramps = torch.exp(-2j * math.pi * (corners - whole).float()[..., None] * self.turns)
        waves = ifft2(fft2(probes) * (ramps[:, 1, :, None] * ramps[:, 0, None, :])[:, None])
        if phases.is_complex():
            transmissions = torch.exp(1j * phases)
        else:
            transmissions = torch.complex(phases.cos(), phases.sin())
        for m, transmission in enumerate(transmissions.flatten(1).unbind()):
            if m:
                waves = ifft2(fft2(waves) * self.propagator)
            waves = waves * transmission.index_select(0, pixels.ravel()).view_as(pixels)[:, None]
        far = fft2(waves, norm="ortho")
        return (far * far.conj()).real.sum(1)


def compare(case: str, options: argparse.Namespace) -> None:
    size, slices, modes, count = map(int, case.split(","))
    torch.manual_seed(0)
    device, width = options.device, 2 * size
    phases = 0.2 * torch.rand(slices, width, width, device=device)
    phases = phases * (1 + 0.1j) if options.complex else phases
    probes = torch.randn(modes, size, size, dtype=torch.complex64, device=device)
    positions = (torch.rand(count, 2, dtype=torch.float64) - 0.5) * (size - 2) * PIXEL_SIZE
    amplitudes = torch.rand(count, size, size, device=device)
    inputs = phases, probes, positions
    leaves = [leaf.requires_grad_() for leaf in inputs[: 1 if options.slices_only else 3]]
    in_torch = InTorch(size, device)

    def of_patterns(patterns: Tensor) -> Tensor:
        return ((patterns + 1e-12).sqrt() - amplitudes).square().sum()

    ways: list[Callable[[], Tensor]] = [
        lambda: of_patterns(in_torch(phases, probes, positions.to(device))),
        lambda: pcaet.torch.diffraction_loss(*inputs, amplitudes, **BEAM),
        lambda: of_patterns(pcaet.torch.diffraction_intensities(*inputs, **BEAM)),
    ]
    clock = time.process_time if options.cpu_time else time.perf_counter
    seconds, results = [math.inf] * 3, [()] * 3
    for _ in range(options.repeats + 1):
        for k, way in enumerate(ways):
            start = clock()
            results[k] = torch.autograd.grad(way(), leaves)
            results[k][0].sum().item()  # waits for a GPU
            seconds[k] = min(seconds[k], clock() - start)
    error = max(
        float((ours - theirs).norm() / theirs.norm())
        for result in results[1:]
        for ours, theirs in zip(result, results[0], strict=True)
    )
    ours = (f"{1e3 * s:.1f} ({seconds[0] / s:.1f}×)" for s in seconds[1:])
    row(f"{size}²", slices, modes, count, f"{1e3 * seconds[0]:.1f}", *ours, f"{error:.0e}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES.split())
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--complex", action="store_true", help="the slices absorb too")
    parser.add_argument("--slices-only", action="store_true", help="want no other gradient")
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    print(f"{machine()}; torch {torch.__version__} on {options.threads} threads\n")
    header(
        *("probe", "slices", "modes", "positions", "torch, ms"),
        *("`diffraction_loss`", "`diffraction_intensities`", "gradients differ by"),
    )
    for case in options.cases:
        compare(case, options)


if __name__ == "__main__":
    main()
