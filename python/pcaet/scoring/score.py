"""How well found atoms agree with the true ones."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from ..runtime import checks
from ..runtime.arrays import Floats, Indices
from .registration import rigid_motion

if TYPE_CHECKING:
    import ase

PM_PER_ANGSTROM = 100.0


@dataclass(frozen=True)
class Score:
    """The agreement of found and true atoms. A figure with nothing to average over is NaN.

    Attributes
    ----------
    position_error
        Mean 3D distance of the matched pairs, in pm.
    found, false
        Matched and unmatched found atoms, in % of the true atoms.
    species
        Pairs with the right element, in % of the pairs.
    matched, atoms, true_atoms
        The numbers of pairs, of found atoms and of true atoms.
    axis_rms
        Root-mean-square offset of the pairs along (x, y, z), in pm.
    rotation, translation
        The motion that registration gave the found atoms, or None without it: first a right-handed
        turn about the origin, as a vector (x, y, z) along its axis whose length is the angle in
        degrees, then a shift (x, y, z) in Å.
    """

    position_error: float
    found: float
    false: float
    species: float
    matched: int
    atoms: int
    true_atoms: int
    axis_rms: tuple[float, float, float]
    rotation: tuple[float, ...] | None = field(default=None, kw_only=True, repr=False)
    translation: tuple[float, ...] | None = field(default=None, kw_only=True, repr=False)

    def as_dict(self) -> dict[str, Any]:
        """The fields by name, fit for strict JSON: an undefined figure is None."""
        known = {name: value for name, value in vars(self).items() if value is not None}
        return dict(json.loads(json.dumps(known), parse_constant=lambda _: None))

    def __str__(self) -> str:
        def shown(value: float, unit: str) -> str:
            return "undefined" if math.isnan(value) else f"{value:.2f}{unit}"

        x, y, z = self.axis_rms
        axes = f" (rms x {x:.2f}, y {y:.2f}, z {z:.2f})" if self.matched else ""
        motion = ""
        if self.rotation is not None and self.translation is not None:
            turn, shift = (
                "x {:.3f}, y {:.3f}, z {:.3f}".format(*np.round(vector, 3) + 0.0)
                for vector in (self.rotation, self.translation)
            )
            motion = (
                f"\nrotated by      {math.hypot(*self.rotation):.3f}° ({turn})"
                f"\nthen moved by   {math.hypot(*self.translation):.3f} Å ({shift})"
            )
        return (
            f"position error  {shown(self.position_error, ' pm')}{axes}\n"
            f"found           {shown(self.found, '%')} "
            f"({self.matched:,} of {self.true_atoms:,} true atoms)\n"
            f"false           {shown(self.false, '%')} ({self.atoms - self.matched:,} unmatched)\n"
            f"right species   {shown(self.species, '%')}{motion}"
        )


def match(
    positions: Floats, true_positions: Floats, radius: float = 1.0
) -> tuple[Indices, Indices]:
    """Pair found and true positions one to one, closest pairs first.

    Parameters
    ----------
    positions, true_positions
        ``[atom, 3]`` in Å. Either may be empty.
    radius
        The greatest distance of a pair, in Å.

    Returns
    -------
    indices, true_indices
        The rows of each pair, in order of distance.
    """
    from scipy.spatial import KDTree

    found, true = KDTree(positions), KDTree(true_positions)
    near = found.sparse_distance_matrix(true, radius, output_type="ndarray")
    near = near[np.lexsort((near["j"], near["i"], near["v"]))]
    pairs: dict[int, int] = {}
    taken: set[int] = set()
    for index, true_index in zip(near["i"].tolist(), near["j"].tolist(), strict=True):
        if index not in pairs and true_index not in taken:
            pairs[index] = true_index
            taken.add(true_index)
    return np.array(list(pairs), np.intp), np.array(list(pairs.values()), np.intp)


@checks.public
def compare(
    atoms: ase.Atoms, truth: ase.Atoms, *, radius: float = 1.0, register: bool = False
) -> Score:
    """Score found atoms against the true ones, with no periodic images.

    Parameters
    ----------
    atoms, truth
        Positions in Å from the same origin.
    radius
        The greatest distance at which two atoms match, in Å.
    register
        First lay the atoms on the truth by a rotation and a translation, never a mirror. This
        finds turns of up to about 5°, and offsets of up to 15 Å from the origin or from the truth's
        centre.

    Returns
    -------
    Score
        Errors in pm and rates in %.
    """
    radius = checks.number("radius", radius, above=0)
    checks.atoms("atoms", atoms)
    checks.atoms("truth", truth)
    positions = atoms.positions
    rotation = translation = None
    if register:
        from scipy.spatial.transform import Rotation

        motion = rigid_motion(positions, truth.positions)
        positions = motion(positions)
        rotation = tuple(Rotation.from_matrix(motion.rotation).as_rotvec(degrees=True).tolist())
        translation = tuple(motion.translation.tolist())
    indices, true_indices = match(positions, truth.positions, radius)
    matched = len(indices)
    offsets = (positions[indices] - truth.positions[true_indices]) * PM_PER_ANGSTROM
    right = np.count_nonzero(atoms.numbers[indices] == truth.numbers[true_indices])
    x, y, z = (math.sqrt(quotient(total, matched)) for total in (offsets**2).sum(axis=0))
    return Score(
        position_error=quotient(np.linalg.norm(offsets, axis=1).sum(), matched),
        found=quotient(100 * matched, len(truth)),
        false=quotient(100 * (len(atoms) - matched), len(truth)),
        species=quotient(100 * int(right), matched),
        matched=matched,
        atoms=len(atoms),
        true_atoms=len(truth),
        axis_rms=(x, y, z),
        rotation=rotation,
        translation=translation,
    )


def quotient(total: float, count: int) -> float:
    """NaN if there is nothing to divide by."""
    return float(total) / count if count else math.nan
