"""How much more the tilts disagree about each site than the noise allows.

Each sector of the tilts has its own gradient. Their scatter is the middle term of the
cluster-robust (Huber-White) sandwich variance. It holds all that differs from view to view: a
film's images, an atom that moves, and the model's own error.
"""

import numpy as np

from ..runtime.arrays import Floats
from . import coupling
from .estimate import Estimate
from .information import Information
from .neighbourhood import Neighbourhood

_LEAST_FREEDOM = 3  # the degrees of freedom that a site's scatter needs, to be used
_LEAST_DISPERSION = 0.1


class Dispersion:
    """The dispersion φ of each site's gradients, which is 1 if the model is right."""

    def __init__(self, at: Estimate, information: Information) -> None:
        self._at = at
        self._information = information
        self.neighbourhood = Neighbourhood(at.scene.positions)
        self.leverages = coupling.leverages(information, at.coefficients.mean, at.scene.positions)

    def of_strengths(self) -> Floats:
        """``[site]``: from its neighbours only, as its own scatter may be a partial occupancy."""
        at = self._at
        kind = at.coefficients.mean
        gradients = (at.sums.by_term @ kind).T
        rest = gradients - at.seen * (gradients.sum(axis=1) / at.visibility)[:, None]
        squares = np.sum(rest**2 / at.seen, axis=1) / self._information.of_change(kind)
        # Sites that fit a part of the noise make it look weaker, which would admit more sites.
        if at.likelihood.noise:
            squares /= 1 - self.leverages
        freedom = at.seen.shape[1] - 1
        return self._shrunk(squares / max(freedom, 1), freedom)[0]

    def of_positions(self) -> Floats:
        """``[site]``. The other sites have taken a part of its scatter, by fitting the noise."""
        at, information = self._at, self._information
        parts = information.of_position(at.coefficients.mean[None], np.diag(information.shares))
        inverse = np.linalg.inv(parts.sum(axis=0) + np.eye(3))
        hats = parts @ inverse
        gradients = at.sums.by_position
        rest = gradients - gradients.sum(axis=0) @ hats.swapaxes(1, 2)
        squares = np.einsum("kai,kai->a", rest @ inverse, rest)
        sizes = np.einsum("aii->a", information.of_position(at.coefficients.terms, at.seen))
        expected = np.einsum("kii->", hats - hats @ hats) / np.einsum("kii->", parts)
        ratios = squares / np.maximum(expected * (1 - self.leverages) * sizes, 1e-30)
        # Each sector shows two coordinates, and three are fitted.
        return self._shrunk(ratios, 2 * len(parts) - 3)[1]

    def _shrunk(self, own: Floats, freedom: int) -> tuple[Floats, Floats]:
        """From reduced χ² variates: the mean of each site's neighbours, and its own shrunk to that.

        The weight is that of the best linear predictor, so that the sites differ only as far as the
        data show. Unless the noise was learnt, none is below the images' own dispersion.
        """
        at = self._at
        known = at.visibility > 0.5
        if freedom < _LEAST_FREEDOM or known.sum() < 2:
            return (np.full(len(own), at.dispersion),) * 2
        least = _LEAST_DISPERSION if at.likelihood.noise else at.dispersion
        usual = max(float(own[known].mean()), least)
        around = self.neighbourhood.density(known)
        pseudo = 0.05 * around.mean() + 1e-9  # a site with no neighbours has the usual dispersion
        local = (self.neighbourhood.density(own * known) + pseudo * usual) / (around + pseudo)
        local = np.maximum(local, least)
        noise = 2 / freedom
        spread = max((np.mean((own / local - 1)[known] ** 2) - noise) / (1 + noise), 0)
        weight = spread / (spread + (1 + spread) * noise)
        return local, np.maximum(local + known * weight * (own - local), least)
