"""What the title of a column or an axis says: its words, its unit and its sign."""

from __future__ import annotations

import re

from .metadata import angstroms
from .metadata import degrees as degrees

# These are as often a label or a word, and are units only in brackets, after "in", or at the end.
_SHORT = ("a", "m", "pm", "ang")
_AMOUNT = re.compile(r"(?<![\w.])(?<!focus )(?<!df )[\d.,]*\d\s*[^\W\d_]+")
_POSITIVE = r"(pos(itive)?|plus|\+|> ?0)"
# A dash between words is no sign.
_NEGATIVE = r"(neg(ative)?|minus|< ?0|(?<![a-z])(?<![a-z] )-(?![a-z])|(?<![a-z])-(?! ?[a-z]))"


def words(title: str) -> list[str]:
    """The words in lower case, of ``TiltAngle`` and ``tilt_angle`` too."""
    parted = re.sub(r"(?<=[a-z]{2}|In)(?=[A-Z])|(?<=focus)(?=[nu]m\b)", " ", title)
    return re.findall(r"[^\W\d_º]+|\d+|[°º]", parted.casefold())


def length_units(title: str) -> set[float]:
    """The units of length that a title states, in Å. An amount, as in "5 nm gold", is none."""
    title = re.sub(r"\$?\\mu\b[$ ]*", "μ", title)  # TeX, from the label of a plot
    title = _AMOUNT.sub(" ", title.casefold()) if re.search(r"\d", title) else title
    found = words(title)
    marked = re.findall(r"(?:[(\[/]|\bin )\s*([^\W\d_]+)", title.casefold()) + found[-1:]
    sizes = (angstroms(word) for word in found if word not in _SHORT or word in marked)
    return {size for size in sizes if size}


def angle_units(title: str) -> set[float]:
    """The units of angle that a title states, in degrees."""
    sizes = (degrees(word) for word in words(_AMOUNT.sub(" ", title)))
    return {size for size in sizes if size}


def counts_overfocus(title: str) -> bool:
    """Whether a title says that its positive values are overfocus, as those of C10 are."""
    text = re.sub(r"(over|under)[- _]?focus(ed)?", r"\1focus", title.casefold().replace("_", " "))
    before = None
    for part in re.split(r"[,;/()\[\]]", text):
        side = re.search(r"(over|under)(focus| *(=|$))", part)
        sign = re.search(f"{_POSITIVE}|{_NEGATIVE}", part)
        before = side or before
        if sign and sign[0] == part.strip():  # As in "underfocus (-)".
            side = before
        if side and sign:
            return (side[1] == "over") == bool(sign[1])
    if "overfocus" in text:
        return "underfocus" not in text
    return "focus" not in text and re.search(r"(?<![-\w])c10?\b", text) is not None
