"""What a stored piece of work was made from, so that it is never taken for another's."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np


def digest(*arrays: Any) -> str:
    """A short fingerprint of some arrays, any of which may be None."""
    total = hashlib.sha256()
    for array in arrays:
        if array is not None:
            array = np.ascontiguousarray(array)
            total.update(f"{array.dtype.name}{array.shape}".encode())
            total.update(array.reshape(-1).view("u1").data)
        total.update(b";")
    return "#" + total.hexdigest()[:16]


def first_difference(saved: Mapping[str, Any], given: Mapping[str, Any]) -> str | None:
    """The first setting that differs, in words that follow "was made with".

    One that is absent counts as None, so files from before a setting existed match its default.
    """
    given = json.loads(json.dumps(given))
    for name in {**given, **saved}:
        pair = [saved.get(name), given.get(name)]
        if pair[0] != pair[1]:
            if any(str(item).startswith("#") for item in pair):
                return f"other {name}"
            before, now = ("the default" if item is None else json.dumps(item) for item in pair)
            return f"other {name} ({before}, not {now})"
    return None
