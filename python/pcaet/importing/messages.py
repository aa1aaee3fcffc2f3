"""What an import tells the user: its log, its warnings and its errors."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field


@dataclass
class Log:
    """What the user is told once the import has succeeded, so that a failure is one line."""

    lines: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, topic: str, text: str, source: str | None = None) -> None:
        self.lines.append(f"{topic:<13}{text}" + (f", from {source}" if source else ""))

    def warn(self, text: str) -> None:
        self.warnings.append(text)

    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Keep the warnings of the rest of the library with these."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
        self.warnings += [str(warning.message) for warning in caught or ()]


def listed(numbers: list[int]) -> str:
    """The numbers of some images, and of many the first."""
    more = f" and {len(numbers) - 12} more" * (len(numbers) > 12)
    return ", ".join(map(str, numbers[:12])) + more
