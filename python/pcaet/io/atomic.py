"""Outputs that appear whole or not at all."""

import errno
import os
import re
import secrets
import shutil
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from ..runtime.checks import InputError
from ..runtime.signals import DeferredSignals
from .origin import MARK
from .paths import StrPath, as_path, reason

# Within `together`: the outputs that wait for their names, by their temporary files.
_WAITING: ContextVar[dict[Path, Path] | None] = ContextVar("waiting", default=None)


def check_output(path: StrPath, inputs: Iterable[StrPath] = ()) -> None:
    """Refuse, before any work is done, an output that is unwritable or among the `inputs`."""
    path = as_path(path)
    for source in inputs:
        with suppress(OSError):  # A file that does not exist is not the same as another.
            if path.samefile(as_path(source)):
                raise InputError(f"{path} is also an input", "choose another output name")
    _reserve(path).unlink(missing_ok=True)


def _has_ended(process: int) -> bool:
    try:
        os.kill(process, 0)  # sends nothing
    except ProcessLookupError:
        return True
    return False


@contextmanager
def together(stale: Iterable[Path] = ()) -> Iterator[dict[Path, Path]]:
    """The files that this block writes all appear at its end, when the `stale` ones are removed.

    If the block fails, nothing has changed. A nested block is part of the outer one.
    """
    if (waiting := _WAITING.get()) is not None:
        yield waiting
        return
    waiting = {}
    outside = _WAITING.set(waiting)
    try:
        yield waiting
        with DeferredSignals():
            for path in set(stale).difference(waiting.values()):
                with writing_to(path):
                    path.unlink(missing_ok=True)
            for temporary, path in waiting.items():
                with suppress(OSError):  # The file may be new, or its system may have no modes.
                    shutil.copymode(path, temporary)
                with writing_to(path):
                    temporary.replace(os.path.realpath(path))
    finally:
        _WAITING.reset(outside)
        for temporary in waiting:
            temporary.unlink(missing_ok=True)


@contextmanager
def atomic_path(path: StrPath) -> Iterator[Path]:
    """Yield a temporary file that replaces `path` if the block ends well, and is removed if not.

    A symbolic link is followed, and an existing file keeps its permissions.
    """
    path = as_path(path)
    with together() as waiting, writing_to(path):
        temporary = _reserve(path)
        waiting[temporary] = path
        yield temporary
        with temporary.open("r+b") as stream:
            os.fsync(stream.fileno())


def save_figure(path: Path, figure: Any) -> None:
    """Write a matplotlib figure in the format of the suffix."""
    with atomic_path(path) as temporary:
        marked = {"Comment": MARK.get()} if temporary.suffix == ".png" else None
        figure.savefig(temporary, dpi="figure", metadata=marked)


def _reserve(path: Path) -> Path:
    """An empty file beside `path`, if that can be replaced.

    Its name has the host and the process, so that what killed processes have left can be removed.
    """
    target = Path(os.path.realpath(path))
    name, host = (f"{zlib.crc32(os.fsencode(text)):08x}" for text in (target.name, os.uname()[1]))
    ending = secrets.token_hex(4) + path.suffix.lower()
    temporary = target.parent / f".pcaet-{name}-{host}-{os.getpid()}-{ending}"
    with writing_to(path):
        if path.is_dir():
            raise InputError(f"{path} is a folder", "give a file name")
        if not target.parent.is_dir():
            raise InputError(f"the folder {target.parent} does not exist", "create it first")
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"{path} is not a writable file", "choose another name")
        for other in target.parent.glob(".pcaet-*"):
            # Another machine's process cannot be probed, so its file goes only for the same output.
            local = re.match(rf"\.pcaet-\w+-{host}-(\d{{1,9}})-", other.name)
            with suppress(OSError):
                if _has_ended(int(local[1])) if local else other.name.startswith(f".pcaet-{name}-"):
                    other.unlink()
        temporary.touch(exist_ok=False)
    return temporary


@contextmanager
def writing_to(path: Path, action: str = "write") -> Iterator[None]:
    """Turn an `OSError` into the one line for a write that failed."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cure = "free some space" if full else "choose another place"
        raise InputError(f"cannot {action} {path} ({reason(error)})", cure) from None
