"""The centre of a particle in each of its images, from patches that hold it roughly in the middle.

Two kinds of measurement are joined by least squares. A round template gives each image's centre,
with the noise of a film's speckle. Correlation gives the shifts between like images far more
exactly, but its errors add up, and it follows the film too, which turns about another point.
Where it does, the film around the particle is correlated again, as a fiducial.
"""

from typing import Any

import numpy as np

from ..physics.spectra import Plane, Spectrum, centred, ring_means, solve_links
from ..runtime.arrays import Floats, Images

# As parts of a patch's side: how far a centre is sought, and the radii of particle and template.
_REACH = 0.16
_PARTICLE = 0.25
_RADIUS = 0.38
# In pixels: the error of a shift between two images of a tilt.
_LINK_ERROR = 0.2
# In degrees. Images that are further apart share too little.
_NEAR = 8.0


def shift_between(plane: Plane, product: Spectrum, fresnel: float, reach: float) -> Floats | None:
    """The shift (y, x) that a product of whitened spectra shows, unless chance explains it.

    `fresnel` is π λ times their difference in defocus, over the pixel's area. A weak object's
    product goes as sin χ₁ sin χ₂, of which the term cos(χ₁ - χ₂) needs no absolute defocus. `reach`
    is a part of the plane's side.
    """
    lags = reach * max(plane.shape)
    product = product * (plane.q < 0.4)  # Beyond that there is mostly noise.
    transfers = (np.cos(each * plane.q**2, dtype="f4") for each in {0, fresnel})
    peaks = [plane.peak(product * transfer, lags) for transfer in transfers]
    shift, score = max(peaks, key=lambda peak: peak.score)
    # The highest of N lags has a score of about √(2 ln N) by chance.
    return shift[::-1] if score > np.sqrt(2 * np.log(4 * lags**2 * len(peaks))) + 0.7 else None


def centres(patches: Images, tilts: Floats, fresnel: Floats) -> Floats:
    """``[image, (y, x)]`` from the middle of square patches of contrast.

    Images of one tilt follow each other, in the order of their defoci, and the tilts rise.
    """
    patch = _Patch(patches.shape[1:])
    ranks = np.arange(len(tilts)) - np.searchsorted(tilts, tilts)
    # Images of like defoci share a template, if there are enough to average the specimen away.
    groups = ranks * (len({*tilts}) > 2)

    def matched(found: Floats) -> Floats:
        for group in {*groups}:
            found[groups == group] = patch.matched(patches[groups == group], found[groups == group])
        return found

    found = matched(np.zeros((len(tilts), 2)))
    discs = (np.roll(patch.disc(_PARTICLE), centre, (0, 1)) for centre in found.round().astype(int))
    spectra = list(map(patch.within, patches, discs))
    # Each image is paired with the latest ones of its own defocus and of the two before.
    pairs = [
        (i, j)
        for i, rank in enumerate(ranks)
        for like in range(rank - 2, rank + 1)
        for j in np.flatnonzero(ranks[:i] == like)[-1:]
        if tilts[i] - tilts[j] <= _NEAR
    ]
    links = {
        (i, j): shift_between(
            patch, spectra[i] * spectra[j].conj(), fresnel[i] - fresnel[j], 2 * _REACH
        )
        for i, j in pairs
    }
    # Where the beam meets it, a film at the distance h moves past the particle by h dθ / cos θ.
    secants = 1 / np.abs(np.cos(np.radians(tilts))).clip(0.2)
    path = np.arcsinh(np.sin(np.radians(tilts)) * secants)[:, None]
    for _ in range(2):
        found, lever = _joined(matched(found), links, path, 2)
    for i, j in pairs:
        expected = lever * (path[i] - path[j])
        if expected.any():
            shift = patch.on_film(patches[[i, j]], found[[i, j]], secants[[i, j]], expected)
            links[i, j] = links[i, j] if shift is None else shift
    return _joined(matched(found), links, path, 1)[0]


