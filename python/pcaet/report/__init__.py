"""The report: one self-contained page, and its figures.

The figures are made without pyplot, so they leave its state and its back end alone.
"""

from .alignment import plot_alignment
from .charts import plot_bonds, plot_cost, plot_errors, plot_intensities, plot_uncertainty
from .page import write_report
from .pictures import plot_images, plot_series, plot_slices

__all__ = [
    "plot_alignment",
    "plot_bonds",
    "plot_cost",
    "plot_errors",
    "plot_images",
    "plot_intensities",
    "plot_series",
    "plot_slices",
    "plot_uncertainty",
    "write_report",
]
