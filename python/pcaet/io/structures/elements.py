"""The element that an atom's label stands for, and the distances that bear that out."""

import re

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers
from scipy.spatial import KDTree

from ...runtime.checks import InputError

#: In Å. No two atoms are closer, and no bond in nm is as long.
SHORTEST_BOND = 0.5
#: Symbols that in capitals also name a place in a molecule, as CA does the alpha carbon.
PLACES = frozenset(("CA", "CD", "CE", "HE", "HG", "HO", "HS", "ND", "NE", "NH", "OG", "OS", "SG"))


def stated(label: str) -> str | None:
    """The symbol in any letter case, before a number or a charge: ``FE``, ``Si1`` or ``O2-``."""
    match = re.fullmatch(r"([A-Za-z]{1,2})([-+_(\d].*)?", label)
    symbol = match[1].capitalize() if match else ""
    return "H" if symbol == "D" else symbol if symbol in atomic_numbers else None


def named(name: str) -> str | None:
    """The element in an atom's name, such as ``SI1`` or ``Ow``, if it can only be one."""
    if name[:2] in PLACES:
        return None
    return stated(name) or (name[0] if re.fullmatch(r"[HCNO][A-Za-z]\d*", name) else None)


def spacing(atoms: Atoms) -> float:
    """The usual distance from an atom to the nearest."""
    positions = atoms.positions.clip(-1e100, 1e100)
    nearest = KDTree(positions, balanced_tree=False).query(positions[:: len(atoms) // 100 + 1], 2)
    return float(np.median(nearest[0][:, 1]))


def unknown(place: object, label: str, cure: str = "use symbols such as Si") -> InputError:
    """The refusal of a label that tells no element."""
    return InputError(f"{place} has the unknown element {label[:20]!r}", cure)
