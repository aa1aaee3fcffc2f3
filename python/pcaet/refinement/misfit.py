"""How much more the tilts disagree about each site than the noise allows.

Each sector of the tilts has its own gradient. Their scatter is the middle of the cluster-robust
(Huber-White) variance. It holds all that differs from view to view: a film's images, an atom that
moves, and the model's own error.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..physics.geometry import Floats
from .estimate import Estimate

_LEAST_SECTORS = 4
_LEAST_DISPERSION = 0.1


def of_strengths(at: Estimate) -> Floats:
    """``[site]``: the dispersion φ of the gradients by the strengths of a site's neighbours.

    Its own scatter is left out, as that is the evidence that it has come or gone.
    """
    information = at.information
    kind = at.table.species.mean(axis=0)
    gradients = np.einsum("kat,t->ak", at.evaluation.by_term_in_sector, kind)
    shares = at.seen * information.shares
    rest = gradients - shares * (gradients.sum(axis=1) / at.visibility)[:, None]
    squares = np.sum(rest**2 / shares, axis=1)
    # Sites that fit a film's noise make it look weaker, which would let in ever more of them.
    if at.likelihood.film_noise.size:
        squares /= 1 - at.leverages
    freedom = np.full(len(squares), shares.shape[1] - 1)
    return np.asarray(_moderated(at, squares / information.of_change(kind), freedom)[0])


def of_positions(at: Estimate) -> Floats:
    """``[site]``: the dispersion of the gradient by a site's position.

    The other sites have taken a part of its scatter, by fitting the noise.
    """
    information = at.information
    count = len(information.shares)
    kind = at.table.species.mean(axis=0, keepdims=True)
    parts = information.of_position(kind, np.eye(count))
    inverse = np.linalg.inv(parts.sum(axis=0) + np.eye(3))
    leverages = parts @ inverse
    gradients = at.evaluation.by_position_in_sector
    rest = gradients - np.einsum("kij,aj->kai", leverages, gradients.sum(axis=0))
    squares = np.einsum("kai,kai->a", np.einsum("kai,ij->kaj", rest, inverse), rest)
    expected = np.einsum("kii->", leverages - leverages @ leverages)
    sizes = information.of_position(at.terms, at.seen)
    expected = expected * (1 - at.leverages) * np.einsum("aii->a", sizes)
    expected /= np.einsum("kii->", parts)
    # Each sector shows two coordinates, and three are fitted.
    freedom = np.full(len(squares), max(2 * count - 3, 0))
    return np.asarray(_moderated(at, freedom * squares / np.maximum(expected, 1e-30), freedom)[1])


def _moderated(at: Estimate, squares: Floats, freedom: NDArray[np.intp]) -> Floats:
    """From χ² variates: the neighbours' dispersion, shrunk to all; and each own, shrunk to that.

    Both weights are those of the best linear predictor, so that the sites differ only as far as the
    data show that they do. Unless the noise was learnt, none is below the images' own dispersion.
    """
    known = (freedom >= _LEAST_SECTORS - 1) & (at.visibility > 0.5)
    least = _LEAST_DISPERSION if at.likelihood.film_noise.size else at.dispersion
    if known.sum() < 2:
        return np.full((2, len(squares)), at.dispersion)
    own = squares / np.maximum(freedom, 1)
    usual = max(float(own[known].mean()), least)
    around = at.neighbourhood.density(known)
    pseudo = 0.05 * around.mean() + 1e-9  # a site with no neighbours has the usual dispersion
    local = (at.neighbourhood.density(own * known) + pseudo * usual) / (around + pseudo) - usual
    slope = np.sum((local * (own - usual))[known]) / (np.sum(local[known] ** 2) + 1e-30)
    local = usual + np.clip(slope, 0, 1) * local
    noise = 2 / np.maximum(freedom, 1)
    spread = np.mean(((own / local - 1) ** 2 - noise)[known]) / (1 + noise[known].mean())
    spread = max(spread, 0)
    weights = known * spread / (spread + (1 + spread) * noise)
    return np.asarray(np.maximum([local, local + weights * (own - local)], least))
