"""The centre of a particle in each of its images, from patches that hold it roughly in the middle.

Two kinds of measurement are joined by least squares. A round template gives each image's centre,
with the noise of a film's speckle. Correlation gives the shifts between like images far more
exactly, but its errors add up, and it follows the film too, which turns about another point.
Where it does, the film around the particle is correlated again, as a fiducial.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..physics.geometry import Floats
from .registration import Plane, Spectra

# The octaves whose local amplitudes show the particle, as their middles in cycles per pixel.
_BANDS = (0.32, 0.16, 0.08)
_ROUNDS = 3
# In patches: how far a centre is sought, where the particle ends, and where the template does.
_REACH = 0.16
_PARTICLE = 0.25
_RADIUS = 0.38
# In pixels: the error of a shift between two tilts, and of one between two images of a tilt.
_TILT_ERROR = 0.25
_FOCUS_ERROR = 0.2
# A film is thick, and stretches as it turns.
_FILM_ERROR = 0.5
# In degrees. Images that are further apart share too little.
_NEAR = 8.0
# In degrees: how far along the series links tend to follow the same thing, particle or film.
_PERSISTENCE = 15.0


def centres(patches: NDArray[np.float32], tilts: Floats, fresnel: Floats) -> Floats:
    """``[image, (y, x)]`` from the middle of square patches of contrast.

    Images of one tilt follow each other, in the order of their defoci, and the tilts rise.
    `fresnel` is each image's defocus as `Plane.shift` takes it.
    """
    ranks = np.zeros(len(tilts), np.intp)
    for image in range(1, len(tilts)):
        ranks[image] = ranks[image - 1] + 1 if tilts[image] == tilts[image - 1] else 0
    # Images of like defoci share a template, if there are enough to average the specimen away.
    groups = ranks if len(np.unique(tilts)) > 2 else 0 * ranks
    grid = _Grid(patches.shape[-1])

    def by_template(found: Floats) -> Floats:
        measured = np.empty_like(found)
        for members in (np.flatnonzero(groups == group) for group in np.unique(groups)):
            measured[members] = _matched(grid, patches, members, found)
        return measured

    found = by_template(np.zeros((len(patches), 2)))
    spectra = [grid.about(patch, centre) for patch, centre in zip(patches, found, strict=True)]
    pairs = list(_pairs(tilts, ranks))
    links = []
    for before, image in pairs:
        change = fresnel[image] - fresnel[before]
        if (shift := grid.shift(spectra[image], spectra[before], change, 2 * _REACH)) is not None:
            links.append((before, image, shift))
    angles = np.radians(tilts)
    for _ in range(_ROUNDS):
        found, lever = _joined(by_template(found), links, angles, _FILM_ERROR)
    if lever is not None:
        shifts = {(before, image): shift for before, image, shift in links}
        for pair in (pair for pair in pairs if tilts[pair[0]] != tilts[pair[1]]):
            if (shift := _on_film(grid, patches, found, angles, lever, pair)) is not None:
                shifts[pair] = shift
        links = [(*pair, shift) for pair, shift in shifts.items()]
        found = _joined(by_template(found), links, angles, _FOCUS_ERROR)[0]
    # An image that matches at most one of its neighbours, maybe by chance, is tried on their sum.
    matches = np.bincount([image for link in links for image in link[:2]], minlength=len(found))
    neighbours = np.bincount([image for pair in pairs for image in pair], minlength=len(found))
    for image in np.flatnonzero(matches < np.minimum(neighbours, 2)).tolist():
        others = [sum(pair) - image for pair in pairs if image in pair]
        total = np.zeros(grid.q.shape, np.complex64)
        for other in (other for other in others if matches[other] > 1):
            transfer = np.cos((fresnel[image] - fresnel[other]) * grid.q**2)
            total += spectra[other] * grid.centring(found[other]) * transfer
        if (centre := grid.shift(spectra[image], total, 0, _REACH)) is not None:
            found[image] = centre
    return found


class _Grid(Plane):
    """The pixels and the frequencies of a patch."""

    def __init__(self, side: int) -> None:
        super().__init__((side, side))
        self.side = side
        steps = np.arange(side) - (side - 1) / 2
        self.radius = np.hypot(steps[:, None], steps)

    def disc(self, radius: float) -> NDArray[np.float32]:
        """1 within a radius, in patches, and fading beyond it."""
        fading = np.clip((self.radius / self.side - radius) / 0.1, 0, 1)
        return np.asarray(np.cos(np.pi / 2 * fading) ** 2, np.float32)

    def about(self, patch: NDArray[np.float32], centre: Floats) -> Spectra:
        """The whitened spectrum of what lies near a point (y, x)."""
        disc = np.roll(self.disc(_PARTICLE), np.rint(centre).astype(np.intp), (0, 1))
        return self.whitened((patch - np.average(patch, weights=disc)) * disc)

    def centring(self, centre: Floats) -> NDArray[np.complex128]:
        """The factor on a spectrum that moves the point (y, x) to the middle."""
        y, x = centre
        return np.asarray(np.exp(2j * np.pi * self.qy * y) * np.exp(2j * np.pi * self.qx * x))

    def rounded(self, image: Floats) -> Floats:
        """The mean of an image over circles about its middle."""
        ring = np.rint(self.radius).astype(np.intp).ravel()
        used = np.unique(ring)
        sums = (np.bincount(ring, w)[used] for w in (self.radius.ravel(), image.ravel()))
        radii, means = (total / np.bincount(ring)[used] for total in sums)
        return np.asarray(np.interp(self.radius, radii, means))


def _features(grid: _Grid, patch: NDArray[np.float32]) -> Spectra:
    """The spectra of a patch, and of its local amplitude in each of the bands."""
    from scipy import fft

    spectrum = fft.rfft2(patch)
    octaves = np.log2(np.maximum(grid.q, 1e-9) / np.array(_BANDS)[:, None, None])
    filters = np.cos(np.pi / 2 * np.clip(octaves, -1, 1)).astype(np.float32)
    amplitudes = np.abs(fft.irfft2(spectrum * filters, patch.shape))
    return np.concatenate([spectrum[None], fft.rfft2(amplitudes)])


def _matched(
    grid: _Grid, patches: NDArray[np.float32], members: NDArray[np.intp], found: Floats
) -> Floats:
    """The members' centres, by a matched filter for their mean about the centres so far `found`."""
    from scipy import fft

    shape = patches.shape[1:]
    total = np.zeros((len(_BANDS) + 1, *grid.q.shape), np.complex128)
    power = np.zeros(total.shape)
    spectra = [_features(grid, patches[image]) for image in members]
    for features, centre in zip(spectra, found[members], strict=True):
        total += features * grid.centring(centre)
        power += np.abs(features) ** 2
    disc = grid.disc(_RADIUS)
    filters = np.empty(total.shape, np.complex64)
    energies = np.empty((len(total), 1, 1), np.float32)
    for index, (mean, each) in enumerate(
        zip(total / len(members), power / len(members), strict=True)
    ):
        template = grid.rounded(fft.irfft2(mean, shape))
        signal = fft.rfft2((template - np.average(template, weights=1 - disc)) * disc)
        whole = grid.rings(each)
        strength = grid.rings(np.abs(signal) ** 2)
        noise = np.maximum(whole - strength, 0.05 * whole) + 1e-6 * whole[1:].max() + 1e-30
        # A ring's own speckle is in the template too, and would hold each image where it is.
        chance = 3 * noise / np.maximum(np.pi * grid.q * grid.side, 1)
        filters[index] = signal.conj() / noise * (strength / (strength + chance)) * (grid.q > 0)
        energies[index] = 2 * np.sum(signal * filters[index]).real

    def centre_of(features: Spectra) -> Floats:
        # A crystal's contrast moves between the bands as it turns. So each has an amplitude of its
        # own, whose prior is 1 ± 1, and this is twice the log-likelihood at the best amplitudes.
        matches = fft.irfft2(features * filters, shape, norm="forward")
        scores = np.sum(np.maximum(matches + 1, 0) ** 2 / (energies + 1), axis=0)
        return grid.peak(fft.rfft2(scores), _REACH)[0]

    return np.array([centre_of(features) for features in spectra])


