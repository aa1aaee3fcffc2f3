"""Atoms that are there for only part of the series."""

import numpy as np

from ..runtime.arrays import Floats
from .belief import mixture

# The Dirichlet prior of the patterns: so many atoms that are whole, to one that is not.
_WHOLE_ATOMS = 500


def patterns(sectors: int) -> Floats:
    """``[pattern, sector]``: how much of an atom each sector of the tilts sees. The first is whole.

    An atom may be half there throughout. Or it leaves, in a series that runs up the angles, down
    them, or outwards from the middle.
    """
    steps = np.arange(sectors)
    early = steps < np.arange(2, sectors)[:, None]
    middle = np.minimum(steps, steps[::-1]) >= np.arange(1, sectors // 2)[:, None]
    return np.vstack([np.ones(sectors), np.full(sectors, 0.5), early, early[:, ::-1], middle])


def log_priors(log_likelihoods: Floats) -> Floats:
    """``[pattern]``: how common each is among atoms ``[pattern, atom]``."""
    partial = len(log_likelihoods) - 1
    prior = np.append(_WHOLE_ATOMS, np.full(partial, 1 / partial))
    return np.log(mixture(log_likelihoods.T, prior)[0])
