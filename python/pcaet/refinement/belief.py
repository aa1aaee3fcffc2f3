"""Marginal probabilities of a pairwise Markov random field, by loopy belief propagation."""

import numpy as np

from ..runtime.arrays import Floats, Indices

#: Of a fixed-point iteration on probabilities, after which they hardly change.
SWEEPS = 12
_DAMPING = 0.3  # the part of a message that is kept, which damps oscillations
_MOST_ENERGY = np.log(np.finfo(float).max) / 2  # keeps exponentials in range


def normalised(log_odds: Floats) -> Floats:
    """Probabilities along the last axis."""
    odds = np.exp(log_odds - log_odds.max(axis=-1, keepdims=True))
    return np.asarray(odds / odds.sum(axis=-1, keepdims=True))


def mixture(log_likelihoods: Floats, prior: Floats, sweeps: int = SWEEPS) -> tuple[Floats, float]:
    """The shares of the kinds among sites ``[site, kind]``, and their log likelihood.

    It is expectation-maximisation, with the counts of a Dirichlet `prior`.
    """
    peaks = log_likelihoods.max(axis=1, keepdims=True)
    likelihoods = np.exp(log_likelihoods - peaks)
    counts = prior
    for _ in range(sweeps):
        counts = prior + counts * (1 / (likelihoods @ counts) @ likelihoods)
    shares = counts / counts.sum()
    return shares, float(np.log(likelihoods @ shares).sum() + peaks.sum())


def log_marginals(log_odds: Floats, pairs: Indices, energies: Floats) -> Floats:
    """``[site, state]``, up to a constant for each site. Exact where the pairs form no loop.

    The joint probability is ``exp(Σ log_odds[i, sᵢ] - Σ energies[pair, sᵢ, sⱼ])``.
    """
    sites, ends = np.unique(pairs, return_inverse=True)
    ends = ends.reshape(-1, 2).T
    factors = np.exp(-np.clip(energies, -_MOST_ENERGY, _MOST_ENERGY))
    #: ``[end, pair, state]``: the logarithm of each end's message from the other.
    messages = np.zeros((2, len(pairs), log_odds.shape[1]))
    beliefs = log_odds[sites]
    for iteration in range(SWEEPS if len(pairs) else 0):
        first, second = normalised(beliefs[ends] - messages)
        update = np.log(
            [np.einsum("pkl,pl->pk", factors, second), np.einsum("pkl,pk->pl", factors, first)]
        )
        messages = update + _DAMPING * (iteration > 0) * (messages - update)
        sums = [np.bincount(ends.ravel(), state.ravel()) for state in np.moveaxis(messages, 2, 0)]
        beliefs = log_odds[sites] + np.transpose(sums)
    result = log_odds.copy()
    result[sites] = beliefs
    return result