def _pairs(tilts: Floats, ranks: NDArray[np.intp]) -> Iterator[tuple[int, int]]:
    """Images that are alike enough to be correlated, the earlier first."""
    latest: dict[int, int] = {}
    for image, rank in enumerate(ranks.tolist()):
        for before in (latest[r] for r in range(rank - 2, rank + 1) if r in latest):
            if tilts[image] - tilts[before] <= _NEAR:
                yield before, image
        latest[rank] = image


def _secant(angle: Floats) -> Floats:
    return np.asarray(1 / np.maximum(np.abs(np.cos(angle)), 0.2))


def _on_film(
    grid: _Grid,
    patches: NDArray[np.float32],
    found: Floats,
    tilts: Floats,
    lever: Floats,
    pair: tuple[int, int],
) -> Floats | None:
    """The shift between two tilts of the film around the particle, if that shows one.

    Both images are stretched across the axis to the tilt between them (cosine stretching).
    """
    from scipy.ndimage import affine_transform

    first, second = pair
    across = lever / np.hypot(*lever)
    secant = _secant((tilts[first] + tilts[second]) / 2)
    middle = np.full(2, (grid.side - 1) / 2)
    annulus = grid.disc(_RADIUS) * (1 - grid.disc(_PARTICLE))

    expected = lever * (tilts[second] - tilts[first]) * secant
    # Both windows hold the same film, or they would pull the shift towards their own.
    places = {first: found[first] - expected / 2, second: found[second] + expected / 2}

    def around(image: int) -> Spectra:
        stretch = np.eye(2) + (secant / _secant(tilts[image]) - 1) * np.outer(across, across)
        offset = middle + places[image] - stretch @ middle
        return grid.whitened(affine_transform(patches[image], stretch, offset, order=1) * annulus)

    # Each layer of the film moves by its own depth, which draws the peak out into a ridge. A blur
    # finds its middle. No film is thicker than twice its distance from the particle's centre.
    phase = np.pi * (grid.qy * expected[0] + grid.qx * expected[1])
    blur = np.exp(-2 * (phase / 3) ** 2, dtype=np.float32)
    shift = grid.shift(around(second) * blur, around(first), 0, _REACH)
    return None if shift is None else shift + places[second] - places[first]


