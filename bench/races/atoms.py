"""Atoms into slices. Shapes are ``(atom, slice, y, x)``."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from ase import Atoms

import pcaet.torch
from pcaet import ops
from peers.in_torch import PIXEL_SIZE, SPACING

from . import Entry, Peer, Race, Shape, bare_passes, between, installed, parts, prime

STEPS = {"pixel_size": PIXEL_SIZE, "spacing": SPACING}


def shapes(rng: np.random.Generator) -> dict[str, Shape]:
    size = partial(between, rng)
    return {
        "small": (size(5, 100), size(2, 8), size(24, 64), size(24, 64)),
        "large": (size(20_000, 60_000), size(20, 40), size(300, 500), size(300, 500)),
        "prime": (size(1000, 5000), size(5, 20), prime(rng, 90, 200), prime(rng, 90, 200)),
        "one slice": (size(5000, 20_000), 1, size(400, 1000), size(400, 1000)),
        "thin y": (size(1000, 5000), size(10, 30), size(2, 8), size(500, 2000)),
    }


def slices(call: str, shape: Shape, rng: np.random.Generator) -> Race:
    interface, name, _ = parts(call)
    count, *grid = shape
    cell = np.multiply(grid, (SPACING, PIXEL_SIZE, PIXEL_SIZE))[::-1]
    atoms = Atoms(rng.choice([8, 14], count), rng.uniform(-0.5, 0.5, (count, 3)) * cell)
    floor = bare_passes(atoms.positions.nbytes, 4 * int(np.prod(grid)))
    if name.endswith("gradient"):
        cotangent = rng.random(grid, np.float32)
        gradient = partial(
            ops.atom_slices_gradient, atoms.positions, atoms.numbers, cotangent, **STEPS
        )
        return Race(gradient, [floor])
    module, positions = ops, atoms.positions
    if interface == "torch":
        module, positions = pcaet.torch, torch.from_numpy(positions)
    job = partial(module.atom_slices, positions, atoms.numbers, tuple(grid), **STEPS)
    if not (abtem := installed("peers.with_abtem")):
        return Race(job, [floor])

    def theirs() -> None:
        """It has other scattering factors, and puts each atom into one slice."""
        abtem.potential(atoms, cell / 2, cell, grid).build(lazy=False)

    return Race(job, [Peer("abTEM", "equal", theirs)])


ENTRIES = [
    Entry(["ops.atom_slices", "torch.atom_slices", "ops.atom_slices_gradient"], shapes, slices)
]
