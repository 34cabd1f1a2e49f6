"""Plots of survival: observed against predicted, and adjusted for a treatment."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from .._errors import InputError, listing
from ..design._rows import TensorRows
from ..design._sample import SAMPLE_ROWS, sample_of
from ..fits._fit import Fit, predict_observed, result_of
from ..fits._linear_fit import LinearFit
from ..fits.analysis._panels import Panel, risk_panel
from ..fits.text._analysis import group_label
from ._axes import GREY, legend, plain_axes, shortened

_COLOURS = ("C3", "C1", "C0", "C2", "C4", "C5")


def _numbers(values: Any) -> np.ndarray:
    return np.array(values, dtype=float)


def _time_axes(fit: Fit[Any], ax: Axes, times: np.ndarray) -> None:
    ax.set(ylim=(0, 1.02), xlim=(0, times[-1] or 1), ylabel="Survival")
    ax.set_xlabel(shortened(result_of(fit).schema.time or "Time"), parse_math=False)


def _draw(fit: Fit[Any], panel: Panel, ax: Axes) -> Axes:
    times, lines, labels, groups = _numbers(panel["times"]), [], [], panel["groups"]
    for group, colour in zip(groups, _COLOURS, strict=False):
        lines += ax.step(times, _numbers(group["observed"]), where="post", color=colour)
        ax.plot(times, _numbers(group["predicted"]), "--", color=colour)
        if group["lower"] is not None:
            lower, upper = _numbers([group["lower"], group["upper"]])
            ax.fill_between(times, lower, upper, step="post", color=colour, alpha=0.12, linewidth=0)
        labels.append(f"{group['label'].strip()} (n = {int(group['size']):,})")
    keys = [Line2D([], [], color=GREY, linestyle=style) for style in ("-", "--")]
    legend(ax, lines + keys, [*labels, "Kaplan-Meier", "model"])
    _time_axes(fit, ax, times)
    if groups[0]["at_risk"] is not None:
        _numbers_at_risk(panel, ax)
    return ax


def _numbers_at_risk(panel: Panel, ax: Axes) -> None:
    """Under the axis, at the stored times that are nearest to round ones."""
    times = _numbers(panel["times"])
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": "small", "va": "top"}
    ticks = [
        t
        for t in MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, times[-1] or 1)
        if t <= times[-1]
    ]
    ax.set_xticks(ticks)
    ax.annotate("At risk", (0, 0), (-14, -34), "axes fraction", ha="right", **style)
    for row, (group, colour) in enumerate(zip(panel["groups"], _COLOURS, strict=False)):
        for tick in ticks:
            count = _numbers(group["at_risk"])[abs(times - tick).argmin()]
            place, offset = ax.get_xaxis_transform(), (0, -34 - 11 * row)
            ax.annotate(
                f"{count:,.0f}",
                (tick, 0),
                offset,
                place,
                ha="center",
                color=colour,
                annotation_clip=False,
                **style,
            )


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
        design = {"case_weights": case_weights, "cluster": cluster, "entry": entry}
        (_, central, curves), outcome = predict_observed(result_of(fit), x, event, time, **design)
        known = ~central.isnan()
        chosen, outcome, index = sample_of(
            TensorRows(central[known, None]), outcome[known], SAMPLE_ROWS
        )
        panel = risk_panel(
            chosen[:, 0], curves[known] if index is None else curves[known][index], outcome
        )
    return _draw(fit, panel, plain_axes(ax))


def checked_panels(fit: Fit[Any]) -> dict[str, Panel]:
    return {
        c["feature"]: c["panel"] for c in result_of(fit).record.checks if c["panel"] is not None
    }


def plot_check(fit: LinearFit, feature: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Kaplan-Meier curves against the model's within groups of a feature; by default the worst.

    A fit keeps the curves of the features that stand first in ``check_fit``.
    """
    if not (panels := checked_panels(fit)):
        fit.check_fit()  # it says why there are none
    if (feature := feature or next(iter(panels), "")) not in panels:
        raise InputError(
            f"The fit keeps no curves for {feature!r}; it has {listing(panels) or 'none'}."
        )
    ax = _draw(fit, panels[feature], plain_axes(ax))
    ax.set_title(shortened(feature), parse_math=False, fontsize="medium")
    return ax


def plot_treatment(fit: LinearFit, *, ax: Axes | None = None) -> Axes:
    """The cohort's curve if everyone had each value of the treatment, with 95% bands."""
    if (found := result_of(fit).record.treatment) is None:
        raise InputError("This fit names no treatment. Fit it with treatment set to a feature.")
    ax, times, lines = plain_axes(ax), _numbers(found["times"]), []
    for curve, lower, upper in zip(
        *(_numbers(found["curves"][k]) for k in ("survival", "lower", "upper")), strict=True
    ):
        lines += ax.plot(times, curve)
        ax.fill_between(times, lower, upper, color=lines[-1].get_color(), alpha=0.15, linewidth=0)
    legend(ax, lines, [group_label(found, k) for k in range(len(lines))])
    _time_axes(fit, ax, times)
    return ax


def plot_calibration(fit: LinearFit, *, ax: Axes | None = None) -> Axes:
    """Observed against predicted survival at the median time.

    It is cross-validated if the fit was. Otherwise it shows thirds of the fitted rows.
    """
    record, ax = result_of(fit).record, plain_axes(ax)
    if (found := record.performance) is not None:
        at, predicted, observed = found["scores"]["at_time"], found["predicted"], found["observed"]
    else:
        times, groups = record.risk_groups["times"], record.risk_groups["groups"]
        at = times[k := len(times) // 2]
        predicted = [g["predicted"][k] for g in groups]
        observed = [g["observed"][k] for g in groups]
    ax.plot([0, 1], [0, 1], color=GREY, linewidth=1)
    ax.plot(_numbers(predicted), _numbers(observed), "o-", clip_on=False)
    ax.set(
        xlim=(0, 1),
        ylim=(0, 1),
        xlabel=f"Predicted survival at {at:.4g}",
        ylabel="Observed survival",
    )
    ax.set_aspect("equal")
    return ax
