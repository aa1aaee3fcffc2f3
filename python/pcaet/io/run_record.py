"""A run's JSON files: what its folder was made from, and what two halves of a series agree on."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ..runtime.checks import InputError
from .atomic import atomic_path


@dataclass(frozen=True)
class RunRecord:
    """The series' file, if it has one, and the seconds and the settings of each finished stage."""

    series: Path | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    finished: dict[str, dict[str, Any]] = field(default_factory=dict)


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[dict[str, Any]]:
    """A file's entries. On bad bytes, making sense of them may raise any exception."""
    try:
        entries = json.loads(path.read_bytes())
        if known := (entries.pop("format"), entries.pop("version")) == (kind, 1):
            yield entries
    except Exception:
        raise InputError(f"{path} is damaged", "delete it") from None
    if not known:
        raise InputError(f"{path} has another format or a newer version", "upgrade pcaet")


def _write(path: Path, kind: str, entries: dict[str, Any]) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(json.dumps({"format": kind, "version": 1} | entries, indent=2) + "\n")


def read(path: Path) -> RunRecord:
    """The record in a file, or an empty one if there is no file."""
    if not path.exists():
        return RunRecord()
    with _reading(path, "pcaet-run") as stored:
        series = stored["series"]
        return RunRecord(
            None if series is None else Path(os.path.normpath(path.parent.resolve() / series)),
            {stage: float(time) for stage, time in stored["seconds"].items()},
            {stage: dict(settings) for stage, settings in stored.get("finished", {}).items()},
        )


def write(path: Path, record: RunRecord) -> None:
    series = record.series and _way_to(record.series, path.parent.resolve())
    _write(path, "pcaet-run", vars(record) | {"series": series})


def read_validation(path: Path) -> dict[str, Any]:
    with _reading(path, "pcaet-validation") as entries:
        return entries


def write_validation(path: Path, entries: dict[str, Any]) -> None:
    _write(path, "pcaet-validation", entries)


def _way_to(series: Path, folder: Path) -> str:
    """The path from `folder`, if it stays within the project; or else the series' name alone.

    The project is the working folder, unless that lies above the home folder. A symbolic link's own
    place is tried first, as it moves with the project.
    """
    project = Path.cwd()
    inside = folder.is_relative_to(project) and project not in Path.home().resolve().parents
    for place in (Path(os.path.abspath(series.parent)), series.parent.resolve()):
        if place in (folder, folder.parent) or (inside and place.is_relative_to(project)):
            return os.path.relpath(place / series.name, folder)
    return series.name
