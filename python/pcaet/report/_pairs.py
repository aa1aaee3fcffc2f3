"""The pair distribution functions g(r) of a finite particle."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from ase import Atoms
from scipy.spatial import KDTree

from ..runtime.arrays import Floats
from ._structure import species

#: In Å: the middles of bins from 0 to 10.
RADII = np.arange(0.025, 10, 0.05)
# Of each species, about so many atoms have their neighbours counted: more only smooth the curve.
_CENTRES = 3000
# So many neighbours measure the density about a point. More would round the particle's edges.
_NEIGHBOURS = 12


def _sample(positions: Floats) -> Floats:
    return np.random.default_rng(0).permutation(positions)[:_CENTRES]


def _shape_function(positions: Floats) -> Any:
    """At `RADII`: the chance that a step so long from an atom ends within the particle.

    The particle is where the density is above half of the usual. It need not be convex.
    """
    starts = _sample(positions)
    steps = np.random.default_rng(0).normal(size=starts.shape)
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    lengths = np.array([0, 1.5, 3.5, 6.5, 10])
    radii = KDTree(positions).query(starts + lengths[:, None, None] * steps, [_NEIGHBOURS])[0]
    # The usual radius is taken 1.5 Å from the atoms. At an atom, it would be a shell of neighbours.
    inside = radii <= 2 ** (1 / 3) * np.median(radii[1])
    return np.interp(RADII, lengths, inside.mean(axis=(1, 2)))


def pair_distributions(atoms: Atoms) -> Iterator[tuple[str, Floats]]:
    """For each pair of species, its name and g at `RADII`.

    That is the number of pairs over that of an ideal gas of the same shape and composition, whose
    density gives it as many pairs within 10 Å.
    """
    groups = {symbol: atoms.positions[members] for symbol, members in species(atoms).items()}
    counts, shares = {}, {}
    for (first, centres), (second, others) in combinations_with_replacement(groups.items(), 2):
        name, sample = f"{second}–{first}", KDTree(_sample(centres))
        distances = sample.sparse_distance_matrix(KDTree(others), 10, output_type="ndarray")["v"]
        found = np.histogram(distances[distances > 0], len(RADII), (0, 10))[0]
        counts[name] = found / sample.n / len(others)
        shares[name] = len(centres) * len(others) * (1 + (first != second)) / len(atoms) ** 2
    ideal = RADII**2 * _shape_function(atoms.positions)
    ideal *= sum(shares[name] * counts[name].sum() for name in counts) / ideal.sum()
    for name in counts:
        yield name, counts[name] / np.maximum(ideal, 1e-30)
