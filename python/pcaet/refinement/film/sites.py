"""Which sites belong to the film: a slab that fills the field, into which the specimen may sink."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np

from ...models.atoms import MARGIN
from ...models.views import Views
from ...runtime.arrays import Floats
from ..belief import SWEEPS
from ..coupling import pairs_within
from ..decisions import SURE
from ..estimate import Estimate
from ..species import Species

# The slab is sought in two strips of this part of the field's height, at its top and bottom, which
# every tilt sees and a particle leaves free.
_STRIP = 0.15
_SLOPES = np.tan(np.radians(np.arange(-15, 15.1, 1.5)))
_FAINT = 1 / 3  # of an atom of the specimen, at which two of the film still fall well short of it
_LEAST_BODY = 20  # sites, of a film or a specimen
# Kuiper's statistic times √n, which uniform sites exceed once in ten million trials.
_SIGNIFICANT = 3.3
# The log odds for the film lie between `_OUTSIDE` and `_INSIDE`. They are even at `_SKIN` Å above
# the slab, and change by one for each `_ROUGHNESS` Å.
_INSIDE = 2.5
_SKIN = 0.5
_ROUGHNESS = 0.3
_OUTSIDE = -30.0
_CONTACT = 2.0  # Å, within which two atoms are surely of one body
_LINK = 3.6  # Å, more than any bond and less than a gap
_IN_VIEW = 0.9  # of the tilts. A site that leaves the field more often is out of view.


class Surface(NamedTuple):
    """The film's face on which the specimen rests. The unit `normal` points into the film."""

    normal: Floats
    level: float

    def depths(self, positions: Floats) -> Floats:
        """How far below it each position is, in Å."""
        return np.asarray(positions @ self.normal - self.level)


def is_faint(species: Species) -> bool:
    """Whether the film's atoms cannot pass for the specimen's, so no surface need part them."""
    contrasts, of_film = species.contrasts[1:], species.of_substrate
    return bool(contrasts[of_film].max() < _FAINT * contrasts[~of_film].min())


def outline(views: Views) -> Floats:
    """Points on the rims of the cylinder that every tilt sees, which a film fills."""
    height, radius = np.array(views.image_shape) * views.pixel_size / 2 - MARGIN / 2
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    rims = [(radius * np.cos(a), y, radius * np.sin(a)) for a in angles for y in (-height, height)]
    return np.array(rims)


def find_surface(views: Views, positions: Floats, strip: float = _STRIP) -> Surface | None:
    """Of the slab in which the strips' sites crowd most, by Kuiper's test; None if they do not."""
    height, radius = np.array(views.image_shape) * views.pixel_size / 2
    positions = positions[np.hypot(*positions.T[::2]) < radius]
    sites = positions[np.abs(positions[:, 1]) > (1 - 2 * strip) * height]
    if min(np.sum(sites[:, 1] > 0), np.sum(sites[:, 1] < 0)) < _LEAST_BODY / 2:
        return None
    sites = sites[:: -(-len(sites) // 3000)]
    ranks = (np.arange(len(sites)) + 0.5) / len(sites)
    edges = np.array([[-1], [1]]) * np.abs(sites[:, 1]).mean()

    def crowding(normal: Floats) -> tuple[Floats, Floats]:
        """The sites' levels, and by how much their distribution exceeds a uniform one there."""
        levels = np.sort(sites @ normal)
        # The part of each strip's disc that lies below a level.
        chords = np.clip((levels - normal[1] * edges) / (radius * np.hypot(*normal[::2])), -1, 1)
        uniform = 0.5 + (np.arcsin(chords) + chords * np.sqrt(1 - chords**2)).mean(axis=0) / np.pi
        return levels, ranks - uniform

    normals = np.array(list(itertools.product(_SLOPES, _SLOPES, [1])))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    normal = max(normals, key=lambda normal: float(np.ptp(crowding(normal)[1])))
    levels, excess = crowding(normal)
    if np.ptp(excess) * np.sqrt(len(sites)) < _SIGNIFICANT:
        return None
    low, high = levels[excess.argmin()], levels[excess.argmax()]
    if low > high:  # the slab goes on beyond the cylinder, on the side that stands out less
        low, high = (-radius, high) if excess.max() > -excess.min() else (low, radius)
    inside = sites[np.abs(sites @ normal - (low + high) / 2) < high - low, 0]
    half_chord = np.sqrt(max(radius**2 - np.clip(0, low, high) ** 2, 0))
    if np.ptp(np.quantile(inside, [0.05, 0.95])) < max(half_chord, 1.5 * (high - low)):
        return None  # a wire or a needle: not half as wide as the field, or about as deep as wide
    if np.sum(positions @ normal < low) >= np.sum(positions @ normal > high):
        return Surface(normal, low)
    return Surface(-normal, -high)


def log_priors(at: Estimate, log_odds: Floats) -> Floats:
    """``[site, species]``: the logarithm of the prior that a site is of each species' body.

    The film and the specimen are the two spins of an Ising model, in the mean field. The external
    field is the depth in the slab, and what each site's own `log_odds` ``[site, species]`` say.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components
    from scipy.special import expit, log_expit, logsumexp

    positions, of_film = at.scene.positions, at.scene.species.of_substrate
    if is_faint(at.scene.species):
        return np.zeros(len(of_film))
    present = expit(logsumexp(log_odds, axis=1))
    found = partial(find_surface, at.scene.views, positions[present > 0.5])
    surface = found() or found(2 * _STRIP)  # A faint film has few sites.
    if surface is None:
        return np.asarray(_OUTSIDE * of_film)
    depths = surface.depths(positions)
    in_view = at.likelihood.information.seen(positions).sum(axis=1) > _IN_VIEW
    field = np.clip((depths + _SKIN) / _ROUGHNESS, _OUTSIDE, _INSIDE)
    # It is bounded, as two atoms of a film may pass for a heavier one.
    evidence = logsumexp(log_odds[:, of_film], axis=1) - logsumexp(log_odds[:, ~of_film], axis=1)
    evidence = np.clip(evidence, -SURE, SURE)

    first, second = pairs_within(positions, _LINK).T
    distances = np.linalg.norm(positions[first] - positions[second], axis=1)
    cohesion = SURE * np.exp(-((distances / _CONTACT) ** 4))
    bonds = csr_array((cohesion, (first, second)), (len(positions),) * 2)
    bonds += bonds.T
    spins = np.tanh((field + evidence) / 2)
    for _ in range(SWEEPS):
        prior = field + bonds @ (present * spins)
        spins += (np.tanh((prior + evidence) / 2) - spins) / 2

    # The specimen is the large connected bodies with its spin, and the sites that touch them. Any
    # other site in the slab or out of view is the film's. One that is detached and well above the
    # slab is no atom: it fits the images of the part of the film that has no sites.
    members = np.flatnonzero((spins < 0) & (present > 0.5))
    bodies = connected_components(bonds[members][:, members])[1]
    large = np.zeros(len(positions), bool)
    large[members] = np.bincount(bodies, in_view[members])[bodies] >= _LEAST_BODY
    joined = large | (bonds @ large > 0)
    prior = np.where(joined | (in_view & (depths < 0)), np.maximum(prior, _OUTSIDE), 1e4)[:, None]
    detached = ~joined & in_view & (depths < -_LINK)
    return np.asarray(log_expit(np.where(of_film, prior, -prior)) + _OUTSIDE * detached[:, None])