class _Patch(Plane):
    """The frequencies and the pixels of a square."""

    @property
    def radius(self) -> Floats:
        steps = centred(self.shape[0])
        return np.hypot(steps[:, None], steps)

    def disc(self, radius: float) -> Images:
        """1 within a radius, which is a part of the side, and fading beyond it."""
        fading = np.clip((self.radius / self.shape[0] - radius) / 0.1, 0, 1)
        return np.asarray(np.cos(np.pi / 2 * fading) ** 2, "f4")

    def within(self, image: Images, window: Images) -> Spectrum:
        """The whitened spectrum of what lies in a window."""
        return self.whitened(np.fft.rfft2((image - np.average(image, weights=window)) * window))

    def features(self, image: Images) -> Spectrum:
        """The spectra of an image, and of its local amplitude in its three finest octaves."""
        octaves = np.log2((self.q + 1e-9) / [[[0.32]], [[0.16]], [[0.08]]]).clip(-1, 1)
        bands = np.fft.rfft2(image) * np.cos(np.pi / 2 * octaves, dtype="f4")
        return np.fft.rfft2([image, *np.abs(self.correlation(bands))])

    def matched(self, images: Images, found: Floats) -> Floats:
        """The centres, by a matched filter for the images' mean about those so far `found`."""
        side = self.shape[0]
        features = list(map(self.features, images))
        radius, disc = self.radius, self.disc(_RADIUS)
        rings = radius.round().astype(int)
        means: Any = sum(map(np.multiply, features, map(self.moving, -found[:, ::-1])))
        powers: Any = sum(np.abs(each) ** 2 for each in features) / len(found)
        filters, energies = np.empty_like(features[0]), np.ones((len(powers), 1, 1), "f4")
        for n, mean in enumerate(self.correlation(means / len(found))):
            template = np.interp(radius, ring_means(radius, rings), ring_means(mean, rings))
            signal = np.fft.rfft2((template - np.average(template, weights=1 - disc)) * disc)
            whole, strength = self.averaged(powers[n]), self.averaged(np.abs(signal) ** 2)
            noise = np.maximum(whole - strength, 0.05 * whole) + 1e-6 * whole[1:].max() + 1e-30
            # The template has the images' own speckle too, which would favour the present centres.
            chance = 3 * noise / np.maximum(np.pi * self.q * side, 1)
            filters[n] = signal.conj() / noise * strength / (strength + chance) * (self.q > 0)
            energies[n] += 2 * np.sum(signal * filters[n]).real
        # A crystal's contrast moves between the octaves as it turns. So each has an amplitude of
        # its own, whose prior is 1 ± 1, and a score is twice the best log-likelihood.
        matches = (side**2 * self.correlation(each * filters) + 1 for each in features)
        scores = (np.sum(each.clip(0) ** 2 / energies, axis=0) for each in matches)
        return np.array([self.peak(np.fft.rfft2(s), _REACH * side).shift[::-1] for s in scores])

    def on_film(
        self, images: Images, found: Floats, secants: Floats, expected: Floats
    ) -> Floats | None:
        """The shift between two tilts of the film around the particle, if that shows one.

        Both images are stretched across the axis to the tilt between them (cosine stretching).
        """
        from scipy.ndimage import affine_transform

        # Both windows hold the same film, or they would pull the shift towards their own.
        places = found + np.outer([0.5, -0.5], expected)
        annulus = self.disc(_RADIUS) * (1 - self.disc(_PARTICLE))
        # The film moves across the tilt axis, which may lie in any direction.
        across = np.outer(expected, expected) / (expected @ expected)
        middle = np.subtract(self.shape, 1) / 2
        stretches = np.eye(2) + np.multiply.outer(secants.mean() / secants - 1, across)
        later, earlier = (
            self.within(affine_transform(image, by, middle + place - by @ middle, order=1), annulus)
            for image, place, by in zip(images, places, stretches, strict=True)
        )
        # Each layer of the film moves by its own depth, which draws the peak out into a ridge. A
        # blur finds its middle. No film is thicker than twice its distance from the particle.
        phase = np.pi * (self.qy * expected[0] + self.qx * expected[1])
        blur = np.exp(-2 * (phase / 3) ** 2, dtype="f4")
        shift = shift_between(self, later * earlier.conj() * blur, 0, _REACH)
        return None if shift is None else shift + places[0] - places[1]


def _joined(
    measured: Floats, links: dict[tuple[int, int], Floats | None], path: Floats, slack: float
) -> tuple[Floats, Floats]:
    """The centres that suit both kinds of measurement, and the film's lever h as (y, x).

    A film moves by h times the `path`; links that follow the particle give h = 0. Links between
    tilts have `slack` times the error of the others.
    """
    count = len(measured)
    known = {pair: shift for pair, shift in links.items() if shift is not None}
    if not known:
        return measured, np.zeros(2)
    later, earlier = np.transpose([*known])
    shifts = np.array([*known.values()])
    turns = path[later] - path[earlier]
    misses = shifts - measured[later] + measured[earlier]
    turned = turns[:, 0] != 0
    lever = np.median(misses[turned] / turns[turned], axis=0) if turned.any() else np.zeros(2)
    if np.abs(turns * lever).max() < 4 * _LINK_ERROR:
        # There is no film. A particle looks different at each tilt, so its links are rougher.
        lever, path, slack = 0 * lever, 0 * path, 5
    # Speckle moves the centres of neighbouring tilts alike, so their steps understate the error.
    scatter = 2 * max(np.median(np.hypot(*(misses - turns * lever).T)), _LINK_ERROR)
    # A film's links grow rougher with the tilt, as 1 / cos² θ.
    slacks = np.where(turned, slack * np.cosh(path[later, 0]) ** 2, 1)
    errors = np.r_[_LINK_ERROR * slacks, [scatter] * count]
    # A centre is a link to one more place, the patches' middle.
    pairs = [*known, *((n, count) for n in range(count))]
    places = solve_links(pairs, np.r_[shifts - turns * lever, measured], count + 1, errors)[0]
    # What is left of the lever has made the chain of links drift from the measured centres.
    misses = measured - places[:count] + places[count]
    design, drift = np.c_[np.ones(count), path], np.zeros((2, 2))
    for _ in range(5):  # reweighted for Cauchy's loss
        weights = 1 / np.hypot(scatter / 2, np.hypot(*(misses - design @ drift).T))[:, None]
        drift = np.linalg.lstsq(design * weights, misses * weights)[0]
    return measured - misses + design @ drift, lever - drift[1]
