"""Rotation, binning, line integrals and the proximal operators. Shapes are ``(z, y, x)``."""

from __future__ import annotations

from functools import partial

import numpy as np
import torch

import pcaet.operators
import pcaet.torch
from pcaet import ops
from peers import in_torch, rotation

from . import Entry, Job, Peer, Race, Shape, between, installed, library, parts, prime, smooth

FACTOR, WEIGHT, TV_ITERATIONS = 4, 0.5, 15


def shapes(rng: np.random.Generator) -> dict[str, Shape]:
    def sizes(low: int, high: int) -> list[int]:
        return [between(rng, low, high) for _ in range(3)]

    def thin(axis: int, size: int) -> Shape:
        wide = sizes(*(round(side / size**0.5) for side in (600, 1400)))
        return *wide[:axis], size, *wide[axis + 1 :]

    return {
        "small": tuple(sizes(16, 48)),
        "medium": tuple(sizes(48, 128)),
        "large": tuple(sizes(160, 256)),
        "prime": tuple(prime(rng, 60, 140) for _ in range(3)),
        "power of two": tuple(2 ** rng.permutation([4, 8, 9])),
        **{f"thin {name}": thin(axis, 1) for axis, name in enumerate("zyx")},
        **{f"few {name}": thin(axis, between(rng, 2, 12)) for axis, name in enumerate("zyx")},
    }


def tomograms(rng: np.random.Generator) -> dict[str, Shape]:
    """But for those of a few planes of z, on which the peers take seconds for each view."""
    return {kind: shape for kind, shape in shapes(rng).items() if not kind.endswith("z")}


def ours(call: str, values: np.ndarray, *arguments: object, **options: object) -> Job:
    """The function of that name in `ops`, in `pcaet.torch` or in the C++ library."""
    interface, name, _ = parts(call)
    if interface == "torch":
        return partial(getattr(pcaet.torch, name), torch.from_numpy(values), *arguments, **options)
    return partial(
        getattr(library if interface == "c++" else ops, name), values, *arguments, **options
    )


def binned(volume: np.ndarray) -> np.ndarray:
    slices = volume[::FACTOR].copy()
    for first in range(1, FACTOR):
        planes = volume[first::FACTOR]
        slices[: len(planes)] += planes
    return slices


def repeated(slices: np.ndarray, depth: int) -> np.ndarray:
    return slices.repeat(FACTOR, axis=0)[:depth]


def turns(call: str, shape: Shape, rng: np.random.Generator) -> Race:
    interface, name, variant = parts(call)
    volume, angle = smooth(shape, rng), rng.uniform(-90, 90)
    options = dict(word.split("=") for word in variant)
    adjoint, slices = name.endswith("adjoint"), binned(volume)
    if interface == "operators":
        job = partial(pcaet.operators.rotation(shape, angle).matvec, volume.ravel())
    elif name == "project_adjoint":
        job = ours(call, slices, angle, FACTOR, shape[0])
    else:
        job = ours(call, volume, angle, *[FACTOR] * (name == "project"), **options)

    def theirs(turn: rotation.Turn) -> np.ndarray:
        turned = turn(repeated(slices, shape[0]) if name == "project_adjoint" else volume)
        return binned(turned) if name == "project" else turned

    # Few libraries have the transpose, so the inverse stands in for it.
    ways = rotation.ways(shape, -angle if adjoint else angle, options.get("axis", "y"))
    taps = 2 if "interpolation" in options else 6
    return Race(
        job,
        [
            Peer(way.name, "equal" if way.taps >= taps else "lower", partial(theirs, way.turn))
            for way in ways
        ],
    )


def bins(call: str, shape: Shape, rng: np.random.Generator) -> Race:
    """numpy's sums and copies are bare passes over memory."""
    interface, name, _ = parts(call)
    volume = smooth(shape, rng)
    job, peer = ours(call, volume, FACTOR) if "bin_" in name else None, partial(binned, volume)
    if interface == "operators":
        job = partial(pcaet.operators.binning(shape, FACTOR).matvec, volume.ravel())
    elif name.endswith("adjoint"):
        job, peer = ours(call, peer(), FACTOR, shape[0]), partial(repeated, peer(), shape[0])
    return Race(job, [Peer("numpy", "no peer", peer)])


def line_integrals(call: str, shape: Shape, rng: np.random.Generator) -> Race:
    interface, name, _ = parts(call)
    volume = smooth(shape, rng)
    angles = np.linspace(-70, 70, np.clip(2**24 // volume.size, 2, between(rng, 20, 90)))
    adjoint = name.endswith("adjoint")
    given = ops.projections(volume, angles) if adjoint else volume
    if interface == "operators":
        job = partial(pcaet.operators.projection(shape, angles).matvec, volume.ravel())
    else:
        job = ours(call, given, angles, *shape[:1] * adjoint)
    ways = rotation.projectors(shape, angles, adjoint)
    return Race(job, [Peer(way.name, "lower", partial(way.turn, given)) for way in ways])


def total_variation(call: str, shape: Shape, rng: np.random.Generator) -> Race:
    noisy = smooth(shape, rng) + rng.standard_normal(shape, np.float32) / 4
    same = partial(in_torch.prox_tv, torch.from_numpy(noisy), WEIGHT, TV_ITERATIONS)
    peers = [Peer("torch, the same method", "equal", same)]
    if restoration := installed("skimage.restoration"):
        # Chambolle's method needs several times as many iterations to come as near.
        options = {"eps": 0, "max_num_iter": TV_ITERATIONS}
        slower = partial(restoration.denoise_tv_chambolle, noisy.squeeze(), WEIGHT, **options)
        peers += [Peer("scikit-image", "lower", slower)] if noisy.size < 2**21 else []
    return Race(ours(call, noisy, WEIGHT, nonnegative=True), peers)


def lasso(call: str, shape: Shape, rng: np.random.Generator) -> Race:
    """torch's is one bare pass over memory."""
    noise = rng.standard_normal(shape, np.float32)
    peer = partial(torch.nn.functional.softshrink, torch.from_numpy(noise), WEIGHT)
    return Race(ours(call, noise, WEIGHT), [Peer("torch", "no peer", peer)])


def through(interfaces: str, *names: str) -> list[str]:
    return [f"{interface}.{name}" for interface in interfaces.split() for name in names]


ENTRIES = [
    Entry(
        through("ops torch c++", "rotate", "project")
        + through("ops c++", "rotate_adjoint", "project_adjoint")
        + through("ops", "rotate axis=x", "rotate axis=z", "rotate interpolation=linear")
        + ["operators.rotation"],
        shapes,
        turns,
    ),
    Entry(
        [*through("ops c++", "bin_slices", "bin_slices_adjoint"), "operators.binning"], shapes, bins
    ),
    Entry(
        [*through("ops torch", "projections"), "ops.projections_adjoint", "operators.projection"],
        tomograms,
        line_integrals,
    ),
    Entry(through("ops torch c++", "prox_tv"), shapes, total_variation),
    Entry(through("ops c++", "prox_l1"), shapes, lasso),
]
