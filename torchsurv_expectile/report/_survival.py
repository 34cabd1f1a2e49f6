"""Plots of survival: observed against predicted."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._errors import InputError, listing
from ..design._rows import TensorRows
from ..design._sample import SAMPLE_ROWS, sample_of
from ..fits._fit import Fit, result_of
from ..fits._linear_fit import LinearFit
from ..fits._neural_fit import NeuralFit
from ..fits._predict import predict_observed
from ..fits._result import Result
from ..fits.analysis._panels import AALEN_JOHANSEN, Panel, risk_panel
from ..fits.text._competing import cause_name
from ._axes import GREY, plain_axes, shortened
from ._fonts import legible
from ._time_axes import AtRiskRow, curve_legend, floats, numbers_at_risk, survival_size, time_axes

_COLOURS = ("C3", "C1", "C0", "C2", "C4", "C5")
_KAPLAN_MEIER = "Kaplan-Meier"


def estimate_name(panel: Panel) -> str:
    """Of the estimate that a panel shows as observed."""
    return panel.get("kind", _KAPLAN_MEIER)


def _shown(panel: Panel, values: Any) -> np.ndarray:
    """An incidence is stored as the share that is free of the cause."""
    return 1 - floats(values) if estimate_name(panel) == AALEN_JOHANSEN else floats(values)


def _labels(panel: Panel) -> list[str]:
    return [f"{group['label'].strip()} (n = {int(group['size']):,})" for group in panel["groups"]]


def panel_size(panel: Panel) -> tuple[float, float]:
    return survival_size(_labels(panel), keys=2)


def draw_panel(
    result: Result, panel: Panel, ax: Axes | None, title: str = "", model: str = "model"
) -> Axes:
    """Each group's observed curve with its band, and the model's curve for it."""
    ax, times = plain_axes(ax, panel_size(panel)), floats(panel["times"])
    lines, rows = [], []
    for group, colour in zip(panel["groups"], _COLOURS, strict=False):
        lines += ax.step(times, _shown(panel, group["observed"]), where="post", color=colour)
        ax.plot(times, _shown(panel, group["predicted"]), "--", color=colour)
        if group["lower"] is not None:
            lower, upper = _shown(panel, [group["lower"], group["upper"]])
            ax.fill_between(times, lower, upper, step="post", color=colour, alpha=0.12, linewidth=0)
        if group["at_risk"] is not None:
            rows.append(AtRiskRow("—", colour, group["at_risk"]))
    styles: dict[str, Any] = {estimate_name(panel): "-", model: "--"}
    keys = {name: Line2D([], [], color=GREY, linestyle=style) for name, style in styles.items()}
    curve_legend(ax, list(zip(lines, _labels(panel), strict=False)), keys, shortened(title))
    time_axes(result, ax, times)
    if estimate_name(panel) == AALEN_JOHANSEN:
        ax.set_ylabel(shortened(f"Incidence of {cause_name(result)}"), parse_math=False)
    if rows:
        numbers_at_risk(ax, times, rows)
    return ax


@legible
def plot_risk_groups(
    fit: Fit[Any],
    x: Any = None,
    event: Any = None,
    time: Any = None,
    *,
    ax: Axes | None = None,
    case_weights: Any = None,
    cluster: Any = None,
    entry: Any = None,
) -> Axes:
    """Kaplan-Meier curves with 95% bands, and the model's (dashed), in thirds by predicted time.

    Without ``x``, ``event`` and ``time`` it shows the fitted cohort, which flatters the model.
    A large cohort is shown by a sample.
    """
    panel = result_of(fit).record.risk_groups
    if x is not None:
        if result_of(fit).competing is not None or result_of(fit).record.has_bounds:
            raise InputError("With competing events or bounds, this plot takes no new rows.")
        design = {"case_weights": case_weights, "cluster": cluster, "entry": entry}
        (_, central, curves), outcome = predict_observed(result_of(fit), x, event, time, **design)
        known = ~central.isnan()
        chosen, outcome, index = sample_of(
            TensorRows(central[known, None]), outcome[known], SAMPLE_ROWS
        )
        panel = risk_panel(
            chosen[:, 0], curves[known] if index is None else curves[known][index], outcome
        )
    return draw_panel(result_of(fit), panel, ax)


def checked_panels(fit: Fit[Any]) -> dict[str, Panel]:
    return {
        c["feature"]: c["panel"] for c in result_of(fit).record.checks if c["panel"] is not None
    }


@legible
def plot_check(
    fit: LinearFit | NeuralFit, feature: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Kaplan-Meier curves against the model's within groups of a feature; by default the worst.

    A fit keeps the curves of the features that stand first in ``check_fit``.
    """
    if not (panels := checked_panels(fit)):
        fit.check_fit()  # it says why there are none
    feature = feature or next(iter(panels), "")
    if feature not in panels:
        raise InputError(
            f"The fit keeps no curves for {feature!r}; it has {listing(panels) or 'none'}."
        )
    return draw_panel(result_of(fit), panels[feature], ax, title=feature)


@legible
def plot_calibration(fit: LinearFit, *, ax: Axes | None = None) -> Axes:
    """Observed against predicted survival at the median time.

    It is cross-validated if the fit was. Otherwise it shows thirds of the fitted rows.
    """
    record, ax = result_of(fit).record, plain_axes(ax)
    if (found := record.performance) is not None:
        at, predicted, observed = found["scores"]["at_time"], found["predicted"], found["observed"]
    else:
        times, groups = record.risk_groups["times"], record.risk_groups["groups"]
        k = len(times) // 2
        at = times[k]
        predicted = [g["predicted"][k] for g in groups]
        observed = [g["observed"][k] for g in groups]
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=1)
    panel = record.risk_groups
    what = "incidence" if estimate_name(panel) == AALEN_JOHANSEN else "survival"
    ax.plot(_shown(panel, predicted), _shown(panel, observed), "o-", clip_on=False)
    ax.set(
        xlim=(0, 1),
        ylim=(0, 1),
        xlabel=f"Predicted {what} at {at:.4g}",
        ylabel=f"Observed {what}",
    )
    ax.set_aspect("equal")
    return ax
