"""The histogram of peak intensities, as a mixture of noise and of each species' atoms.

Positivity and regularisation make a volume's noise far from Gaussian, so no multiple of its rms is
a safe threshold. Its peaks are fitted with a generalised gamma density, ``x^a exp(-(x/s)^b)``,
whose tail may be anything from Gaussian to heavier than exponential. Each species is a Gaussian.
"""

from typing import NamedTuple

import numpy as np

from ..runtime.arrays import Flags, Floats

_BINS = 80
_MOST_GROUPS = 4  # With more species, those of similar intensity share a group.
# The counts are negative binomial with this relative scatter, beyond Poisson's. Otherwise the
# crowded bins would decide everything, and the tail, which matters, nothing.
_OVERDISPERSION = 0.15
#: An expected count that is as good as none. So much of each bin needs no population to explain it.
NO_PEAKS = 0.02
# The gain in log likelihood that shows that there are atoms at all, or a further species.
_EVIDENCE = 10.0
# The greatest exponents a and b of the noise's density, which make it narrowest.
_NARROWEST = (8, 2.5)
# The range of a species' standard deviation over its mean. At the upper end half the mean, where
# atoms are cut from noise, is still 1.5 standard deviations away.
_RELATIVE_WIDTHS = (0.03, 1 / 3)


class Populations(NamedTuple):
    """The expected peaks of `noise` and of `atoms` in bins, and each species' mean."""

    lower_edges: Floats
    noise: Floats
    atoms: Floats
    means: Floats


