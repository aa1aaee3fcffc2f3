"""Units as files and users spell them, and the numbers that are typed with one."""

import math
import re
from contextlib import suppress

from ..runtime.checks import InputError
from .text import plain

# In a file that is not UTF-8, the signs Å, µ and ° have each become U+FFFD.
_ANGSTROMS = {
    "pm picometer picometre": 1e-2,
    "a å \ufffd ang angstrom angstroem ångström ångstrom angström": 1.0,
    "nm nanometer nanometre": 10.0,
    "um μm \ufffdm mum micron micrometer micrometre mikrometer": 1e4,
    "mm millimeter millimetre": 1e7,
    "cm centimeter centimetre": 1e8,
    "m meter metre": 1e10,
}
_DEGREES = {
    "° º \ufffd deg degree": 1.0,
    "rad radian": math.degrees(1),
    "mrad milliradian": math.degrees(1e-3),
}
_VOLTS = {"v ev": 1.0, "kv kev": 1e3}
#: For the unit of an option, the sizes of all the units of its kind.
KINDS = {"Å": _ANGSTROMS, "mrad": _DEGREES, "rad": _DEGREES, "eV": _VOLTS}


def _size(unit: object, sizes: dict[str, float]) -> float | None:
    word = str(unit).strip().casefold()
    word = word.removesuffix("s") if len(word) > 3 else word
    return next((size for names, size in sizes.items() if word in names.split()), None)


def angstroms(unit: object) -> float | None:
    """How many Å a unit is, or None if it is no length."""
    return _size(unit, _ANGSTROMS)


def degrees(unit: object) -> float | None:
    """How many degrees a unit is, or None if it is no angle."""
    return _size(unit, _DEGREES)


def quantity(text: str, unit: str | None = None) -> float:
    """A number in `unit`, unless it names another, as in 200kV. Raises `ValueError`."""
    digits, name = re.split(r"(?<=[\d.])\s*(?=[^-+\d.]*$)|$", plain(text), maxsplit=1)
    if not name:
        return float(digits)
    sizes = KINDS.get(unit or "", {})
    if not ((given := _size(name, sizes)) and (wanted := _size(unit, sizes))):
        raise ValueError(name)
    return float(f"{float(digits) * given / wanted:.15g}")


def has_unit(value: object) -> bool:
    """Whether a value is a text that ends in a unit."""
    return isinstance(value, str) and value.strip()[-1:].isalpha()


def are_numbers(value: object) -> bool:
    """Whether a value is a text of numbers or lengths, and so not the name of a file."""
    pattern = r" *[-+]?\.?\d([-+., \deEAÅ]|[pnuµμ]m)*"
    return isinstance(value, str) and bool(re.fullmatch(pattern, plain(value)))


def numbers(name: str, text: str, unit: str | None = None) -> list[float]:
    """The values of the option `name`, parted by commas or blanks."""
    words = plain(text).replace(",", " ").split()
    if len({*map(has_unit, words)}) < 2:  # "20 40nm" could mean 20 Å or 20 nm.
        with suppress(ValueError):
            return [quantity(word, unit) for word in words]
    raise InputError(f"{name} takes numbers, all with a unit or none, got {text!r}")
