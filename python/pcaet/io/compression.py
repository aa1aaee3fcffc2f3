"""Files that their names show to be compressed with gzip, bzip2 or xz."""

import bz2
import gzip
import lzma
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import IO, Any

from .paths import Source

_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


def is_compressed(path: Path) -> bool:
    """Whether the name ends in a compressor's suffix."""
    return path.suffix.lower() in _OPENERS


def suffix(path: Path) -> str:
    """The suffix that names a file's format, whether or not the file is compressed."""
    return Path(path.stem if is_compressed(path) else path).suffix.lower()


def unpacking(path: Path) -> IO[bytes]:
    """Open a file to read its content."""
    stream: IO[bytes] = _OPENERS.get(path.suffix.lower(), open)(path, "rb")
    return stream


def unpacked(source: Source) -> IO[bytes]:
    """The content in a temporary file, which can seek, and which goes when `source` does."""
    copy = tempfile.TemporaryFile()  # noqa: SIM115
    weakref.finalize(source, copy.close)
    with unpacking(source.path) as stream:
        shutil.copyfileobj(stream, copy)
    copy.flush()
    return copy
