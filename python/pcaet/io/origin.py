"""The mark by which a command knows the files that it may replace: those made from its inputs."""

import hashlib
import re
from collections.abc import Iterable
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path

from ..runtime.checks import InputError, option
from .paths import input_file

#: While a command runs, the text that each format's writer puts into its header.
MARK: ContextVar[str] = ContextVar("mark", default="")
# A header lies within the first block. Inputs of more blocks are sampled evenly.
_BLOCK = 1 << 16
_SAMPLES = 64


def mark(sources: Iterable[Path], recipe: object = None) -> str:
    """A hash of the files' contents, wherever they lie, and of any other inputs in a `recipe`."""
    total = hashlib.sha256(repr(recipe).encode())
    for path in map(input_file, sources):
        size = path.stat().st_size
        with path.open("rb") as stream:
            for start in range(0, size, max(_BLOCK, size // _SAMPLES)):
                stream.seek(start)
                total.update(stream.read(_BLOCK))
    return f"pcaet-from-{total.hexdigest()[:16]}"


def mark_of(path: Path) -> str | None:
    """The mark in a file of any format, if it has one."""
    with suppress(OSError), path.open("rb") as stream:
        if found := re.search(rb"pcaet-from-[0-9a-f]{16}", stream.read(_BLOCK)):
            return found[0].decode()
    return None


def taken(path: Path) -> InputError:
    """The error for a file that is not this job's to replace."""
    return InputError(
        f"{path} exists, and was not made from these inputs",
        f"choose another {option('output')}, or give {option('force')} to replace it",
    )
