"""Each image's vacuum level, and the dose that the noise shows."""

from dataclasses import replace

import numpy as np

from ..physics import camera, counts
from ..physics.geometry import Floats
from ..physics.series import TiltSeries
from ..runtime import bars
from ..runtime.checks import option
from .messages import note


def measured(series: TiltSeries, progress: bool) -> TiltSeries:
    """A series of counts with the vacuum levels and the dose that it lacks, if they can be seen."""
    noise = None if series.microscope.gain else camera.estimate_noise(series)
    gain = noise.gain if noise else series.microscope.gain
    levels, dose = series.vacuum, series.dose_per_image
    if levels is None and (levels := _vacuum_levels(series, gain or 0, progress)) is not None:
        note("vacuum", f"{levels.min():.4g} to {levels.max():.4g} per pixel", "each image's rim")
    if gain and levels is not None and not dose:
        doses = levels / gain / series.pixel_size**2
        source = f"the noise ({gain:.3g} per electron)" if noise else option("gain")
        if noise and noise.counted:
            # Any other estimate is left to the solver, which makes it from the same noise.
            source, dose = "counted electrons", float(doses.mean())
        note("dose", f"{doses.min():.4g} to {doses.max():.4g} e/Å² per image", source)
    return replace(series, vacuum=levels, dose_per_image=dose)


def _vacuum_levels(series: TiltSeries, gain: float, progress: bool) -> Floats | None:
    """Each image's vacuum level, or None if no image has a positive one."""
    rim = counts.rim(series.images.shape)
    found = []
    for tilt in bars.bar(len(series.images), "vacuum", progress):
        for image, bad in zip(series.images[tilt], counts.masked(series, tilt), strict=True):
            values = image[used if (used := rim > bad).any() else ~bad]
            found.append((values.sum(dtype=float) / values.size, values.size))
    levels, sizes = np.transpose(found).reshape(2, *series.defocus.shape)
    lit = levels > 0
    if not lit.any():
        return None
    usual, scatter = levels[lit].mean(), levels[lit].var()
    # Shrinkage towards the mean (empirical Bayes), as far as noise explains the levels' scatter.
    weight = max(1 - np.mean(gain * levels[lit] / sizes[lit]) / scatter, 0) if scatter else 1
    return np.asarray(np.where(lit, (1 - weight) * usual + weight * levels, usual))
