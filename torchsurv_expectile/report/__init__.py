"""Plots of a fit, and the HTML report. Each plot takes and returns matplotlib axes."""

from ._explanation import plot_explanation
from ._forest import plot_forest
from ._html import write_report
from ._plots import plot_history, plot_levels, plot_path, plot_spline, plot_stability
from ._process import plot_process
from ._survival import plot_calibration, plot_check, plot_risk_groups, plot_treatment

__all__ = [
    "plot_calibration",
    "plot_check",
    "plot_explanation",
    "plot_forest",
    "plot_history",
    "plot_levels",
    "plot_path",
    "plot_process",
    "plot_risk_groups",
    "plot_spline",
    "plot_stability",
    "plot_treatment",
    "write_report",
]
