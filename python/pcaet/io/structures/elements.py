"""The element that an atom's label stands for."""

import re

from ase.data import atomic_numbers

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


def unknown(place: object, label: str, cure: str = "use symbols such as Si") -> InputError:
    """The refusal of a label that tells no element."""
    return InputError(f"{place} has the unknown element {label[:20]!r}", cure)
