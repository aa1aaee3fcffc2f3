"""Species from intensities, by a Gaussian mixture."""

from typing import NamedTuple

import numpy as np

from ..physics.geometry import Floats


class Mixture(NamedTuple):
    """Gaussian populations in order of their means."""

    shares: Floats
    means: Floats
    widths: Floats

    def log_densities(self, values: Floats) -> Floats:
        """``[population, value]``: the logarithm of the share times the probability density."""
        score = (values - self.means[:, None]) / self.widths[:, None]
        heights = self.shares / self.widths / np.sqrt(2 * np.pi)
        return np.asarray(np.log(heights)[:, None] - 0.5 * score**2)

    def densities(self, values: Floats) -> Floats:
        return np.exp(self.log_densities(values))

    def probabilities(self, values: Floats) -> Floats:
        """``[population, value]``. A value beyond the outer means counts as at them, so that a
        wide population cannot claim the far side of a narrow one.
        """
        from scipy.special import softmax

        clipped = np.clip(values, self.means[0], self.means[-1])
        return np.asarray(softmax(self.log_densities(clipped), axis=0))

    def resolved(self) -> bool:
        """Whether each population stands clear of the next."""
        return bool(np.all(np.diff(self.means) > self.widths[1:] + self.widths[:-1]))


def fit_mixture(values: Floats, count: int) -> Mixture:
    """The likeliest `count` populations, by expectation-maximisation on a fine histogram."""
    low, high = np.quantile(values, [0.0005, 0.9995])
    floor = 0.005 * abs(high) + 1e-30  # no population is narrower
    weights, edges = np.histogram(np.clip(values, low, high), 400, (low - floor, high + floor))
    x = (edges[1:] + edges[:-1]) / 2

    def fitted(means: Floats) -> Mixture:
        spread = (high - low) / (3 * count) + floor
        mixture = Mixture(np.full(count, 1 / count), means, np.full(count, spread))
        for _ in range(200):
            density = mixture.densities(x) + 1e-300
            mass = density / density.sum(axis=0) * weights + 1e-12
            totals = mass.sum(axis=1)
            means = mass @ x / totals
            scatter = np.sum(mass * (x - means[:, None]) ** 2, axis=1)
            # A few points' worth of the common variance keeps a small population from collapsing.
            variances = (scatter + 5 * scatter.sum() / totals.sum()) / (totals + 5)
            mixture = Mixture(totals / totals.sum(), means, np.sqrt(variances) + floor / 10)
        return Mixture(*np.array(mixture)[:, np.argsort(means)])

    # One start suits even shares, and the other a rare species at either end.
    starts = np.quantile(values, (np.arange(count) + 0.5) / count), np.linspace(low, high, count)
    return max(
        map(fitted, starts), key=lambda fit: weights @ np.logaddexp.reduce(fit.log_densities(x))
    )