def _joined(
    measured: Floats, links: list[tuple[int, int, Floats]], tilts: Floats, film_error: float
) -> tuple[Floats, Floats | None]:
    """The centres that suit both, by iteratively reweighted least squares with Cauchy's loss.

    A link between two tilts follows the particle or the film, whichever is the more probable, with
    the share of the nearby links that follow each as the prior. Where the beam meets it, a film at
    the distance h moves past the particle by h dθ / cos θ. That h and a first-order term for the
    film's slope are further unknowns on each axis. The lever h is returned too, as (y, x) across
    the tilt axis, or None if no film moves enough to show it.
    """
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    if not links:
        return measured, None
    count = len(measured)
    first, second, shifts = (np.array(column) for column in zip(*links, strict=True))
    own = sparse.eye_array(count, format="csr")
    steps = own[second] - own[first]
    middle = (tilts[first] + tilts[second]) / 2
    secant = _secant(middle)
    turns = (tilts[second] - tilts[first]) * secant
    parallax = np.column_stack([turns, turns * secant * np.sin(middle)])
    within = turns == 0
    misfit = np.hypot(*(steps @ measured - shifts).T)
    scatter = max(float(np.median(misfit[within] if within.any() else misfit)), 2 * _FOCUS_ERROR)
    ridge = sparse.diags_array(np.r_[np.zeros(count), 1e-5, 1e-2])
    on_film = np.ones(len(links), bool)
    angles, angle_of = np.unique(middle, return_inverse=True)
    near = np.abs(angles - angles[:, None]) < np.radians(_PERSISTENCE)
    residuals = np.zeros(count + len(links))
    # Links between tilts start loose, so that the centres show which of them follow the film.
    for slack in (8, 8, 4, 4, 2, 2, 1, 1, 1):
        between = slack * np.where(on_film, film_error, _TILT_ERROR)
        errors = np.r_[np.full(count, scatter), np.where(within, _FOCUS_ERROR, between)]
        tolerances = 2 * np.maximum(errors, scatter * (slack > 2))
        weights = 1 / (1 + (residuals / tolerances) ** 2) / errors**2
        film = sparse.csr_array(parallax * on_film[:, None])
        matrix = sparse.block_array([[own, None], [steps, film]], format="csr")
        weighted = matrix.T @ sparse.diags_array(weights)
        wanted = weighted @ np.concatenate([measured, shifts])
        normal = (weighted @ matrix + ridge).tocsc()
        solution = spsolve(normal, wanted)
        found = solution[:count]
        direct = steps @ found - shifts
        misses = np.hypot(*direct.T), np.hypot(*(direct + parallax @ solution[count:]).T)
        following, both = (near @ np.bincount(angle_of, w) for w in (on_film & ~within, ~within))
        share = ((following + 0.5) / (both + 1))[angle_of]
        # A step between two centres has twice the variance of one.
        on_film = misses[1] ** 2 - misses[0] ** 2 < 4 * scatter**2 * np.log(share / (1 - share))
        residuals = np.r_[np.hypot(*(found - measured).T), np.where(on_film, misses[1], misses[0])]
    lever = solution[count]
    if np.hypot(*lever) * np.abs(turns).max() < 2 * _FILM_ERROR:
        return found, None
    along = np.array([lever[1], -lever[0]]) / np.hypot(*lever)
    level = spsolve(normal[:-1, :-1], wanted[:-1] @ along)[:count]  # A slope acts only across.
    return found + np.outer(level - found @ along, along), lever
