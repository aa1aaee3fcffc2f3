"""``validation.json``: what two halves of a series agree on."""

import json
from pathlib import Path
from typing import Any

from ..runtime.checks import InputError
from .atomic import atomic_path

_HEADER = {"format": "pcaet-validation", "version": 1}


def read(path: Path) -> dict[str, Any]:
    """The entries that `write` was given."""
    try:
        entries = dict(json.loads(path.read_text("utf-8")))
        header = {key: entries.pop(key) for key in _HEADER}
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path} is damaged", "delete it, and validate again") from None
    if header != _HEADER:
        raise InputError(f"{path} has another format or a newer version", "upgrade pcaet")
    return entries


def write(path: Path, entries: dict[str, Any]) -> None:
    """Create or replace the file."""
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(_HEADER | entries, indent=2, allow_nan=False) + "\n")
