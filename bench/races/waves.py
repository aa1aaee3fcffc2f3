"""Multislice, images, scans, and steps of an optimiser in torch."""

from __future__ import annotations

import runpy
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch

import pcaet.torch
from pcaet import ops
from peers import in_torch
from peers.in_torch import ENERGY, PIXEL_SIZE, SPACING

from . import Entry, Job, Peer, Race, Shape, between, installed, library, parts, prime, smooth

STEPS = {"pixel_size": PIXEL_SIZE, "spacing": SPACING}
BEAM = {"energy": ENERGY, **STEPS}
LENS = {"microscope": pcaet.Microscope(ENERGY, 19.0), "defocus": (-100.0, -250.0, -450.0), **STEPS}


def beams(rng: np.random.Generator) -> dict[str, Shape]:
    """``(wave, slice, y, x)``."""
    size = partial(between, rng)

    def side(low: int, high: int) -> tuple[int, int]:
        return (ops.camera.fast_size(size(low, high), 8),) * 2

    return {
        "small": (1, size(2, 12), *side(24, 80)),
        "large": (1, size(6, 16), *side(400, 700)),
        "prime": (1, size(4, 12), prime(rng, 90, 260), prime(rng, 90, 260)),
        "any size": (1, size(4, 12), size(90, 400), size(90, 400)),
        "one slice": (1, 1, *side(300, 1000)),
        "thin y": (1, size(20, 60), size(1, 3), side(500, 4000)[0]),
        "thin x": (1, size(20, 60), side(500, 4000)[0], size(1, 3)),
        "batched": (size(64, 256), size(4, 10), *side(24, 64)),
        "batched, one slice": (size(16, 48), 1, *side(128, 256)),
    }


def noise(shape: Shape, rng: np.random.Generator) -> np.ndarray:
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def stepped(model: Job, seed: np.ndarray | None, *leaves: torch.Tensor) -> Job:
    """A forward pass, or with a `seed` also a backward one, for the gradient by the first leaf."""
    if seed is None:
        return torch.no_grad()(model)
    return lambda: torch.autograd.grad(model(), leaves, torch.from_numpy(seed))[0]


def multislices(call: str, shape: Shape, rng: np.random.Generator) -> Race:
    interface, name, variant = parts(call)
    phases, waves = 0.2 * smooth(shape[1:], rng), noise((shape[0], *shape[2:]), rng)
    seed = waves[::-1].copy() if "gradient" in name or variant else None
    leaves = [torch.from_numpy(each).requires_grad_() for each in (phases, waves)]
    kernel, seeds = in_torch.propagator(shape[2:]), [] if seed is None else [seed]
    if interface == "torch":
        model = partial(pcaet.torch.multislice, leaves[0], wave=leaves[1], **BEAM)
        job = stepped(model, seed, *leaves)
    elif interface == "c++":
        like = waves if seed is None else phases
        library.run("plan_waves", phases, *BEAM.values())
        job = partial(library.call, name, like, phases, waves, *seeds)
    elif name.startswith("MultislicePlan"):
        job = partial(ops.MultislicePlan(**BEAM).gradient, phases, seed, wave=waves)
    else:
        job = partial(getattr(ops, name), phases, *seeds, wave=waves, **BEAM)
    model = partial(in_torch.multislice, leaves[0], torch.from_numpy(kernel), leaves[1])
    peers = [Peer("torch", "equal", stepped(model, seed, *leaves))]
    if loops := installed("peers.with_ducc"):
        peers += [
            Peer("a loop on ducc0", "equal", partial(loops.multislice, phases, kernel, waves, seed))
        ]
    if call == "ops.multislice" and (abtem := installed("peers.with_abtem")):
        peers += [Peer("abTEM", "equal", partial(abtem.multislice, phases, waves))]
    return Race(job, peers)


def images(call: str, shape: Shape, rng: np.random.Generator) -> Race:
    interface, name, variant = parts(call)
    count = 1 if name == "amplitude_loss" else shape[0]  # which takes one plane wave
    phases, waves = 0.2 * smooth(shape[1:], rng), noise((count, *shape[2:]), rng)
    seed = rng.random((count, len(LENS["defocus"]), *shape[2:]), np.float32)
    leaf, wave = torch.from_numpy(phases).requires_grad_(), torch.from_numpy(waves)
    camera = in_torch.Camera(shape[2:], LENS["microscope"], LENS["defocus"])
    if name == "amplitude_loss":

        def loss() -> torch.Tensor:
            return (camera(leaf).sqrt() - torch.from_numpy(seed[0])).square().sum()

        return Race(
            lambda: ops.amplitude_loss(phases, seed[0], **LENS)[1],
            [Peer("torch", "equal", stepped(loss, np.ones((), np.float32), leaf))],
        )
    seeds = [seed] if "gradient" in name or variant else []
    seed = seed if seeds else None
    if interface == "torch":
        job = stepped(partial(pcaet.torch.image_intensities, leaf, wave=wave, **LENS), seed, leaf)
    else:
        job = partial(getattr(ops, name), phases, *seeds, wave=waves, **LENS)
    return Race(job, [Peer("torch", "equal", stepped(partial(camera, leaf, wave), seed, leaf))])


