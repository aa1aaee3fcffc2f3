"""How well ``pcaet exit-wave --align`` does on a measured focal series, and on a known wave.

    python bench/exit_wave.py FOLDER [--mtf FILE]

FOLDER holds the 19 DM3 images of an oxide from morawatur/PyInLine. They are imported with even
steps of focus, though a frame is missing after the fifth. The checks use the wave's file alone.
"""

from __future__ import annotations

import argparse
import itertools
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
from scipy import fft, optimize

import pcaet
from common import header, machine, row, run_measured
from pcaet.physics import optics, spectra

STATED = 1600 - 95 * np.arange(19)
GAP = 4
LEFT_OUT = [2, 9, 15]
BAND = (0.08, 0.6)  # 1/Å
MARGIN = 64  # pixels, which the lens mixes with what lies outside the wave


def recovered(folder: Path, scratch: Path, options: list[object]) -> tuple[dict, float, float]:
    """The contents of the wave's file, and the command's seconds and peak memory in GB."""
    series = scratch / "series.h5"
    wave = scratch / "wave.h5"
    run_measured(["-m", "pcaet", "import", folder, "--defocus", *STATED, "-o", series, *options])
    start = time.perf_counter()
    _, memory = run_measured(["-m", "pcaet", "exit-wave", series, "--align", "-q", "-o", wave])
    seconds = time.perf_counter() - start
    with h5py.File(wave) as file:
        found = dict(file.attrs) | {name: file[name][0] for name in ("wave", "unexplained")}
        found |= {name: file["alignment"][name][0] for name in ("defocus", "shifts", "flagged")}
        lens = file["alignment"].get("aberrations", {})
        found["aberrations"] = {name: float(lens[name][()]) for name in lens}
    return found, seconds, memory


