"""The pictures that Jupyter shows of the public objects."""

import importlib
from typing import Any


def picture(owner: object, plot: str, *shown: object) -> Any:
    """The PNG of a function of `pcaet.report`, which lies above its callers and is slow to load."""
    figure = getattr(importlib.import_module("pcaet.report"), plot)(*shown)
    figure.suptitle(repr(owner)[1:-1])
    return figure._repr_png_()
