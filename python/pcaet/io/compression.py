"""Files that may be compressed with gzip, bzip2 or xz."""

from __future__ import annotations

import importlib
import io
from pathlib import Path

from ..runtime import memory
from .arrays import BLOCK

_MODULES = {b"\x1f\x8b\x08": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}


def suffix(path: Path) -> str:
    """The suffix that names a file's format, whether or not the file is compressed."""
    return Path(path.name.lower().removesuffix(".gz").removesuffix(".bz2")).suffix


def _module(path: Path) -> str | None:
    with path.open("rb") as stream:
        start = stream.read(5)
    return next((name for magic, name in _MODULES.items() if start.startswith(magic)), None)


def is_compressed(path: Path) -> bool:
    """Whether the file's first bytes are those of a compressed one, whatever its name."""
    return _module(path) is not None


def unpacking(path: Path) -> io.BufferedIOBase:
    """Open a file to read its content."""
    name = _module(path)
    stream: io.BufferedIOBase = (
        importlib.import_module(name).open(path, "rb") if name else path.open("rb")
    )
    return stream


def require_content(path: Path, factor: float) -> None:
    """Refuse a file if `factor` times its content would not fit into memory."""
    size = path.stat().st_size
    if is_compressed(path):  # The size that it declares cannot be trusted, so count.
        size = 0
        room = memory.available()
        with unpacking(path) as stream:
            while size * factor <= room and (block := stream.read(BLOCK)):
                size += len(block)
    memory.require(size * factor, f"reading {path}", "check that it is the right file")
