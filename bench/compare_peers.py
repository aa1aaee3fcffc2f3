"""Each kernel beside its peers: the same run, threads and input, and a check of the same result.

    pip install abtem ducc0 scikit-image torch
    python bench/compare_peers.py [--size 240] [--iteration-size 480]

Ours are the public functions on plain numpy arrays, with their checks and layout changes.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable
from functools import partial
from statistics import median

import numpy as np
import scipy.ndimage
import scipy.optimize
from skimage.restoration import denoise_tv_chambolle

import beside_torch
from beside_torch import ANGLE, BEAM, COLUMNS, smooth_noise, smooth_volume
from common import header, machine
from pcaet import ops
from pcaet.benchmark.cases import BINNING
from pcaet.benchmark.timing import timed
from pcaet.runtime.cpu import thread_count
from pcaet.tracing.blobs import BlobFinder, overlap
from pcaet.tracing.volume import Volume
from peers import in_torch, rotation, waves

THREADS = thread_count(None)
Job = Callable[[], np.ndarray]


def report(job: str, ours: float, peer: str, theirs: float, error: float, allowed: float) -> None:
    if not beside_torch.report(job, ours, peer, theirs, error, allowed):
        raise SystemExit(f"{peer} does not compute the same {job}")


def race(job: str, ours: Job, peers: dict[str, Job], allowed: float) -> None:
    time.sleep(0.2)  # lets the last peer's threads go to sleep
    expected, seconds = ours(), median(timed(ours, 5))
    for name, peer in peers.items():
        error = np.linalg.norm(peer() - expected) / np.linalg.norm(expected - expected.mean())
        report(job, seconds, name, median(timed(peer, 3)), error, allowed)


def rotations(volume: np.ndarray) -> None:
    size = len(volume)
    peers = [rotation.Ndimage(THREADS), rotation.FourierShears(THREADS)]
    slices = ops.bin_slices(volume, BINNING)
    jobs = {
        "rotate": (lambda: ops.rotate(volume, ANGLE), lambda p: p.rotate(volume, ANGLE)),
        "rotate_adjoint": (
            lambda: ops.rotate_adjoint(volume, ANGLE),
            lambda p: p.adjoint(volume, ANGLE),
        ),
        "project": (
            lambda: ops.project(volume, ANGLE, BINNING),
            lambda p: p.rotate(volume, ANGLE).reshape(-1, BINNING, size, size).sum(1),
        ),
        "project_adjoint": (
            lambda: ops.project_adjoint(slices, ANGLE, BINNING, size),
            lambda p: p.adjoint(slices.repeat(BINNING, 0), ANGLE),
        ),
    }
    for job, (ours, theirs) in jobs.items():
        # The adjoint's input has sharp steps, on which the interpolations differ more.
        allowed = 0.2 if job == "project_adjoint" else 0.08
        race(job, ours, {peer.name: partial(theirs, peer) for peer in peers}, allowed)


def multislices(size: int) -> None:
    phases = 0.03 * smooth_noise((size // BINNING, size, size), (0, 2.5, 2.5), "cpu").numpy()
    cotangent, kernel = phases[0] + 1j * phases[-1], in_torch.propagator(size)
    waves.use_abtem_threads(THREADS)
    for job, seed in (("multislice", None), ("multislice_gradient", cotangent)):
        peers = {"loop on ducc0": partial(waves.with_ducc, phases, kernel, seed, THREADS)}
        if seed is None:
            peers["abTEM"] = partial(waves.with_abtem, phases)
        arguments = (phases,) if seed is None else (phases, seed)
        race(job, partial(getattr(ops, job), *arguments, **BEAM), peers, 2e-3)


def total_variation(volume: np.ndarray) -> None:
    """scikit-image takes the iterations that reach our objective on a corner of the volume."""
    noisy = volume / volume.std() + np.random.default_rng(1).standard_normal(volume.shape, "f4")
    weight, corner = 0.5, noisy[:48, :48, :48]

    def objective(u: np.ndarray, data: np.ndarray) -> float:
        squares = sum(np.diff(u, axis=a, append=u.take([-1], a)) ** 2 for a in range(3))
        return float(np.sum((u - data) ** 2 / 2 + weight * np.sqrt(squares), dtype=float))

    def theirs(data: np.ndarray, count: int) -> np.ndarray:
        return denoise_tv_chambolle(data, weight, eps=0, max_num_iter=count)

    goal = objective(ops.prox_tv(corner, weight), corner)
    count = next(n for n in range(2, 999) if objective(theirs(corner, n), corner) <= goal)
    start = time.perf_counter()
    result = theirs(noisy, count)
    seconds, ours = time.perf_counter() - start, partial(ops.prox_tv, noisy, weight)
    error = abs(objective(result, noisy) / objective(ours(), noisy) - 1)
    name = f"scikit-image, {count} iterations, one thread"
    report("prox_tv", median(timed(ours, 5)), name, seconds, error, 2e-3)


def atom_fits() -> None:
    rng, cell, width = np.random.default_rng(0), 8, 0.8
    starts = (np.indices((10, 10, 10)).reshape(3, -1).T + 0.5) * cell
    centres = starts + rng.uniform(-0.5, 0.5, starts.shape)
    z, y, x = np.exp(-0.5 * ((np.arange(10 * cell) - centres.T[..., None]) / width) ** 2)
    volume = np.einsum("az,ay,ax->zyx", 100 * z, y, x, optimize=True).astype(np.float32)
    volume += rng.standard_normal(volume.shape, np.float32)
    blobs = np.column_stack([starts, np.full((len(starts), 2), (80, width))])
    box = np.indices((5, 5, 5)).reshape(3, -1).T - 2

    def fit(start: np.ndarray) -> np.ndarray:
        points = start[:3].astype(int) + box
        values = volume[tuple(points.T)]

        def residual(p: np.ndarray) -> np.ndarray:
            return p[3] * np.exp(-np.sum((points - p[:3]) ** 2, 1) / (2 * p[4] ** 2)) - values

        return scipy.optimize.least_squares(residual, start, method="lm", xtol=1e-4).x[:3]

    def theirs() -> np.ndarray:
        return np.array([fit(blob) for blob in blobs]) - starts

    finder = BlobFinder(Volume(volume, None, overlap(width), len(volume)), width, THREADS)
    peers = {"scipy least_squares, one thread": theirs}
    race("fit 1000 atoms", lambda: finder.fit(blobs, 10)[:, :3] - starts, peers, 0.03)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=240, help="of the volumes; a multiple of 10")
    parser.add_argument("--iteration-size", type=int, default=480, help="also of the multislice")
    parser.add_argument("--tilts", type=int, default=6, help="that torch's iteration runs")
    options = parser.parse_args()
    print(machine())
    header(*COLUMNS)
    volume = smooth_volume(options.size, "cpu").numpy()
    rotations(volume)
    multislices(options.iteration_size)
    total_variation(volume)
    atom_fits()
    if not beside_torch.compare("cpu", options.size, options.iteration_size, options.tilts):
        raise SystemExit("torch does not compute the same")


if __name__ == "__main__":
    main()
