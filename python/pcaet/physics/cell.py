"""A cell for atoms that have none, as most other programs need one."""

from typing import Any

import numpy as np

# Å on each side. A program that takes the cell as periodic finds no neighbour within twice this.
_VACUUM = 6.0


def enclose(atoms: Any) -> None:
    """Give an ``ase.Atoms`` a box of whole Å, not periodic, whose origin is its ``celldisp``."""
    if len(atoms):
        origin = np.floor(atoms.positions.min(axis=0) - _VACUUM)
        atoms.set_cell(np.ceil(atoms.positions.max(axis=0) + _VACUUM) - origin)
        atoms.set_celldisp(origin)
