"""Outputs that appear whole or not at all."""

import errno
import os
import secrets
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..runtime.checks import InputError
from .paths import StrPath, as_path, reason


def check_output(path: StrPath, inputs: Iterable[StrPath] = ()) -> None:
    """Refuse, before any work is done, an output that could not or should not be written.

    Parameters
    ----------
    path
        The file to be written. It may exist.
    inputs
        Files that the caller reads, and so must not replace.
    """
    path = as_path(path)
    for source in inputs:
        with suppress(OSError):  # A file that does not exist is not the same as another.
            if path.samefile(as_path(source)):
                raise InputError(f"{path} is also an input", "choose another output name")
    _reserve(path).unlink(missing_ok=True)


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield a temporary file that replaces `path` if the block ends well, and is removed if not.

    Any `OSError` becomes an `InputError`.

    Parameters
    ----------
    path
        The file to be written. A symbolic link is followed; an existing file keeps its permissions.
    """
    path = as_path(path)
    target = os.path.realpath(path)
    temporary = _reserve(path)
    try:
        yield temporary
        with temporary.open("r+b") as stream:
            os.fsync(stream.fileno())
        with suppress(OSError):  # The target may be new, or its file system may have no modes.
            shutil.copymode(target, temporary)
        temporary.replace(target)
    except OSError as error:
        raise unwritable(path, error) from error
    finally:
        temporary.unlink(missing_ok=True)


def discard_leftovers(path: Path) -> None:
    """Remove the temporary files that a killed writer of `path` left. No other may be at work."""
    target = Path(os.path.realpath(path))
    for leftover in target.parent.glob(f"{_prefix(target)}*"):
        with suppress(OSError):
            leftover.unlink()


def _prefix(target: Path) -> str:
    return f".pcaet-{zlib.crc32(os.fsencode(target.name)):08x}-"


def _reserve(path: Path) -> Path:
    """Create an empty file with the same suffix beside `path`, if `path` can be replaced."""
    target = Path(os.path.realpath(path))
    temporary = target.parent / f"{_prefix(target)}{secrets.token_hex(6)}{path.suffix.lower()}"
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder", "give a file name")
        if not target.parent.is_dir():
            raise InputError(f"the folder {target.parent} does not exist", "create it first")
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"{path} is not a writable file", "choose another name")
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise unwritable(path, error) from None
    return temporary


def unwritable(path: Path, error: OSError) -> InputError:
    """The error for a write that failed."""
    cure = (
        "free some space" if error.errno in (errno.ENOSPC, errno.EDQUOT) else "choose another place"
    )
    return InputError(f"cannot write {path} ({reason(error)})", cure)
