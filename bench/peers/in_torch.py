"""The kernels and the paper's algorithm in plain torch, on the device of their arguments.

Volumes are kept as ``[y, z, x]``.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
import torch
from torch.fft import fft2, ifft2

from pcaet import Microscope, TiltSeries
from pcaet.physics import optics

ENERGY, PIXEL_SIZE, SPACING = 300e3, 0.5, 5.0


def propagator(shape: tuple[int, ...], distance: float = SPACING) -> np.ndarray:
    k = 1 / optics.wavelength(ENERGY)
    q = np.hypot(*optics.frequencies(shape, (PIXEL_SIZE, PIXEL_SIZE)))
    return np.exp(2j * np.pi * distance * (np.sqrt(k**2 - q**2) - k)).astype(np.complex64)


def sampling_grid(planes: torch.Tensor, angle: float) -> torch.Tensor:
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    matrix = planes.new_tensor([[[cos, -sin, 0], [sin, cos, 0]]])
    grid = torch.nn.functional.affine_grid(matrix, [1, 1, *planes.shape[1:]], align_corners=True)
    return grid.expand(len(planes), -1, -1, -1)


def rotate(planes: torch.Tensor, angle: float) -> torch.Tensor:
    """Bilinear, which is torch's fastest. Planes of y make the batch, which its threads share."""
    # cuDNN's sampler would copy the grid for each plane.
    sample = torch.ops.aten.grid_sampler_2d
    return sample(planes[:, None], sampling_grid(planes, angle), 0, 0, True)[:, 0]


def rotate_adjoint(planes: torch.Tensor, angle: float) -> torch.Tensor:
    """What autograd calls for the gradient of `rotate`, with no forward pass."""
    grid, batch = sampling_grid(planes, angle), planes[:, None]
    backward = torch.ops.aten.grid_sampler_2d_backward
    return backward(batch, batch, grid, 0, 0, True, [True, False])[0][:, 0]


def project(planes: torch.Tensor, angle: float, binning: int) -> torch.Tensor:
    return rotate(planes, angle).unflatten(1, (-1, binning)).sum(2)


def project_adjoint(slices: torch.Tensor, angle: float, binning: int) -> torch.Tensor:
    return rotate_adjoint(slices.repeat_interleave(binning, 1), angle)


def _last_spectrum(
    phases: torch.Tensor, kernel: torch.Tensor, wave: torch.Tensor | None
) -> torch.Tensor:
    """Of the wave just after the last slice."""
    for m, phase in enumerate(phases.unbind()):
        transmission = torch.complex(phase.cos(), phase.sin())
        spectrum = fft2(transmission if wave is None else transmission * wave)
        wave = ifft2(kernel * spectrum) if m + 1 < len(phases) else None
    return spectrum


def multislice(
    phases: torch.Tensor, kernel: torch.Tensor, wave: torch.Tensor | None = None
) -> torch.Tensor:
    return ifft2(kernel * _last_spectrum(phases, kernel, wave))


def multislice_gradient(
    phases: torch.Tensor, kernel: torch.Tensor, cotangent: torch.Tensor
) -> torch.Tensor:
    slices = phases.detach().requires_grad_()
    return torch.autograd.grad(multislice(slices, kernel), slices, cotangent)[0]


class Camera:
    """Images ``[..., defocus, y, x]``. The `last` spacing may differ from the others."""

    def __init__(
        self,
        shape: tuple[int, ...],
        microscope: Microscope,
        defocus: Iterable[float],
        spacing: float = SPACING,
        last: float = SPACING,
    ) -> None:
        q = optics.frequencies(shape, (PIXEL_SIZE, PIXEL_SIZE))
        lenses = np.array([optics.transfer_function(microscope, *q, each) for each in defocus])
        self.kernel = torch.from_numpy(propagator(shape, spacing))
        self.lenses = torch.tensor(lenses * propagator(shape, last), dtype=torch.complex64)

    def __call__(self, phases: torch.Tensor, wave: torch.Tensor | None = None) -> torch.Tensor:
        waves = ifft2(self.lenses * _last_spectrum(phases, self.kernel, wave).unsqueeze(-3))
        return waves.real.square() + waves.imag.square()


