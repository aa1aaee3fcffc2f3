"""The fingerprint of a series, by which stored work is matched to its data."""

import dataclasses
from typing import Any

import numpy as np

from ..runtime.communicator import Communicator
from ..runtime.identity import digest
from . import counts
from .series import PHASE, TiltSeries


def series_identity(series: TiltSeries, ranks: Communicator) -> dict[str, Any]:
    """All that a result takes from a series, by name. Each rank reads a share of the images."""
    tilts = range(ranks.rank, len(series), ranks.size)
    marks = {
        tilt: digest(
            series.images[tilt], None if series.mask is None else counts.masked(series, tilt)
        )
        for tilt in tilts
    }
    ordered = sorted(item for share in ranks.allgather(marks) for item in share.items())
    arrays = ("tilt_angles", "defocus", "vacuum", "shifts")
    return {
        "images": digest(np.array([mark for _, mark in ordered], "S")),
        **{name: digest(getattr(series, name)) for name in arrays},
        **{name: getattr(series, name) for name in ("pixel_size", "dose_per_image", "absorption")},
        **dataclasses.asdict(series.microscope),
        # Stored identities name no contrast for the default one.
        "contrast": None if series.contrast == PHASE else series.contrast,
    }
