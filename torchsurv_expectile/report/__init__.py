"""Plots of a fit, and the HTML report. Each plot takes and returns matplotlib axes."""

from ._html import write_report
from ._plots import plot_forest, plot_history, plot_levels, plot_path, plot_risk_groups

__all__ = [
    "plot_forest",
    "plot_history",
    "plot_levels",
    "plot_path",
    "plot_risk_groups",
    "write_report",
]