def populations(values: Floats, faintest: float, lightest: float) -> Populations:
    """Noise, and species that are added for as long as each fits clearly better.

    The `values` are in units of the strongest peaks', and count from `faintest` up. The `lightest`
    is as for `thresholds`. A fit's parameters are the noise's (log count, log s, a, b), and then
    each species' (log count, mean, relative width).
    """
    from scipy.optimize import least_squares
    from scipy.special import xlogy

    edges = np.geomspace(faintest, 1.3, _BINS + 1)
    centres = (edges[1:] + edges[:-1]) / 2
    sizes = np.diff(edges)
    counts = np.histogram(values, edges)[0]

    def expected(parameters: Floats) -> tuple[Floats, Floats]:
        """The counts ``[..., bin]`` of noise and of atoms, for parameters ``[..., parameter]``."""
        log_count, log_scale, a, b = (parameters[..., k, None] for k in range(4))
        x = centres / np.exp(log_scale)
        logs = a * np.log(x) - x**b
        shape = np.exp(logs - logs.max(axis=-1, keepdims=True)) * sizes
        noise = np.exp(log_count) * shape / shape.sum(axis=-1, keepdims=True)
        log_count, mean, relative_width = (parameters[..., k::3, None] for k in (4, 5, 6))
        width = mean * relative_width
        density = np.exp(log_count - 0.5 * ((centres - mean) / width) ** 2) / width
        return noise, density.sum(axis=-2) * sizes / np.sqrt(2 * np.pi)

    def residuals(parameters: Floats) -> Floats:
        """The negative binomial's deviance residuals, for counts n and means μ."""
        n, mean, r = counts, np.add(*expected(parameters)) + NO_PEAKS, _OVERDISPERSION**-2
        halves = xlogy(n, n / mean) - (n + r) * np.log((n + r) / (mean + r))
        return np.asarray(np.sign(mean - n) * np.sqrt(2 * np.abs(halves)))

    def jacobian(parameters: Floats) -> Floats:
        """By forward differences, which are all evaluated together."""
        trials = residuals(parameters + 1e-5 * np.eye(len(parameters) + 1, len(parameters), -1))
        return np.asarray((trials[1:] - trials[0]).T / 1e-5)

    def log_count(chosen: Flags) -> float:
        return float(np.log(counts[chosen].sum() + 1))

    def noise_below(mean: float) -> list[float]:
        return [log_count(centres < 0.7 * mean), np.log(mean / 10), 1.0, 1.3]

    def species_at(mean: float) -> list[float]:
        return [log_count(np.abs(centres / mean - 1) < 0.15), mean, 0.12]

    def fitted(start: list[float]) -> tuple[float, list[float]]:
        """The least cost from one start, and its parameters."""
        count = (-5, log_count(centres > 0) + 1)
        each = [count, (2 * faintest, 1.1), _RELATIVE_WIDTHS] * (len(start) // 3 - 1)
        low, high = np.transpose([count, (-8, 0), *zip((0, 0.5), _NARROWEST, strict=True), *each])
        result = least_squares(
            residuals,
            np.clip(start, low, high),
            jacobian,
            (low, high),
            x_scale="jac",
            ftol=1e-3,
            max_nfev=60,
        )
        return result.cost, list(result.x)

    least, best = min(fitted(noise_below(mean)) for mean in (0.5, 3))
    near = np.exp(-0.5 * (np.log(centres / centres[:, None]) / 0.12) ** 2)
    for _ in range(_MOST_GROUPS):
        # The next species starts where the counts most exceed the fit, or at the lightest's place.
        model = near @ np.add(*expected(np.array(best))) + 1
        excess = np.log((near @ counts + 1) / model) / np.sqrt(1 / model + _OVERDISPERSION**2)
        most = centres[np.argmax(excess * (centres > 2 * faintest))]
        means = best[5::3]
        lowest = min(lightest * max(means), 0.6 * min(means)) if means else 0.7
        fit = min(
            fitted(best + species_at(most)),
            fitted(noise_below(lowest) + best[4:] + species_at(lowest)),
        )
        levels, widths = fit[1][5::3], fit[1][6::3]
        # A group where the lightest species is expected need only pass Akaike's criterion.
        apart = bool(means) and not 0.7 * min(means) < levels[-1] < max(means) / 0.7
        foreseen = apart and abs(np.log(levels[-1] / (lightest * max(means)))) < 0.2
        # Beside a lone species another must be distinct, which a support film's peaks are not.
        vague = means and lightest == 1 and (not apart or max(widths) > 0.2)
        if vague or fit[0] > least - (3 if foreseen else _EVIDENCE):
            break
        least, best = fit
    mode = centres[expected(np.array(best))[0].argmax()]
    if len(best) == 4 and np.allclose(best[2:], _NARROWEST, rtol=0.01):  # There are only atoms.
        return Populations(edges[:-1], *expected(np.array(best))[::-1], np.array([mode]))
    if mode > max(best[5::3], default=np.inf):  # The noise and the atoms have changed places.
        least, best = fitted(noise_below(mode) + species_at(mode))
    if len(best) > 4:  # The faintest group may be the noise itself.
        k = 4 + 3 * int(np.argmin(best[5::3]))
        fit = fitted([best[k], np.log(best[k + 1] / 2), 4, 2, *best[4:k], *best[k + 3 :]])
        best = fit[1] if best[k] > best[0] and fit[0] < least + _EVIDENCE else best
    noise, atoms = expected(np.array(best))
    # Gaussians also fit the long tail of noise. Atoms make a second mode, or one that is narrow or
    # near the top.
    total = noise + atoms + 10  # a dip of a count or two is none
    rises = np.minimum(np.maximum.accumulate(total), np.maximum.accumulate(total[::-1])[::-1])
    narrow = len(best) > 4 and best[6::3][np.argmax(best[4::3])] < 0.15
    if np.all(total > 0.8 * rises) and centres[total.argmax()] < 0.55 and not narrow:
        return Populations(edges[:-1], noise + atoms, 0 * atoms, np.empty(0))
    # A group far below the lightest species is the ripples around atoms, and counts as noise.
    groups = np.reshape(best[4:], (-1, 3))
    groups = groups[groups[:, 1] > (lightest < 1) * lightest * groups[:, 1].max(initial=0) / 3]
    real = expected(np.append(best[:4], groups))[1]
    return Populations(edges[:-1], noise + atoms - real, real, groups[:, 1])
