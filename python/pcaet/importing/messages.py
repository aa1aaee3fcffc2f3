"""What an import tells the user. It is held back until the end, so that a failure is one line."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from ..runtime import checks

_NOTES: ContextVar[list[str]] = ContextVar("notes")


def note(topic: str, text: str, source: str = "") -> None:
    """Add a line to the summary of the import that is running."""
    _NOTES.get().append(f"{topic:<13}{text}" + (f", from {source}" if source else ""))


@contextmanager
def recording(verbose: bool) -> Iterator[tuple[list[str], list[warnings.WarningMessage]]]:
    """Collect notes and warnings. At the end, print the notes and give each warning once.

    Values that overflow are masked or refused, so numpy need not warn of them.
    """
    notes: list[str] = []
    _NOTES.set(notes)
    with warnings.catch_warnings(record=True, action="always") as caught, np.errstate(all="ignore"):
        yield notes, caught
    if verbose:
        print(*notes, sep="\n")
    for text, category in {str(each.message): each.category for each in caught}.items():
        checks.warn(text, category)
