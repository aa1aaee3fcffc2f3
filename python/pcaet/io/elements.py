"""The element that an atom's label stands for."""

from __future__ import annotations

import re

from ..runtime.checks import InputError

# CHARMM's ions, and the water of mineral structures.
_NAMES = {"SOD": "Na", "POT": "K", "CLA": "Cl", "CAL": "Ca", "CES": "Cs", "WAT": "O"}
#: Symbols that in capitals also name a place in a molecule, as CA does the alpha carbon.
PLACES = frozenset(("CA", "CD", "CE", "HE", "HG", "HO", "HS", "ND", "NE", "NH", "OG", "OS", "SG"))


def stated(label: str) -> str | None:
    """The symbol in any letter case, before a number or a charge: ``FE``, ``Si1`` or ``O2-``."""
    from ase.data import atomic_numbers

    match = re.fullmatch(r"([A-Za-z]{1,2})([-+_(\d].*)?", label)
    symbol = match[1].capitalize() if match else ""
    return "H" if symbol == "D" else symbol if symbol in atomic_numbers else None


def by_custom(label: str) -> str | None:
    """The element of a customary name whose first letters are another's symbol."""
    return _NAMES.get(label.upper().rstrip("0123456789"))


def guessed(label: str) -> str | None:
    """The element with which a label such as ``SI1``, ``CA2`` or ``Ow`` starts."""
    two_letters = None if label[:2] in PLACES else stated(label[:2])
    return by_custom(label) or two_letters or stated(label[:1])


def unknown(place: str, label: str, cure: str = "use symbols such as Si") -> InputError:
    """The refusal of a label that is no element."""
    return InputError(f"{place} has the unknown element {label[:20]!r}", cure)
