"""Progress bars, on standard error."""

from __future__ import annotations

import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tqdm import tqdm

_FORMAT = "{desc} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left{postfix}"


def bar(total: int, label: str, shown: bool) -> tqdm[Any]:
    """``range(total)`` with a bar, to loop over or update. A log file gets it seldom."""
    from tqdm import tqdm

    seconds = 0.2 if shown and sys.stderr.isatty() else 20.0
    return tqdm(
        range(total),
        desc=label,
        disable=not shown,
        bar_format=_FORMAT,
        mininterval=seconds,
        maxinterval=2 * seconds,
        smoothing=0.05,
    )