class Tomography:
    """The images of a tilted cube, with their defoci counted from its middle."""

    def __init__(
        self, size: int, binning: int, microscope: Microscope, defocus: Iterable[float]
    ) -> None:
        back = ((size - binning) / 2 - (size - 1) // binning * binning) * PIXEL_SIZE
        self.camera = Camera((size, size), microscope, defocus, binning * PIXEL_SIZE, back)
        # A product bins faster than sum does, and allows a short last bin.
        bins = torch.nn.functional.one_hot(torch.arange(size) // binning)
        self.binning = microscope.interaction * PIXEL_SIZE * bins.T.float()

    def __call__(self, planes: torch.Tensor, angle: float) -> torch.Tensor:
        return self.camera((self.binning @ rotate(planes, angle)).transpose(0, 1).contiguous())


class Scanner:
    """Diffraction patterns, with each transmission made once. No window may cross an edge."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.pixels = [torch.arange(size) for size in shape]
        self.turns = [torch.fft.fftfreq(size) for size in shape]
        self.kernel = torch.from_numpy(propagator(shape))

    def __call__(
        self, phases: torch.Tensor, probes: torch.Tensor, positions: torch.Tensor
    ) -> torch.Tensor:
        room = torch.tensor(phases.shape[1:]) - torch.tensor(probes.shape[1:])
        corners = positions.flip(1) / PIXEL_SIZE + room / 2
        whole = (corners.detach() + 0.5).floor()
        y, x = (whole[:, k, None].long() + self.pixels[k] for k in range(2))
        pixels = y[:, :, None] * phases.shape[2] + x[:, None, :]
        rest = -2j * math.pi * (corners - whole).float()
        along_y, along_x = (torch.exp(rest[:, k, None] * self.turns[k]) for k in range(2))
        waves = ifft2(fft2(probes) * (along_y[:, :, None] * along_x[:, None, :])[:, None])
        transmissions = torch.complex(phases.cos(), phases.sin())
        for m, transmission in enumerate(transmissions.flatten(1).unbind()):
            if m:
                waves = ifft2(fft2(waves) * self.kernel)
            waves = waves * transmission.index_select(0, pixels.ravel()).view_as(pixels)[:, None]
        far = fft2(waves, norm="ortho")
        return (far * far.conj()).real.sum(1)


class Solver:
    """All that an iteration reads is on the device beforehand."""

    def __init__(self, series: TiltSeries, size: int, binning: int, device: str) -> None:
        self.angles, self.size, self.binning = series.tilt_angles, size, binning
        self.scale = optics.interaction(series.microscope.energy) * series.pixel_size
        thickness, count = binning * series.pixel_size, size // binning
        self.kernel = torch.tensor(propagator((size, size), thickness), device=device)
        q = optics.frequencies((size, size), (series.pixel_size, series.pixel_size))
        lenses = [optics.transfer_function(series.microscope, *q, df) for df in series.defocus[0]]
        to_axis = propagator((size, size), -(count + 1) / 2 * thickness)
        self.lenses = torch.tensor((np.array(lenses) * to_axis).astype(np.complex64), device=device)
        self.measured = torch.tensor(np.sqrt(series.images), device=device)

    def iterate(self, volume: torch.Tensor, tilts: Iterable[int], step: float) -> torch.Tensor:
        """A gradient step for each tilt, in place. Returns the sum of their losses."""
        return torch.stack([self._update(volume, tilt, step) for tilt in tilts]).sum()

    def _update(self, volume: torch.Tensor, tilt: int, step: float) -> torch.Tensor:
        angle, size, measured = self.angles[tilt], self.size, self.measured[tilt]
        binned = project(volume, angle, self.binning)
        slices = binned.transpose(0, 1).contiguous().requires_grad_()
        wave = multislice(self.scale * slices, self.kernel)
        margin = (size - measured.shape[-1]) // 2
        crop = slice(margin, size - margin)
        amplitudes = ifft2(self.lenses * fft2(wave))[:, crop, crop].abs()
        loss = (amplitudes - measured).square().sum()
        gradient = torch.autograd.grad(loss, slices)[0].transpose(0, 1)
        volume.add_(project_adjoint(gradient, angle, self.binning), alpha=-step)
        return loss.detach()


def prox_tv(volume: torch.Tensor, weight: float, iterations: int) -> torch.Tensor:
    """Fast gradient projection with positivity, in place where torch allows."""

    def primal(field: torch.Tensor) -> torch.Tensor:
        torch.sum(field, 0, out=estimate).add_(volume)
        for axis, n in enumerate(volume.shape):
            estimate.narrow(axis, 1, n - 1).sub_(field[axis].narrow(axis, 0, n - 1))
        return estimate.clamp_(min=0)

    dual, ahead = volume.new_zeros(3, *volume.shape), volume.new_zeros(3, *volume.shape)
    estimate, t = torch.empty_like(volume), 1.0
    for _ in range(iterations):
        primal(ahead)
        for axis, n in enumerate(volume.shape):
            inner = ahead[axis].narrow(axis, 0, n - 1)
            inner.add_(estimate.narrow(axis, 1, n - 1), alpha=1 / 12)
            inner.sub_(estimate.narrow(axis, 0, n - 1), alpha=1 / 12)
        torch.mul(ahead[0], ahead[0], out=estimate)
        estimate.addcmul_(ahead[1], ahead[1]).addcmul_(ahead[2], ahead[2])
        ahead.div_(estimate.sqrt_().div_(weight).clamp_(min=1))
        t, before = (1 + math.sqrt(1 + 4 * t * t)) / 2, t
        dual, ahead = ahead, dual.lerp_(ahead, 1 + (before - 1) / t)
    return primal(dual)
