"""The histogram of peak intensities, as a mixture of noise and of each species' atoms.

Positivity and regularisation make a volume's noise far from Gaussian, so no multiple of its rms is
a safe threshold. Its peaks are fitted with a generalised gamma density, ``x^a exp(-(x/s)^b)``,
whose tail may be anything from Gaussian to heavier than exponential. Each species is a Gaussian.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..physics.geometry import Floats

_BINS = 80
# The counts are negative binomial with this relative scatter, beyond Poisson's. Otherwise the
# crowded bins would decide everything, and the tail, which matters, nothing.
_OVERDISPERSION = 0.15
# Counts in a bin that neither population needs to explain.
_OUTLIERS = 0.02
# The gain in log likelihood that shows that there are atoms at all, or a further species.
_EVIDENCE = 10.0
# The range of a species' standard deviation over its mean. At the upper end half the mean, where
# atoms are cut from noise, is still 1.5 standard deviations away.
RELATIVE_WIDTHS = (0.03, 1 / 3)


class Populations(NamedTuple):
    """The expected peaks of `noise` and of `atoms` in bins, and each species' mean and width."""

    lower_edges: Floats
    noise: Floats
    atoms: Floats
    means: Floats
    widths: Floats

    def resolved(self) -> bool:
        """Whether there are two species, with a dip between them."""
        return len(self.means) == 2 and bool(np.ptp(self.means) > 1.5 * self.widths.sum())


class Histogram:
    """Of intensities in units of the strongest peaks', from `faintest` up.

    Its parameters are the noise's (log count, log s, a, b), and then each species' (log count,
    mean, relative width).
    """

    def __init__(self, values: Floats, faintest: float) -> None:
        self._faintest = faintest
        self._edges = np.linspace(np.sqrt(faintest), np.sqrt(1.3), _BINS + 1) ** 2
        self._centres = (self._edges[1:] + self._edges[:-1]) / 2
        self._sizes = np.diff(self._edges)
        self.counts = np.histogram(values, self._edges)[0]

    def populations(self, guesses: list[Floats]) -> Populations:
        """Noise alone, or with the species of any guess of their means that fits clearly better."""
        cost, best = min((self._fit(np.empty(0), s) for s in (0.03, 0.3)), key=lambda fit: fit[0])
        for guess in guesses:
            starts = [(0.9 * guess, 0.03), (0.75 * guess, 0.1), (0.8 * guess**2, 0.03)]
            fit = min((self._fit(*start) for start in starts), key=lambda fit: fit[0])
            if fit[0] <= cost - _EVIDENCE:
                cost, best = fit
        means = best[5::3]
        return Populations(
            self._edges[:-1], self._noise(best), self._atoms(best), means, means * best[6::3]
        )

    def _noise(self, parameters: Floats) -> Floats:
        """The expected counts ``[..., bin]``, for parameters ``[..., parameter]``."""
        log_count, log_scale, a, b = (parameters[..., k, None] for k in range(4))
        x = self._centres / np.exp(log_scale)
        logs = a * np.log(x) - x**b
        shape = np.exp(logs - logs.max(axis=-1, keepdims=True)) * self._sizes
        return np.asarray(np.exp(log_count) * shape / shape.sum(axis=-1, keepdims=True))

    def _atoms(self, parameters: Floats) -> Floats:
        log_count, mean, relative_width = (parameters[..., k::3, None] for k in (4, 5, 6))
        width = mean * relative_width
        density = np.exp(log_count - 0.5 * ((self._centres - mean) / width) ** 2) / width
        return np.asarray(density.sum(axis=-2) * self._sizes / np.sqrt(2 * np.pi))

    def _cost(self, parameters: Floats) -> tuple[float, Floats]:
        """``Σ (n + r) log(μ + r) - n log μ``, the negative binomial's, for counts n and means μ.

        Its gradient is by forward differences, which are all evaluated together.
        """
        step = np.sqrt(np.finfo(float).eps)
        trials = np.vstack([parameters, parameters + step * np.eye(len(parameters))])
        mean = self._noise(trials) + self._atoms(trials) + _OUTLIERS
        r = _OVERDISPERSION**-2
        costs = np.sum((self.counts + r) * np.log(mean + r) - self.counts * np.log(mean), axis=1)
        return costs[0], (costs[1:] - costs[0]) / step

    def _fit(self, means: Floats, scale: float) -> tuple[float, Floats]:
        from scipy.optimize import minimize

        def log_count(chosen: NDArray[np.bool_]) -> float:
            return float(np.log(self.counts[chosen].sum() + 1))

        most = log_count(self._centres > 0) + 1
        start = [log_count(self._centres < 0.7 * means.min(initial=2)), np.log(scale), 1.0, 1.3]
        bounds = [(-5, most), (-8, 0), (0, 8), (0.5, 2.5)]
        for mean in means:
            start += [log_count(np.abs(self._centres / mean - 1) < 0.15), mean, 0.12]
            bounds += [(-5, most), (2 * self._faintest, 1.1), RELATIVE_WIDTHS]
        # With bounds, this is L-BFGS-B.
        result = minimize(self._cost, start, jac=True, bounds=bounds, options={"ftol": 1e-11})
        return result.fun, result.x