def drift_by_neighbours(images: np.ndarray, pixel_size: float) -> np.ndarray:
    """``[image, (x, y)]`` in pixels about the mean, with no model of the lens.

    It is the phase correlation of neighbours, below the 0.3 1/Å at which their contrast is alike.
    """
    size = images.shape[-1]
    transforms = fft.fft2((images - images.mean((1, 2), keepdims=True)) * hann(images.shape[1:]))
    q = np.hypot(*optics.frequencies((size, size), (pixel_size, pixel_size)))
    steps = [np.zeros(2)]
    for before, after in itertools.pairwise(transforms):
        product = np.exp(1j * np.angle(after * before.conj())) * (q < 0.3)
        correlation = fft.ifft2(product).real
        peak = np.array(np.unravel_index(correlation.argmax(), correlation.shape))
        steps.append((peak[::-1] + size // 2) % size - size // 2)
    drift = np.cumsum(steps, axis=0)
    return drift - drift.mean(axis=0)


def hann(shape: tuple[int, ...]) -> np.ndarray:
    return np.outer(*(np.hanning(size) for size in shape))


def left_over(found: dict, series: pcaet.TiltSeries, image: int) -> np.ndarray:
    """The power in `BAND` of an image that was left out, and what its prediction leaves of it.

    The image's shift and defocus are fitted, from midway between its neighbours'. The last value is
    what is left if each ring of the prediction may also be scaled, as an unknown MTF would.
    """
    pixel_size = found["pixel_size"]
    lens = pcaet.Microscope(found["energy"], aberrations=found["aberrations"])
    start = np.append(found["shifts"], found["defocus"][:, None], 1)[[image - 1, image + 1]].mean(0)
    x, y = np.rint(start[:2] / pixel_size).astype(int)
    ny, nx = found["wave"].shape
    seen = tuple(slice(max(s, 0) + MARGIN, n + min(s, 0) - MARGIN) for s, n in ((y, ny), (x, nx)))
    measured = series.images[0, image][seen]
    window = hann(measured.shape).astype(np.float32)
    q = np.hypot(*optics.frequencies(measured.shape, (pixel_size, pixel_size)))
    band = (q > BAND[0]) & (q < BAND[1])
    blur = spectra.lookup(series.microscope.mtf, 2 * pixel_size * q[band])

    def spectrum(intensity: np.ndarray) -> np.ndarray:
        return fft.fft2((intensity / intensity.mean() - 1).astype(np.float32) * window)[band]

    qy, qx = optics.frequencies((ny, nx), (pixel_size, pixel_size))
    wave = fft.fft2(found["wave"]) * np.exp(-1j * optics.aberration_phase(lens, qy, qx)[0])
    rate = optics.wavelength(lens.energy) / 2

    def predicted(values: np.ndarray) -> np.ndarray:
        along_x = np.exp(2j * np.pi * qx * (rate * values[2] * qx - values[0]))
        along_y = np.exp(2j * np.pi * qy * (rate * values[2] * qy - values[1]))
        image = np.abs(fft.ifft2((wave * along_x * along_y).astype(np.complex64))) ** 2
        return blur * spectrum(image[seen])

    target = spectrum(measured)
    best = optimize.least_squares(
        lambda values: (predicted(values) - target).view(np.float64),
        start,
        x_scale=[1, 1, 100],
        diff_step=1e-3,
        ftol=1e-3,
    )
    prediction = predicted(best.x)
    ring = ((q[band] - BAND[0]) / 0.02).astype(int)
    shared = np.bincount(ring, (target * prediction.conj()).real)
    power = np.sum(np.abs(target) ** 2)
    scaled = power - np.sum(shared**2 / np.bincount(ring, np.abs(prediction) ** 2))
    return np.array([power, 2 * best.cost, scaled])


def known_wave(electrons: float) -> float:
    """The rms error of a wave, over its rms departure from vacuum, from seven drifting images."""
    from scipy.ndimage import gaussian_filter

    from pcaet.reference.imaging import Shot

    random = np.random.default_rng(0)
    phase = gaussian_filter(random.normal(size=(384, 384)), 1.2, mode="wrap")
    phase -= gaussian_filter(phase, 4, mode="wrap")
    wave = np.exp(0.5j * phase / phase.std())
    lens = pcaet.Microscope(300e3, focal_spread=20)
    defocus = np.linspace(-300, 600, 7)
    shifts = np.linspace(-1, 1, 7)[:, None] * [12, -5]
    shots = (Shot(lens, 0.4, (256, 256), f, tuple(s)) for f, s in zip(defocus, shifts, strict=True))
    images = random.poisson([[electrons * shot.image(wave) for shot in shots]])
    found = pcaet.exit_wave(pcaet.TiltSeries(images, [0], defocus, 0.4, lens), align=True).wave[0]
    true = wave[64:-64, 64:-64]
    found *= np.exp(1j * np.angle(np.vdot(found, true)))
    return float(np.std(found - true) / np.std(true))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--mtf", type=Path, help="import the images with this MTF")
    arguments = parser.parse_args()
    options = ["--mtf", arguments.mtf] if arguments.mtf else []
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        found, seconds, memory = recovered(arguments.folder, scratch, options)
        series = pcaet.load_series(scratch / "series.h5")
        options += ["--exclude", ",".join(map(str, LEFT_OUT))]
        without, _, _ = recovered(arguments.folder, scratch, options)
    steps = -np.diff(found["defocus"])
    others = np.delete(steps, GAP)
    drift = found["shifts"] / series.pixel_size
    checked = drift_by_neighbours(series.images[0], series.pixel_size)
    powers = np.array([left_over(without, series, image) for image in LEFT_OUT])

    def parts(column: int) -> str:
        each = ", ".join(f"{part:.1%}" for part in powers[:, column] / powers[:, 0])
        return f"{powers[:, column].sum() / powers[:, 0].sum():.1%} ({each})"

    print(machine())
    header("figure", "value")
    row("time and memory", f"{seconds:.0f} s, {memory:.1f} GB")
    row("first defocus", f"{found['defocus'][0]:.0f} Å")
    row("the gap", f"{steps[GAP]:.0f} Å")
    row("the other steps", f"{others.min():.0f} to {others.max():.0f} Å, mean {others.mean():.0f}")
    row("total drift in x and y", "{:.1f} and {:.1f} pixels".format(*drift[-1] - drift[0]))
    row(
        "largest difference from neighbours' correlation",
        f"{abs(drift - checked).max():.1f} pixels",
    )
    row("counts for each electron", f"{found['gain']:.1f}")
    row("flagged images", found["flagged"].sum())
    row("contrast unexplained", f"{found['unexplained']:.0%}")
    row("power left over in the three images left out", parts(1))
    row("the same, with a scale for each ring", parts(2))
    for electrons in (100, 10_000):
        row(
            f"error of a known wave, {electrons:,} electrons a pixel",
            f"{known_wave(electrons):.1%}",
        )


if __name__ == "__main__":
    main()