def scans(rng: np.random.Generator) -> dict[str, Shape]:
    """``(position, mode, slice, y, x)``, where y and x are the probe's."""
    size = partial(between, rng)
    return {
        "small": (size(64, 256), size(1, 3), size(2, 8), *[8 * size(3, 6)] * 2),
        "large": (size(4, 12), size(1, 3), size(4, 12), *[32 * size(6, 8)] * 2),
        "prime": (size(16, 48), size(1, 3), size(2, 8), prime(rng, 40, 130), prime(rng, 40, 130)),
        "one slice": (size(32, 128), size(1, 4), 1, *[16 * size(4, 8)] * 2),
        "one position": (1, size(1, 4), size(4, 16), *[32 * size(2, 8)] * 2),
    }


def patterns(call: str, shape: Shape, rng: np.random.Generator) -> Race:
    interface, name, variant = parts(call)
    count, modes, slices, ny, nx = shape
    phases, probes = 0.2 * smooth((slices, 2 * ny, 2 * nx), rng), noise((modes, ny, nx), rng)
    positions = rng.uniform(-0.5, 0.5, (count, 2)) * (nx - 2, ny - 2) * PIXEL_SIZE
    inputs, measured = (phases, probes, positions), rng.random((count, ny, nx), np.float32)
    leaves = [torch.from_numpy(each).requires_grad_() for each in inputs]
    theirs = partial(in_torch.Scanner((ny, nx)), *leaves)
    seed, more = (measured, [measured]) if "gradient" in name or variant else (None, [])
    if name == "diffraction_loss":
        seed, more, forward = np.ones((), np.float32), [measured], theirs

        def theirs() -> torch.Tensor:
            return ((forward() + 1e-12).sqrt() - torch.from_numpy(measured)).square().sum()

    def in_numpy() -> np.ndarray:
        result = getattr(ops, name)(*inputs, *more, **BEAM)
        return result[-3] if more else result

    job = in_numpy
    if interface == "torch":
        amplitudes = [torch.from_numpy(measured)] * (name == "diffraction_loss")
        job = stepped(
            partial(getattr(pcaet.torch, name), *leaves, *amplitudes, **BEAM), seed, *leaves
        )
    elif interface == "c++":
        library.run("plan_scan", phases, probes, *BEAM.values())
        job = partial(library.call, name, phases, phases, probes, positions[None], measured)
    return Race(job, [Peer("torch", "equal", stepped(theirs, seed, *leaves))])


def cubes(rng: np.random.Generator) -> dict[str, Shape]:
    return {"small": (between(rng, 32, 80),) * 3, "large": (between(rng, 160, 256),) * 3}


def tomography(_: str, shape: Shape, rng: np.random.Generator) -> Race:
    """One tilt of the example: images, loss, gradient and update. Only the model differs."""
    path = Path(__file__).parents[2] / "examples" / "torch_reconstruction.py"
    example = SimpleNamespace(**runpy.run_path(str(path)))
    truth, angle = torch.from_numpy(20 * smooth(shape, rng)), rng.uniform(-90, 90)
    measured = example.images(truth, angle).sqrt()

    def step(model: object, order: Shape) -> Job:
        volume = (truth / 2).permute(order).contiguous().requires_grad_()
        return partial(example.step, example.make_optimiser(volume), volume, angle, measured, model)

    peer = in_torch.Tomography(shape[0], example.BINNING, example.MICROSCOPE, example.DEFOCUS)
    return Race(
        step(example.images, (0, 1, 2)), [Peer("torch, bilinear", "lower", step(peer, (1, 0, 2)))]
    )


ENTRIES = [
    Entry(
        [
            *("ops.multislice", "ops.multislice_gradient", "ops.MultislicePlan.gradient"),
            *("torch.multislice", "torch.multislice backward"),
            *("c++.multislice", "c++.multislice_gradient"),
        ],
        beams,
        multislices,
    ),
    Entry(
        [
            *("ops.image_intensities", "ops.image_intensities_gradient", "ops.amplitude_loss"),
            *("torch.image_intensities", "torch.image_intensities backward"),
        ],
        beams,
        images,
    ),
    Entry(
        [
            *("ops.diffraction_intensities", "ops.diffraction_intensities_gradient"),
            *("torch.diffraction_intensities", "torch.diffraction_intensities backward"),
            *("ops.diffraction_loss", "torch.diffraction_loss", "c++.diffraction_loss"),
        ],
        scans,
        patterns,
    ),
    Entry(["example.torch_reconstruction"], cubes, tomography),
]
