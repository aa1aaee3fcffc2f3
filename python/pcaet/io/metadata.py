"""What a file says about its array, and the checks that such values are credible."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np

from ..physics.units import FINEST_PIXEL
from ..runtime.arrays import Floats
from .arrays import LazyArray

#: Outside these sizes in Å, a pixel is a placeholder or is in another unit.
LEAST_PIXEL, LARGEST_PIXEL = 0.01, 1e4


@dataclass(frozen=True)
class Setting:
    """A value and its source. If the value is None, `source` says why the file's is unusable.

    Attributes
    ----------
    names
        For each row of a list, the name of its image's file, if the source has them.
    angles
        For each row of a list, the tilt in degrees that it belongs to, if the source states it.
    smooth
        Whether a list may be interpolated between its `angles`.
    unequal
        Whether a pixel size is unusable as it differs in x and y, which no other file can mend.
    """

    value: Any
    source: str
    names: Sequence[str] = ()
    angles: Floats | None = None
    smooth: bool = False
    unequal: bool = False


#: By the keywords of `import_series` and `load_volume`.
Metadata: TypeAlias = dict[str, Setting]


@dataclass(frozen=True)
class Contents:
    """The unread array of a file, and what the file says about it.

    Attributes
    ----------
    array
        ``[z, y, x]``; or ``[y, x]``, ``[image, y, x]`` or ``[tilt, defocus, y, x]``.
    processed
        What another program did to the images: it "shifted" them, "aligned" them with the tilt
        axis along y, or "transformed" them in a way that the file does not tell.
    top_row_first
        Whether the array starts with the top row of the picture, against IMOD's convention.
    notes
        How the file was read, by topic.
    """

    array: LazyArray
    metadata: Metadata = field(default_factory=dict)
    processed: Literal["shifted", "aligned", "transformed"] | None = None
    top_row_first: bool = False
    notes: dict[str, str] = field(default_factory=dict)


def pixel_setting(x: float, y: float, source: str, *, sure_of_unit: bool = True) -> Setting:
    """The size of pixels that `source` gives as `x` by `y` Å, if that is credible.

    One cannot be `sure_of_unit` where a format names none, as some programs write nm there.
    """
    for size in (x, y):
        if not LEAST_PIXEL <= size <= LARGEST_PIXEL:
            return Setting(None, f"{source} has the impossible pixel size {size:g} Å")
    if not math.isclose(x, y, rel_tol=1e-3):
        fault = f"{source} has unequal pixels of {y:.6g} Å in y by {x:.6g} Å in x"
        return Setting(None, fault, unequal=True)
    if x < FINEST_PIXEL and not sure_of_unit:
        return Setting(None, f"{source} has the pixel size {x:.6g} Å, which looks like nm")
    return Setting(float(f"{x:.6g}"), source)  # Further digits are float32's rounding error.


def energy_setting(value: float, source: str) -> Setting:
    """The beam energy in eV of a voltage that `source` gives in V or in kV."""
    energy = value * 1e3 if value <= 3000 else value
    if not 1e4 <= energy <= 5e6:
        return Setting(None, f"{source} has the impossible voltage {value:g}")
    return Setting(float(f"{energy:.5g}"), source)


def angles_setting(values: Any, source: str) -> Setting:
    """A stage's tilt for each image, in degrees."""
    angles = np.asarray(values, np.float64)
    if not (np.abs(angles) <= 360).all():
        return Setting(None, f"{source} has impossible tilt angles")
    return Setting(angles.round(5), source)


def abridged(values: Any) -> str:
    """A few numbers in full, and many as their range."""
    distinct = list(dict.fromkeys(np.ravel(values).tolist()))
    if len(distinct) <= 5:
        return ", ".join(f"{value + 0:.6g}" for value in distinct)
    return f"{min(distinct):.6g} to {max(distinct):.6g}"
