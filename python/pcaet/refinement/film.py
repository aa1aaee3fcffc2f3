"""Which sites belong to a support film: a slab that fills the field, less the specimen's dent."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..models.views import Views
from ..physics.geometry import Floats
from .coupling import pairs_within
from .estimate import Estimate

# The slab is sought in two strips of this part of the field's height, at its top and bottom, which
# every tilt sees and a particle leaves free.
_STRIP = 0.15
_SLOPES = np.tan(np.radians(np.arange(-15, 15.1, 1.5)))
_LEAST_SITES = 20
# Kuiper's statistic times √n, which uniform sites exceed once in ten million trials.
_SIGNIFICANT = 3.3
# The log odds for the film lie between `_OUTSIDE` and `_INSIDE`. They are even at `_SKIN` Å above
# the slab, and change by one for each `_ROUGHNESS` Å.
_INSIDE = 2.5
_SKIN = 0.5
_ROUGHNESS = 0.3
_OUTSIDE = -30.0
# Atoms in contact tend to be of one body: by these log odds, which fade out at about this many Å.
_COHESION = 8.0
_CONTACT = 2.0
# The most that a site's own scattering counts, as two atoms of a film may pass for a heavier one.
_MOST_EVIDENCE = 12.0
_SWEEPS = 12
_IN_VIEW = 0.9  # of the tilts. A site that leaves the field more often is out of view.
_LINK = 3.6  # Å, more than any bond and less than a gap
_LEAST_BODY = 20  # sites


class Slab(NamedTuple):
    """The film's surface. The unit `normal` points away from the specimen."""

    normal: Floats
    level: float

    def depths(self, positions: Floats) -> Floats:
        """How far below the surface each position is, in Å."""
        return np.asarray(np.einsum("ai,i->a", positions, self.normal) - self.level)


def find_slab(views: Views, positions: Floats) -> Slab | None:
    """The slab in which the strips' sites crowd most, by Kuiper's test; None if they do not."""
    height, radius = np.array(views.image_shape) * views.pixel_size / 2
    x, y, z = positions.T
    sites = positions[(np.abs(y) > (1 - 2 * _STRIP) * height) & (np.hypot(x, z) < radius)]
    positions = positions[np.hypot(x, z) < radius]
    if min(np.sum(sites[:, 1] > 0), np.sum(sites[:, 1] < 0)) < _LEAST_SITES / 2:
        return None
    sites = sites[:: -(-len(sites) // 3000)]
    ranks = (np.arange(len(sites)) + 0.5) / len(sites)
    edges = np.array([-1, 1]) * np.abs(sites[:, 1]).mean()
    best = (0.0, np.zeros(3), 0.0, 0.0)
    for sx, sy in np.stack(np.meshgrid(_SLOPES, _SLOPES), -1).reshape(-1, 2):
        normal = np.array([sx, sy, 1]) / np.sqrt(1 + sx**2 + sy**2)
        levels = np.sort(np.einsum("ai,i->a", sites, normal))
        # The part of each strip's disc that lies below a level.
        chords = (levels - normal[1] * edges[:, None]) / (radius * np.hypot(*normal[::2]))
        chords = np.clip(chords, -1, 1)
        uniform = 0.5 + (np.arcsin(chords) + chords * np.sqrt(1 - chords**2)).mean(axis=0) / np.pi
        excess = ranks - uniform
        if np.ptp(excess) > best[0]:
            low, high = levels[excess.argmin()], levels[excess.argmax()]
            if low > high:  # the slab goes on beyond the cylinder, on the side that stands out less
                low, high = (-radius, high) if excess.max() > -excess.min() else (low, radius)
            best = (np.ptp(excess), normal, low, high)
    statistic, normal, low, high = best
    if statistic * np.sqrt(len(sites)) < _SIGNIFICANT:
        return None
    levels = np.einsum("ai,i->a", positions, normal)
    inside = sites[:, 0][
        np.abs(np.einsum("ai,i->a", sites, normal) - (low + high) / 2) < high - low
    ]
    nearest = np.clip(0, low, high)
    if np.ptp(np.quantile(inside, [0.05, 0.95])) < np.sqrt(max(radius**2 - nearest**2, 0)):
        return None  # a wire or a needle, which is not half as wide as the field
    if np.sum(levels < low) >= np.sum(levels > high):
        return Slab(normal, low)
    return Slab(-normal, -high)


def log_priors(at: Estimate, log_odds: Floats) -> Floats:
    """``[site, species]``: the logarithm of the prior that a site is of each species' body.

    The bodies are a Potts model in the mean field. Its external field is the depth in the slab,
    and what each site's own `log_odds` ``[site, species]`` say.
    """
    from scipy import sparse
    from scipy.special import expit, log_expit, logsumexp

    positions = at.blocks.sites.positions
    species = at.species
    present = expit(logsumexp(log_odds, axis=1))
    slab = find_slab(at.likelihood.model.views, positions[present > 0.5])
    if slab is None:
        return np.broadcast_to(np.where(species.in_film, _OUTSIDE, 0.0), log_odds.shape)
    depths = slab.depths(positions)
    field = np.clip((depths + _SKIN) / _ROUGHNESS, _OUTSIDE, _INSIDE)
    evidence = logsumexp(log_odds[:, species.in_film], axis=1)
    evidence -= logsumexp(log_odds[:, ~species.in_film], axis=1)
    evidence = np.clip(evidence, -_MOST_EVIDENCE, _MOST_EVIDENCE)
    in_view = at.visibility > _IN_VIEW
    field[(depths > 0) & ~in_view] = -_OUTSIDE

    first, second = pairs_within(positions, 1.6 * _CONTACT).T
    distances = np.linalg.norm(positions[first] - positions[second], axis=1)
    shape = (len(positions),) * 2
    bonds = sparse.csr_array((np.exp(-((distances / _CONTACT) ** 4)), (first, second)), shape)
    bonds = _COHESION * (bonds + bonds.T)
    spins = np.tanh((field + evidence) / 2)
    for _ in range(_SWEEPS):
        prior = field + bonds @ (present * spins)
        spins += (np.tanh((prior + evidence) / 2) - spins) / 2

    # The specimen is the large bodies, and the small ones that lie on the surface. What else is in
    # the slab or out of view is film, and what floats above is an image of film that has no sites.
    members = (spins < 0) & (present > 0.5)
    bodies = _bodies(positions, members)
    large = np.bincount(bodies, members & in_view)[bodies] >= _LEAST_BODY
    rises = np.isin(bodies, bodies[members & in_view & (depths < 0)])
    rests = np.isin(bodies, bodies[members & (depths > -_LINK)])
    joined = members & (large | (rises & rests))
    touching = pairs_within(positions, _LINK)
    joined[touching[joined[touching].any(axis=1)]] = True
    above = in_view & (depths < 0)
    prior = np.where(joined | above, np.maximum(prior, _OUTSIDE), np.inf)[:, None]
    priors = np.maximum(log_expit(np.where(species.in_film, prior, -prior)), -1e4)
    return np.asarray(priors + _OUTSIDE * (~joined & in_view & (depths < -_LINK))[:, None])


def _bodies(positions: Floats, members: NDArray[np.bool_]) -> NDArray[np.intp]:
    """``[site]``: a label that the members share which a chain of them links."""
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    links = np.flatnonzero(members)[pairs_within(positions[members], _LINK)]
    graph = sparse.csr_array((np.ones(len(links)), tuple(links.T)), (len(positions),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1], np.intp)
