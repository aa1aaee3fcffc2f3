"""Atoms from a simulated 4D-STEM tilt series whose angles are wrong, by autograd.

    python examples/ptychographic_tomography.py [DIAMETER]

A volume is fitted to the diffraction patterns, and traced. Its atoms and the tilt angles are then
fitted together. Voxels would not fix the angles, as they are free enough to explain wrong ones.
"""

import sys

import numpy as np
import torch

import pcaet
from pcaet.torch import atom_slices, diffraction_intensities, diffraction_loss, project

MICROSCOPE = pcaet.Microscope(energy=300e3, aperture=20.0)
PIXEL, DEFOCUS, BINNING, WINDOW, ELECTRONS = 0.3, 60.0, 12, 32, 1e5  # the last in each pattern
GRID = {"pixel_size": PIXEL, "spacing": BINNING * PIXEL}
BEAM = {"energy": MICROSCOPE.energy, **GRID}

truth = pcaet.needle(diameter=float(sys.argv[1]) if len(sys.argv) > 1 else 18, shell=0)
depth = int(2 * (np.abs(truth.positions).max() + 1.5) / GRID["spacing"]) + 1  # in slices
size = depth * BINNING
rng = np.random.default_rng(0)
stated = torch.arange(-80.0, 90, 10, dtype=torch.float64)
errors = rng.normal(0, 2, len(stated))
true_angles = stated + torch.tensor(errors - errors.mean())  # their mean would only turn the atoms

# A defocused probe, and a square scan.
q = np.hypot(*np.meshgrid(*[np.fft.fftfreq(WINDOW, PIXEL)] * 2))
passed = 1e3 * MICROSCOPE.wavelength * q < MICROSCOPE.aperture
probe = np.fft.ifft2(passed * np.exp(1j * np.pi * MICROSCOPE.wavelength * DEFOCUS * q**2))
probes = torch.tensor(np.fft.fftshift(probe)[None] * np.sqrt(ELECTRONS) / np.linalg.norm(probe))
scan = torch.cartesian_prod(*[torch.linspace(-0.45, 0.45, size // 5) * size * PIXEL] * 2)


def phases_of(positions, angle):
    (x, y, z), cos, sin = positions.T, angle.deg2rad().cos(), angle.deg2rad().sin()
    turned = torch.stack([x * cos + z * sin, y, z * cos - x * sin], dim=1)
    return MICROSCOPE.interaction * atom_slices(turned, 14, (depth, size, size), **GRID)


specimens = [phases_of(torch.tensor(truth.positions), angle) for angle in true_angles]
patterns = [diffraction_intensities(phases, probes, scan, **BEAM) for phases in specimens]
counts = torch.tensor(rng.poisson(torch.stack(patterns)), dtype=torch.float32)

volume = torch.zeros(size, size, size, requires_grad=True)  # in V
optimiser = torch.optim.Adam([volume], lr=3, betas=(0.5, 0.99))
for tilt in np.concatenate([rng.permutation(len(stated)) for _ in range(6)]):
    optimiser.zero_grad()
    phases = MICROSCOPE.interaction * PIXEL * project(volume, stated[tilt], BINNING)
    diffraction_loss(phases, probes, scan, counts[tilt].sqrt(), **BEAM).backward()
    optimiser.step()
    volume.data.clamp_(min=0)
atoms = pcaet.trace(volume.detach().numpy(), PIXEL, species=["Si"])
print(f"traced within {pcaet.compare(atoms, truth).position_error:.1f} pm")

positions, angles = torch.tensor(atoms.positions).requires_grad_(), stated.clone().requires_grad_()
groups = [{"params": [positions], "lr": 0.01}, {"params": [angles], "lr": 0.4}]
optimiser = torch.optim.Adam(groups, betas=(0.7, 0.9))
for _ in range(20):
    optimiser.zero_grad()
    for angle, measured in zip(angles, counts, strict=True):
        means = diffraction_intensities(phases_of(positions, angle), probes, scan, **BEAM)
        (means - measured * (means + 1e-3).log()).sum().backward()  # Poisson's likelihood
    optimiser.step()
    angles.data -= (angles - stated).mean().item()
atoms.positions = positions.detach().numpy()

before, after = ((values - true_angles).std().item() for values in (stated, angles))
print(f"the angles' errors go from {before:.2f}° to {after:.2f}°")
print(pcaet.compare(atoms, truth))
