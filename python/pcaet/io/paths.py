"""Users' files, which may be compressed, and one-line errors for those that cannot be read."""

import bz2
import gzip
import logging
import lzma
import math
import os
import re
import shutil
import tempfile
import warnings
import weakref
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import IO, Any

from ..runtime import memory
from ..runtime.checks import InputError

StrPath = str | os.PathLike[str]
_OPENERS: dict[str, Any] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}


def as_path(path: StrPath) -> Path:
    """Return `path` as a `Path`, with a leading ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"the path must be a file name, got a {type(path).__name__}")
    return Path(os.path.expanduser(path))


def reason(error: Exception) -> str:
    """Another library's error, on one line."""
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return " ".join(text.split())[:200]


def input_file(path: StrPath) -> Path:
    """Return `path` if it is a readable file that is not empty."""
    path = as_path(path)
    with parsing(path, "a file"):
        if not path.exists():
            raise InputError(f"{path} does not exist", "check the name")
        if not path.is_file():  # Opening a pipe would wait for its writer.
            kind = "folder" if path.is_dir() else "pipe or a device"
            raise InputError(f"{path} is a {kind}", "give a file")
        with path.open("rb") as stream:
            if not stream.read(1):
                raise InputError(f"{path} is empty", "copy or make it again")
    return path


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Report as an `InputError` whatever a parser raises: on bad bytes, that is any exception."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"cannot read {path} as {kind} ({reason(error)})",
            "check that it is the right file and is complete",
        ) from error


@contextmanager
def silenced(library: str) -> Iterator[None]:
    """Keep a library's warnings and log from the user, but raise an error that it only logs."""
    logger = logging.getLogger(library)
    handler = BufferingHandler(1 << 30)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=library)
            yield
    finally:
        logger.removeHandler(handler)
    for record in handler.buffer:
        if record.levelno >= logging.ERROR:
            raise ValueError(record.getMessage())


class Source:
    """A file that is opened anew for each read, and must stay the one that was first opened."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path = path
        self._kind = kind
        #: The path to open, which holds whatever the working folder has become.
        self.absolute = path.absolute()
        self._first = self._state()

    def _state(self) -> tuple[int, ...] | None:
        try:
            status = self.absolute.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    def error(self, fault: str, cure: str) -> InputError:
        """The error that says "`path` `fault`; `cure`"."""
        return InputError(f"{self.path} {fault}", cure)

    def truncated(self) -> InputError:
        """The error for a file that holds less than its header declares."""
        return self.error("is truncated, or its header is damaged", "copy it again")

    def check_units(self, units: Iterable[object]) -> None:
        """Refuse a file whose axes' units are those of spectra or of diffraction patterns."""
        for unit in units:
            if found := re.search(r"(eV$)|^1 ?/|\^-1", str(unit)):
                content = "a spectrum" if found[1] else "diffraction patterns"
                raise self.error(f"holds {content}, not images", "give a series of images")

    def require(self, shape: Sequence[int], itemsize: float) -> None:
        """Refuse to allocate an array that the file declares, if it would not fit into memory."""
        memory.require(
            math.prod(map(float, shape)) * itemsize,
            f"an array in {self.path}, of {' × '.join(map(str, shape))} values,",
            "if that size is right, use a machine with more memory, or else copy the file again",
        )

    def _check_unchanged(self) -> None:
        if self._state() != self._first:
            raise self.error(
                "was changed, replaced or removed while in use",
                "leave it in place until the work ends, and start again",
            )

    @contextmanager
    def reading(self) -> Iterator[Path]:
        """Yield the path to open. Whatever then goes wrong is reported as this file's fault."""
        self._check_unchanged()
        with parsing(self.path, self._kind):
            yield self.absolute
        self._check_unchanged()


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
