"""``run.json``: what the files in a run's folder were made from."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..runtime.checks import InputError
from .atomic import atomic_path

_VERSION = 1


@dataclass(frozen=True)
class RunRecord:
    """The series' file, if it has one, and the seconds and the settings of each finished stage."""

    series: Path | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    finished: dict[str, dict[str, Any]] = field(default_factory=dict)


def read(path: Path) -> RunRecord:
    """The record in a file, or an empty one if there is no file."""
    if not path.exists():
        return RunRecord()
    try:
        stored = json.loads(path.read_text())
        if stored["version"] <= _VERSION:
            series = stored["series"]
            return RunRecord(
                None if series is None else Path(os.path.normpath(path.parent.resolve() / series)),
                {str(stage): float(time) for stage, time in stored["seconds"].items()},
                {stage: dict(settings) for stage, settings in stored.get("finished", {}).items()},
            )
    except Exception:  # on bad bytes, any
        raise InputError(f"{path} is damaged; delete it") from None
    raise InputError(f"{path} has a newer version; upgrade pcaet")


def write(path: Path, record: RunRecord) -> None:
    """Create or replace the file."""
    series = record.series and _way_to(record.series, path.parent.resolve())
    stored = {"format": "pcaet-run", "version": _VERSION, **vars(record), "series": series}
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps(stored, indent=2) + "\n")


def _way_to(series: Path, folder: Path) -> str:
    """The path from `folder`, if it stays within the project; or else the series' name alone.

    The project is the working folder, unless that is above the homes. A link moves with its folder.
    """
    project = Path.cwd()
    inside = folder.is_relative_to(project) and project not in Path.home().resolve().parents
    for place in (Path(os.path.abspath(series.parent)), series.parent.resolve()):
        if place in (folder, folder.parent) or (inside and place.is_relative_to(project)):
            return os.path.relpath(place / series.name, folder)
    return series.name
