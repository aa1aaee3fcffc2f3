"""Moved to `imaging`, `propagation` and `rigid`."""

from .imaging import Shot, diffuse_background, pixel_losses
from .propagation import through_specimen
from .rigid import plane_moments

__all__ = ["Shot", "diffuse_background", "pixel_losses", "plane_moments", "through_specimen"]
