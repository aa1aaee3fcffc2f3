"""The test specimen: a crystalline silicon tip in a shell of glass."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from importlib import resources
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..runtime import checks
from ..runtime.checks import InputError

if TYPE_CHECKING:
    import ase
_SILICON_LATTICE = 5.431  # Å
_MIN_DISTANCE = 1.2  # Å, between the core and the shell.
_OVERLAP = 0.6  # Å. Shorter than any bond, so a sign of a wrong cell or wrong units.
_MAX_VOLUME = 1e9  # Å³, some 50 million atoms. More is a slip of units, and would exhaust memory.


@dataclass(frozen=True)
class _Tip:
    """A cone along y that stands on the plane y = 0 and ends in a tangent spherical cap."""

    base_radius: float
    length: float
    taper: float  # radians

    @property
    def cap_radius(self) -> float:
        sin, cos = math.sin(self.taper), math.cos(self.taper)
        return (self.base_radius * cos - self.length * sin) / (1 - sin)

    def depth(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """How far inside the curved surface the points are; negative outside."""
        sin, cos = math.sin(self.taper), math.cos(self.taper)
        radial = np.hypot(points[:, 0], points[:, 2])
        axial = points[:, 1] - (self.length - self.cap_radius)
        on_cap = axial * cos > radial * sin
        reach = np.where(on_cap, np.hypot(radial, axial), radial * cos + axial * sin)
        return self.cap_radius - reach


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

    shell = checks.number("shell", shell, least=0)
    tip = _checked_tip(diameter, length, taper, shell)
    vacancies = checks.number("vacancies", vacancies, least=0)
    if vacancies >= 1:
        raise InputError(f"vacancies is a fraction below 1, got {vacancies:g}; for 5% give 0.05")
    rng = np.random.default_rng(checks.integer("seed", seed, least=0))
    glass = _silica() if glass is None else _checked_glass(glass)

    silicon = ase.build.bulk("Si", "diamond", a=_SILICON_LATTICE, cubic=True)
    core = _fill(tip, silicon, shell, math.inf)
    coat = _fill(tip, _turned(glass, rng), 0, shell)
    gaps = KDTree(core.positions).query(coat.positions, distance_upper_bound=2 * _MIN_DISTANCE)[0]
    atoms: ase.Atoms = core + coat[gaps >= _MIN_DISTANCE]
    if not len(atoms):
        raise InputError(f"no atom fits in a diameter of {diameter:g} Å; enlarge it")
    atoms.positions -= (atoms.positions.min(axis=0) + atoms.positions.max(axis=0)) / 2
    del atoms[rng.permutation(len(atoms))[: round(vacancies * len(atoms))]]
    return atoms


def _checked_tip(diameter: float, length: float | None, taper: float, shell: float) -> _Tip:
    diameter = checks.number("diameter", diameter, above=0)
    if length is None:
        length = diameter
    length = checks.number("length", length, least=diameter / 2)
    taper = checks.number("taper", taper, least=0)
    tip = _Tip(diameter / 2, length, math.radians(taper))
    size = f"a needle {diameter:g} Å wide and {length:g} Å long"
    if diameter * diameter * length > _MAX_VOLUME:
        raise InputError(f"{size} has too many atoms to hold; make it smaller")
    if taper >= 45 or tip.cap_radius <= 0:
        raise InputError(f"a taper of {taper:g}° leaves {size} no round tip; lower it")
    if shell >= tip.cap_radius:
        raise InputError(
            f"a shell of {shell:g} Å leaves no core in a tip of radius "
            f"{tip.cap_radius:.1f} Å; give a thinner shell or a larger diameter"
        )
    return tip


def _silica() -> ase.Atoms:
    from ase.io.extxyz import read_xyz

    with resources.files(__package__).joinpath("silica_glass.xyz").open() as stream:
        glass: ase.Atoms = next(read_xyz(stream))
    return glass


def _checked_glass(glass: ase.Atoms) -> ase.Atoms:
    import ase
    from ase.neighborlist import neighbor_list

    if not isinstance(glass, ase.Atoms) or not len(glass):
        raise InputError(f"glass must be an ase.Atoms that holds atoms, got {glass!r}")
    positions = checks.real_array("glass", glass.positions)
    if not 0 < glass.cell.volume < math.inf:
        raise InputError("glass has no periodic cell; set glass.cell, or Lattice in its XYZ file")
    periodic = ase.Atoms(glass.numbers, positions, cell=glass.cell, pbc=True)
    # No solid has an atom per Å³, and listing the neighbours in such a cell could take very long.
    if len(glass) > glass.cell.volume or len(neighbor_list("i", periodic, _OVERLAP)):
        raise InputError(
            "atoms of glass overlap when it is tiled; check its cell and its units (Å)"
        )
    return periodic


def _turned(unit: ase.Atoms, rng: np.random.Generator) -> ase.Atoms:
    """A periodic cell in a uniformly random orientation and at a random offset."""
    import ase
    from scipy.spatial.transform import Rotation

    cell = Rotation.from_quat(rng.standard_normal(4)).apply(unit.cell.array)
    scaled = unit.get_scaled_positions() + rng.random(3)
    return ase.Atoms(unit.numbers, scaled_positions=scaled, cell=cell, pbc=True)


def _fill(tip: _Tip, unit: ase.Atoms, shallowest: float, deepest: float) -> ase.Atoms:
    """The atoms of the endlessly repeated `unit` that lie between two depths in the tip."""
    import ase

    cell = unit.cell.array
    motif = unit.get_positions(wrap=True)
    across = (-tip.base_radius, tip.base_radius)
    box = np.array(list(itertools.product(across, (0, tip.length), across)))
    corners = np.floor(unit.cell.scaled_positions(box)).astype(int)
    first, *others = map(range, corners.min(axis=0), corners.max(axis=0) + 1)
    origins = np.array(list(itertools.product(*others))) @ cell[1:]
    layer = (origins[:, None] + motif).reshape(-1, 3)
    layer_numbers = np.tile(unit.numbers, len(origins))
    numbers = []
    positions = []
    for step in first:  # A layer of cells at a time, as the turned box is mostly empty.
        points = layer + step * cell[0]
        depth = tip.depth(points)
        inside = (points[:, 1] >= 0) & (depth >= shallowest) & (depth < deepest)
        numbers.append(layer_numbers[inside])
        positions.append(points[inside])
    return ase.Atoms(np.concatenate(numbers), np.concatenate(positions))
