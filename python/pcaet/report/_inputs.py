"""The parts of the report's arguments that may be missing."""

import math
import numbers
from collections.abc import Mapping
from typing import Any

from ..physics.reconstruction import Reconstruction


def number(entries: Mapping[str, Any], name: str) -> float | None:
    """An entry of the settings or of the atoms' info, if it is a finite number."""
    value = entries.get(name)
    return float(value) if isinstance(value, numbers.Real) and math.isfinite(value) else None


def denied(entries: Mapping[str, Any], name: str) -> bool:
    """Whether such an entry is there, and false."""
    return str(entries.get(name)) == "False"


def noise_cost(result: Reconstruction) -> float | None:
    """The cost that noise alone gives, unless that is negligible."""
    noise = number(result.settings, "noise_cost")
    return noise if noise and len(result.cost) and noise > 1e-3 * min(result.cost) else None
