"""Species from intensities: a Gaussian mixture, with a prior on its means from the elements.

Each way to lay the elements on the intensities is fitted, and the likeliest is taken. An element
that is absent keeps its expected mean, and gets no atoms.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..physics import scattering
from ..physics.series import PHASE, PROJECTION
from ..runtime.arrays import Floats, Indices

# An atom's intensity in a potential in volts, over its `scattering.contrast`. It is 0.3 at a high
# dose, and falls to half of that with noise, blur or a missing wedge.
_VOLTS = 0.27
# Standard deviations of logarithms: of that scale, of the power of the law that ties the elements'
# intensities, and of each element about the law.
_SCALE, _POWER, _OWN = 0.25, 0.15, 0.05
# More atoms than this add no evidence, as no population is exactly Gaussian.
_MOST_ATOMS = 100
# The distances between a solid's nearest atoms, over twice their radius.
_SPACINGS = (0.9, 1.1)


class Mixture(NamedTuple):
    """Gaussian populations, one for each element."""

    shares: Floats
    means: Floats
    widths: Floats

    def log_densities(self, values: Floats) -> Floats:
        """``[..., population, value]``: the logarithm of the share times the density."""
        score = (values - self.means[..., None]) / self.widths[..., None]
        heights = self.shares / self.widths / np.sqrt(2 * np.pi)
        return np.asarray(np.log(heights)[..., None] - 0.5 * score**2)

    def probabilities(self, values: Floats) -> Floats:
        """``[population, value]``. A value beyond the outer means counts as at them, so that a
        wide population cannot claim the far side of a narrow one.
        """
        from scipy.special import softmax

        clipped = np.clip(values, self.means.min(), self.means.max())
        return np.asarray(softmax(self.log_densities(clipped), axis=0))

    def resolved(self) -> bool:
        """Whether each population stands clear of the next."""
        _, means, widths = np.array(self)[:, np.argsort(self.means)]
        return bool(np.all(np.diff(means) > widths[1:] + widths[:-1]))


def identify(
    values: Floats,
    numbers: NDArray[np.int64],
    contrast: str | None,
    positions: Floats | None = None,
) -> Mixture:
    """The populations of the elements `numbers`, among sites of these intensities.

    A potential from phase contrast has an absolute scale. Projections have only ratios: those of a
    dark field or, less often, of a phase. Where ratios leave a choice, a named element is likelier
    present than absent, a heavy one more so, and no atoms are much closer together than their
    radii allow. `positions` are in Å.
    """
    phase = np.log([_VOLTS * scattering.contrast(number) for number in numbers])
    dark_field = scattering.Z_EXPONENT * np.log(numbers)
    # Each law's expected logarithms, the deviation of its scale, and its log prior.
    laws = [(phase, _SCALE, 0.0)] * (contrast != PROJECTION)
    laws += [(dark_field, 1e3, -1.0), (phase, 1e3, -2.0)] * (contrast != PHASE)
    bins = np.unique(np.rint(100 * np.log(values)), return_inverse=True)[1]
    counts = np.bincount(bins)
    x = np.bincount(bins, values) / counts
    typical = np.quantile(values, 0.75, method="higher")
    if positions is not None:
        distances, pairs = _nearest(positions)
    fits = []
    for expected, scale, log_prior in laws:
        starts = expected + np.log(typical) - expected[:, None]
        for mixture, evidence in _fitted(x, counts, starts, expected, scale):
            probabilities = mixture.probabilities(x)
            labels = probabilities.argmax(axis=0)
            alike = np.abs(expected - expected[:, None]) < 3 * _OWN  # which share a population
            absent = (alike @ probabilities).max(axis=1) < 0.999
            evidence -= absent @ (1 + (scale > _SCALE) * numbers / numbers.max())
            if positions is not None and len(values) > 1:
                radii = np.array(list(map(_radius, numbers)))[labels[bins[pairs]]].sum(axis=1)
                evidence -= np.clip((0.92 - np.median(distances / radii)) / 0.035, 0, 7) ** 2 / 2
            fits.append((evidence + log_prior, mixture))
    return max(fits, key=lambda fit: fit[0])[1]


def rival(named: Indices, brightness: Floats, numbers: Indices, positions: Floats) -> int | None:
    """A lighter element that is `named` but has no atoms, and would suit the brightest ones.

    Projections have no absolute scale. So the evidence is the fitted `brightness` against that of
    the next species, or if there is none, the spacing of the atoms.
    """
    *others, top = np.flatnonzero(np.isin(named, numbers))
    for other in named[max(others, default=-1) + 1 : top].tolist():
        if others:
            ratio = brightness[top] / brightness[others[-1]]
            shown = named[others[-1]] * ratio ** (1 / scattering.Z_EXPONENT)
            if shown**2 < other * named[top]:
                return int(other)
        elif _SPACINGS[0] < np.median(_nearest(positions)[0]) / (2 * _radius(other)) < _SPACINGS[1]:
            return int(other)
    return None


def _nearest(positions: Floats) -> tuple[Floats, Indices]:
    """For a sample of the sites, the distance to the nearest other, and the two sites' indices."""
    from scipy.spatial import KDTree

    sample = positions[:: -(-len(positions) // 1000)]
    distances, pairs = KDTree(positions, balanced_tree=False).query(sample, 2)
    return distances[:, 1], pairs


def _radius(number: int) -> float:
    """In Å: the covalent radius, or half the spacing in the metal, which is less for many."""
    from ase.data import covalent_radii, reference_states

    state: Any = reference_states[number] or {}
    spacing = {"bcc": 0.75**0.5, "hcp": 1.0}.get(state.get("symmetry"), np.inf)
    return float(min(covalent_radii[number], spacing * state.get("a", np.inf) / 2))


def _fitted(
    x: Floats, counts: Indices, logs: Floats, expected: Floats, scale: float
) -> Iterator[tuple[Mixture, float]]:
    """The mixtures of greatest posterior by expectation-maximisation, and those log posteriors.

    The means' logarithms have a normal prior about those `expected`, and begin at `logs`
    ``[mixture, population]``. All the mixtures are fitted together.
    """
    slopes, identity = expected - expected.mean(), np.eye(len(expected))
    prior = np.linalg.inv(scale**2 + _POWER**2 * np.outer(slopes, slopes) + _OWN**2 * identity)
    weight = min(_MOST_ATOMS / counts.sum(), 1)
    strays = 0.02 / x  # the density of sites of no named element
    mixture = Mixture(np.full(logs.shape, 1 / len(expected)), np.exp(logs), 0.2 * np.exp(logs))
    for _ in range(40):
        density = np.exp(mixture.log_densities(x).clip(-50), dtype=np.float32)
        weights = counts / (density.sum(axis=1, keepdims=True) + strays)
        totals, sums, squares = np.moveaxis(
            (density * weights + 1e-12) @ np.vander(x, 3, True), 2, 0
        )
        scatter = squares - mixture.means * (2 * sums - mixture.means * totals)
        # A few points' worth of the common variance keeps a small population from collapsing.
        variances = (scatter + 5 * (scatter.sum(1) / totals.sum(1))[:, None]) / (totals + 5)
        variances += (0.02 * mixture.means) ** 2
        precisions = np.minimum(totals, _MOST_ATOMS) * mixture.means**2 / variances
        covariance = np.linalg.inv(prior + precisions[:, None] * identity)
        logs = expected + np.einsum(
            "mij,mj->mi", covariance, precisions * (np.log(sums / totals) - expected)
        )
        widths = np.sqrt(variances + np.exp(2 * logs) * np.einsum("mii->mi", covariance))
        totals += 0.1
        mixture = Mixture(totals / totals.sum(1, keepdims=True), np.exp(logs), widths)
    fits = np.log(np.exp(mixture.log_densities(x)).sum(axis=1) + strays) @ counts
    penalties = np.sum((logs - expected) @ prior * (logs - expected), axis=1) / 2
    return zip(map(Mixture, *mixture), weight * fits - penalties, strict=True)
