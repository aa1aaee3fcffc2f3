"""The power spectrum of a camera's noise, from the images alone.

A specimen only adds power to an image. So the power of any part of any image, or of any
normalised combination of images, is an upper bound on the noise. It is the noise itself in vacuum,
between Thon rings, beyond the information limit, and where a combination cancels the specimen.
The noise spectrum is the smooth, falling curve that touches those bounds from below.

Frequencies are in units of the Nyquist frequency here, and powers are over the image's mean.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..runtime.arrays import Flags, Floats, Images, Indices, Values
from . import counts, spectra
from .series import TiltSeries
from .spectra import Spectrum

#: The logarithm of the spectrum is linear between these frequencies. Below the first, which is the
#: lowest that a tile resolves, it is flat, as the spectrum of any spread of finite reach is.
KNOTS = np.array([1, 4, 8, 16, 24, 32, 40, 48, 56, 64, 77, 91]) / 64
# Sides of the tiles. Small ones fit into vacuum; large ones resolve low frequencies and Thon rings.
_SIDES = (32, 64, 256)
# The parts of the tiles that count as the quietest: more give a surer bound, fewer a tighter one.
_QUIETEST = (1, 1 / 8, 1 / 32)
# What the slope changes by from knot to knot. Toward zero frequency it flattens more readily than
# it steepens, which is what a specimen's power does.
_FLATTENS = 0.5
_STEEPENS = 0.15
# The images that are combined. A wave has two unknowns at each frequency, so three can cancel it.
_COMBINED = 4


def lowest_power(series: TiltSeries, pixels: int) -> tuple[Floats, float, float, bool] | None:
    """From about so many `pixels`. None if the images are too small, or no tile shows noise.

    Returns the log of the noise power at `KNOTS`, the lowest frequency at which a bound touches it,
    the mean of the pixels that were measured, and whether they are all whole numbers.
    """
    if (shortest := min(series.images.shape[2:])) < _SIDES[0] // 2:
        return None
    singles: dict[int, list[Floats]] = {min(side, shortest // 2 * 2): [] for side in _SIDES}
    combinations: list[Floats] = []
    covered = math.isqrt(pixels // _COMBINED)
    levels = []
    whole = True
    for stored, masks in counts.sample(series, pixels * len(series) // series.images.size + 1):
        # As a focal series drifts, either end may show the most vacuum.
        for start in {0, max(len(stored) - _COMBINED, 0)}:
            ignored = masks[start : start + _COMBINED]
            images = counts.filled(stored[start : start + _COMBINED], ignored)
            levels.append(images.mean())
            whole = whole and not np.any(images % 1, where=~ignored)
            for side, logs in singles.items():
                tiles, usable = _tile_spectra(images, ignored, side, covered)
                logs.extend(_log_powers(tiles[usable]))
            if len(images) > 1:
                combinations.extend(_cancelled(tiles[:, usable.all(axis=0)]))
    bounds = [_quiet_bounds(np.array(logs), side) for side, logs in singles.items() if logs]
    if combinations:
        bounds.append(_cancelled_bounds(np.array(combinations), max(singles)))
    if not bounds:
        return None
    return *_lower_envelope(*np.hstack(bounds)), float(np.mean(levels)), whole


def _tile_spectra(
    images: Images, ignored: Flags, side: int, covered: int
) -> tuple[Spectrum, Flags]:
    """``[image, tile, qy, qx]``: Hann-windowed spectra; and the tiles that show the noise.

    If the images have more than `covered` pixels a side, the tiles are spread out with gaps.
    """
    rows, columns = (
        np.linspace(0, n - side, min(n, covered) // side).astype(int) for n in images.shape[1:]
    )
    tiles, holes = (
        sliding_window_view(array, (side, side), (1, 2))[:, rows[:, None], columns].reshape(
            len(images), -1, side, side
        )
        for array in (images, ignored)
    )
    weights = spectra.tukey((side, side), 1) ** 2
    kept = 1 - np.tensordot(holes.astype(np.float32), weights) / weights.sum()
    means = tiles.mean(axis=(2, 3))
    # Padding has no noise and a shadow has only read-out noise, so tiles with either are left out.
    edges = np.s_[..., 0, :], np.s_[..., -1, :], np.s_[..., 0], np.s_[..., -1]
    flat = [(np.ptp(tiles[edge], axis=-1) == 0) & ~holes[edge].all(axis=-1) for edge in edges]
    usable = (kept > 0.75) & ~np.any(flat, axis=0) & (means > means.mean(1, keepdims=True) / 2)
    scale = np.sqrt(np.where(usable, means * kept, np.inf))
    return spectra.windowed(tiles, 1) / scale[..., None, None], usable


def _log(spectrum: Spectrum) -> Values:
    """The log of a power, plus Euler's constant: for noise, its mean is the log of the mean.

    Means of logarithms are hardly moved by Bragg peaks.
    """
    return np.asarray(np.log(np.abs(spectrum) ** 2 + 1e-30) + np.euler_gamma)


def _standard_error(samples: Values) -> Floats:
    """Of a mean of independent values of `_log`, each of which has the variance π²/6."""
    return np.sqrt(np.pi**2 / 6 / samples + spectra.NOISE_ERROR**2)


def _rings(side: int) -> Indices:
    """Each frequency's ring, in a quadrant without its axes. The first is 1."""
    steps = np.arange(1, side // 2)
    return np.asarray(np.rint(np.hypot(steps[:, None], steps)).ravel(), np.intp)


def _log_powers(tiles: Spectrum) -> Floats:
    """``[tile, quadrant, ring]``: the mean log periodogram."""
    half = tiles.shape[1] // 2
    quadrants = np.stack([tiles[:, 1:half, 1:half], tiles[:, :half:-1, 1:half]], axis=1)
    ring = _rings(2 * half)
    logs = _log(quadrants).reshape(len(tiles), 2, len(ring))
    sizes = np.bincount(ring)[1:]
    sums = np.add.reduceat(logs[..., np.argsort(ring)], np.cumsum(sizes) - sizes, axis=-1)
    return np.asarray(sums / sizes.astype(np.float32))


def _quiet_bounds(logs: Floats, side: int) -> Floats:
    """``[(frequency, log power, standard error), bound]`` from the `_log_powers` of one size.

    Each ring has those of the tiles that are quietest at all frequencies (vacuum), and of those
    that are quietest in that ring (a zero of the contrast). Tiles are chosen by one quadrant and
    measured in the other, so that the choice does not favour those whose noise is low by chance.
    """
    sizes = np.bincount(_rings(side))[1:]
    frequency = np.arange(1, len(sizes) + 1) / (side / 2)
    other = logs[:, ::-1]
    bounds = []
    for score in (np.exp(other) @ sizes[:, None], other):
        ranked = np.take_along_axis(logs, np.argsort(score, axis=0, kind="stable"), axis=0)
        for count in sorted({max(round(part * len(logs)), 1) for part in _QUIETEST}):
            error = _standard_error(count * sizes)  # The window leaves half of them independent.
            # The first ring loses power with the mean.
            bounds.append(np.stack([frequency, ranked[:count].mean(axis=(0, 1)), error])[:, 1:])
    return np.concatenate(bounds, axis=1)


def _lattice(side: int) -> tuple[Indices, Indices]:
    """Every other frequency (qy, qx) in steps, up to a quarter of the Nyquist frequency."""
    reach = max(side // 8, 4)
    qy, qx = np.mgrid[-reach : reach + 1, 1 : reach + 1]
    kept = ((qy + qx) % 2 == 1) & (qy != 0) & (np.hypot(qy, qx) <= reach)
    return qy[kept], qx[kept]


def _cancelled(tiles: Spectrum) -> Floats:
    """``[tile, frequency]``: the log power of the combination of images with the least specimen.

    It is the last eigenvector of the images' cross-spectral matrix at the frequencies 2 and 3
    steps away, whose noise is independent. Being complex and local, it takes up the images' shifts.
    """
    qy, qx = _lattice(tiles.shape[2])
    dy, dx = np.mgrid[-3:4, -3:4]
    around = np.maximum(abs(dy), abs(dx)) >= 2
    near_y = qy[:, None] + dy[around]
    near_x = qx[:, None] + dx[around]
    near = tiles[..., near_y, abs(near_x)] * (near_x > 0)
    near = np.moveaxis(near, 0, -2).astype(np.complex128)
    weights = np.linalg.eigh(near @ near.conj().swapaxes(-1, -2))[1][..., 0]
    return _log(np.einsum("tfi,itf->tf", weights.conj(), tiles[..., qy, qx]))


def _cancelled_bounds(logs: Floats, side: int) -> Floats:
    """As `_quiet_bounds`, from the values of `_cancelled`."""
    radius = np.hypot(*_lattice(side))
    _, ring, sizes = np.unique(radius // 2, return_inverse=True, return_counts=True)
    frequency, bound = (spectra.ring_means(v, ring) for v in (2 * radius / side, logs.mean(axis=0)))
    return np.stack([frequency, bound, _standard_error(len(logs) * sizes)])


def _lower_envelope(frequency: Floats, bound: Floats, error: Floats) -> tuple[Floats, float]:
    """The curve, and where it is first touched, by iteratively reweighted least squares.

    A bound that lies z standard errors above the curve has the Geman-McClure weight
    ``1 / (1 + z²/2)²``, so that the specimen's power is passed over. The unknowns are the curve's
    last value and its slopes. It starts flat and low.
    """
    from scipy.optimize import lsq_linear

    def design(at: Floats) -> Floats:
        falls = np.clip(KNOTS[1:] - at[:, None], 0, np.diff(KNOTS))
        return np.column_stack([np.ones(len(at)), falls])

    matrix = design(frequency)
    bends = np.diff(np.eye(len(KNOTS))[1:], axis=0)
    bends[-2] /= 10  # In the corners, beyond the Nyquist frequency, it may turn freely.
    limits = np.r_[-np.inf, 0 * KNOTS[1:]], np.inf
    above = (bound - np.min(bound + 2.5 * error)) / error
    unknowns = np.zeros(len(KNOTS))
    for _ in range(20):
        root = 1 / (error * (1 + np.maximum(above, 0) ** 2 / 2))
        scales = np.where(bends @ unknowns > 0, _FLATTENS, _STEEPENS)
        rows = np.vstack([matrix * root[:, None], bends / scales[:, None]])
        unknowns = lsq_linear(rows, np.r_[bound * root, np.zeros(len(bends))], limits, "bvls").x
        above = (bound - matrix @ unknowns) / error
    return design(KNOTS) @ unknowns, float(frequency.min(where=above < 2, initial=1))
