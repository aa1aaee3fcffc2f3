"""The test specimen: a crystalline silicon tip in a shell of glass."""

from __future__ import annotations

import itertools
import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..runtime import checks, limits
from ..runtime.arrays import Floats
from ..runtime.checks import InputError

if TYPE_CHECKING:
    import ase

_SILICON_LATTICE = 5.431  # Å
_MIN_DISTANCE = 1.2  # Å, between the core and the shell.


class _Tip:
    """A cone along y that stands on the plane y = 0 and ends in a tangent spherical cap."""

    def __init__(self, diameter: float, length: float | None, taper: float) -> None:
        diameter = checks.number("diameter", diameter, above=0)
        radius = diameter / 2
        length = checks.number("length", diameter if length is None else length, least=radius)
        angle = math.radians(checks.number("taper", taper, least=0))
        size = f"a needle {diameter:g} Å wide and {length:g} Å long"
        limits.check(size, math.pi * radius * radius * length * 8 / _SILICON_LATTICE**3, "atoms")
        self._sin, self._cos = math.sin(angle), math.cos(angle)
        if taper >= 45 or (room := radius * self._cos - length * self._sin) <= 0:
            raise InputError(f"a taper of {taper:g}° leaves {size} no round tip", "lower it")
        self.cap_radius = room / (1 - self._sin)
        self._cap_centre = length - self.cap_radius
        self._box = [*itertools.product((-radius, radius), (0, length), (-radius, radius))]

    def _depth(self, points: Floats) -> Floats:
        """How far inside the curved surface the points are; negative outside."""
        x, y, z = points.T
        radial, axial = np.hypot(x, z), y - self._cap_centre
        on_cap = axial * self._cos > radial * self._sin
        reach = np.where(on_cap, np.hypot(radial, axial), radial * self._cos + axial * self._sin)
        return np.asarray(self.cap_radius - reach)

    def fill(self, unit: ase.Atoms, shallowest: float, deepest: float) -> ase.Atoms:
        """The atoms of the endlessly repeated `unit` that lie between two depths."""
        import ase

        corners = np.floor(unit.cell.scaled_positions(np.array(self._box))).astype(int)
        first, *others = map(range, corners.min(axis=0), corners.max(axis=0) + 1)
        origins = np.array([*itertools.product(*others)]) @ unit.cell[1:]
        layer = (origins[:, None] + unit.get_positions(wrap=True)).reshape(-1, 3)
        numbers = np.tile(unit.numbers, len(origins))
        kept = []
        for step in first:  # A layer of cells at a time, as the turned box is mostly empty.
            points = layer + step * unit.cell[0]
            depth = self._depth(points)
            inside = (points[:, 1] >= 0) & (depth >= shallowest) & (depth < deepest)
            kept.append((numbers[inside], points[inside]))
        return ase.Atoms(*map(np.concatenate, zip(*kept, strict=True)))


@checks.public
def needle(
    diameter: float = 120.0,
    length: float | None = None,
    *,
    shell: float = 20.0,
    taper: float = 3.0,
    vacancies: float = 0.0,
    glass: ase.Atoms | None = None,
    seed: int = 0,
) -> ase.Atoms:
    """Build a tapered, round-tipped needle of crystalline silicon in an amorphous shell.

    The needle lies along y with its tip at +y, and is cut flat at its base. The crystal's cube
    axes are x, y and z, so tilts of 0° and ±45° are zone axes. Atoms of the shell within 1.2 Å of
    the core are left out.

    Parameters
    ----------
    diameter
        Outer diameter at the base, where it is widest, in Å.
    length
        From the base to the tip in Å, at least half the diameter. By default, the diameter.
    shell
        Thickness of the shell in Å; 0 gives bare silicon.
    taper
        Angle between the side and the axis in degrees; 0 gives a cylinder.
    vacancies
        Fraction of the atoms to remove at random. The others stay where they are, and in the same
        order, as with ``vacancies=0``.
    glass
        A periodic cell of any shape, to be turned at random and tiled as the shell. By default,
        silica glass of 2.2 g/cm³.
    seed
        Decides the placing of the glass and the vacancies.

    Returns
    -------
    ase.Atoms
        Positions in Å, with the bounding box of the full specimen centred on the origin.
    """
    import ase.build
    from scipy.spatial import KDTree
    from scipy.spatial.transform import Rotation

    shell = checks.number("shell", shell, least=0)
    tip = _Tip(diameter, length, taper)
    if shell >= tip.cap_radius:
        raise InputError(
            f"a shell of {shell:g} Å leaves no core in a tip of radius {tip.cap_radius:.1f} Å",
            "give a thinner shell or a larger diameter",
        )
    vacancies = checks.number("vacancies", vacancies, least=0)
    if vacancies >= 1:
        raise InputError(f"vacancies is a fraction below 1, got {vacancies:g}; for 5% give 0.05")
    rng = np.random.default_rng(checks.integer("seed", seed, least=0))
    glass = _silica() if glass is None else _checked_glass(glass)
    # The glass gets a uniformly random orientation, and a random offset.
    turned = Rotation.from_quat(rng.standard_normal(4)).apply(glass.cell.array)
    glass.set_cell(turned, scale_atoms=True)
    glass.translate(rng.random(3) @ turned)

    silicon = ase.build.bulk("Si", "diamond", a=_SILICON_LATTICE, cubic=True)
    core = tip.fill(silicon, shell, math.inf)
    coat = tip.fill(glass, 0, shell)
    gaps = KDTree(core.positions).query(coat.positions, distance_upper_bound=2 * _MIN_DISTANCE)[0]
    atoms: ase.Atoms = core + coat[gaps >= _MIN_DISTANCE]
    if not len(atoms):
        raise InputError(f"no atom fits in a diameter of {diameter:g} Å; enlarge it")
    atoms.positions -= (atoms.positions.min(axis=0) + atoms.positions.max(axis=0)) / 2
    del atoms[rng.permutation(len(atoms))[: round(vacancies * len(atoms))]]
    return atoms


def _silica() -> ase.Atoms:
    from ase.io.extxyz import read_xyz

    with Path(__file__).with_name("silica_glass.xyz").open() as stream:
        glass: ase.Atoms = next(read_xyz(stream))
    return glass


def _checked_glass(glass: ase.Atoms) -> ase.Atoms:
    import ase
    from ase.neighborlist import neighbor_list

    checks.atoms("glass", glass)
    boxed = glass.get_celldisp().any() and not glass.pbc.any()  # as traced atoms are
    if boxed or not (len(glass) and 0 < glass.cell.volume < math.inf):
        raise InputError("glass has no atoms in a periodic cell", "set its cell, or its Lattice")
    periodic = ase.Atoms(glass.numbers, glass.positions, cell=glass.cell, pbc=True)
    # No bond is half as long as the least distance, so that is a wrong cell or a wrong unit.
    # No solid has an atom per Å³, and listing the neighbours in such a cell could take very long.
    if len(glass) > glass.cell.volume or len(neighbor_list("i", periodic, _MIN_DISTANCE / 2)):
        raise InputError(
            "atoms of glass overlap when it is tiled; check its cell and its units (Å)"
        )
    return periodic
