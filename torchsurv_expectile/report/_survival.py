"""Plots of survival: observed against predicted, and a treatment's arms."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._errors import InputError, listing
from ..design._rows import TensorRows
from ..design._sample import SAMPLE_ROWS, sample_of
from ..models._fit import Fit, result_of
from ..models._linear_fit import LinearFit
from ..models._neural_fit import NeuralFit
from ..results._predict import predict_observed
from ..results._record import Treatment
from ..results._result import Result
from ..results.analysis._observed import AALEN_JOHANSEN, Panel, risk_panel
from ..text._numbers import p_phrase
from ..text._treatment import NOT_REACHED, cause_name, group_label, is_unsupported, time_format
from ._axes import (
    GREY,
    AtRiskRow,
    curve_legend,
    floats,
    legible,
    numbers_at_risk,
    plain_axes,
    shortened,
    survival_size,
    time_axes,
)

_COLOURS = ("C3", "C1", "C0", "C2", "C4", "C5")
_KAPLAN_MEIER = "Kaplan-Meier"
_ADJUSTED: dict[str, Any] = {"linewidth": 2}
_EXTRAPOLATED: dict[str, Any] = {"linewidth": 2, "linestyle": (0, (1, 1.2))}
_OBSERVED: dict[str, Any] = {"linewidth": 0.9, "zorder": 1.9}
_KEY_COLOUR = "0.3"
_CYCLE_COLOURS = 10
_LONGEST_ROW_NAME = 12


def estimate_name(panel: Panel) -> str:
    """The name of the estimate that a panel shows as observed."""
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
            raise InputError(
                "With competing events or interval censoring, this plot takes no new rows."
            )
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
    """Kaplan-Meier curves against the model's within groups of a covariate; by default the worst.

    A fit keeps the curves of the covariates that stand first in ``check_fit``.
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
        xlim=(0, 1), ylim=(0, 1), xlabel=f"Predicted {what} at {at:.4g}", ylabel=f"Observed {what}"
    )
    ax.set_aspect("equal")
    return ax


@legible
def plot_treatment(fit: LinearFit, *, ax: Axes | None = None) -> Axes:
    """The cohort's curve if everyone had each value of the treatment, with 95% bands.

    These adjusted curves are the axes' first lines, one for each arm, and are dotted after the
    arm's follow-up ends. Under them lie the arms' Kaplan-Meier curves, with their medians, the
    log-rank test and the numbers at risk, all of which a fit stored in format 2 lacks. Curves
    that the data cannot support are dotted whole. With competing events, it shows the incidences.
    """
    result = result_of(fit)
    treatment = result.record.treatment
    if (incidences := result.record.incidences) is not None:
        ax = plain_axes(ax, panel_size(incidences["panel"]))
        return draw_panel(result, incidences["panel"], ax, incidences["feature"], model="adjusted")
    if treatment is None:
        raise InputError("This fit names no treatment. Fit it with treatment set to a covariate.")
    if is_unsupported(result):
        treatment = treatment | {"ends": [0.0] * len(treatment["values"])}
    ax = plain_axes(ax, treatment_size(treatment))
    times, colours = floats(treatment["times"]), _colours(len(treatment["values"]))

    _draw_adjusted(treatment, colours, ax)
    time_axes(result, ax, times)
    if "observed" in treatment:
        rows = []
        for arm, name, colour in zip(
            treatment["observed"], _row_names(treatment), colours, strict=True
        ):
            ax.step(*map(floats, arm["steps"]), where="post", color=colour, **_OBSERVED)
            rows.append(AtRiskRow(name, colour, arm["at_risk"]))
        ax.axhline(0.5, color="0.85", linewidth=0.8, zorder=0)
        numbers_at_risk(ax, times, rows)

    lines = [Line2D([], [], color=colour, **_ADJUSTED) for colour in colours]
    groups = list(zip(lines, _arm_labels(treatment), strict=True))
    curve_legend(ax, groups, _keys(treatment), _heading(treatment))
    return ax


def treatment_size(treatment: Treatment) -> tuple[float, float]:
    width, height = survival_size(_arm_labels(treatment), len(_keys(treatment)))
    return width, height + 0.4


def is_extrapolated(treatment: Treatment) -> bool:
    """Whether some adjusted curve is drawn beyond its arm's follow-up."""
    return any(end < treatment["times"][-1] for end in treatment.get("ends", ()))


def _colours(arms: int) -> list[Any]:
    if arms <= _CYCLE_COLOURS:
        return [f"C{arm}" for arm in range(arms)]
    return [tuple(colour) for colour in colormaps["turbo"](np.linspace(0, 1, arms))]


def _draw_adjusted(treatment: Treatment, colours: list[Any], ax: Axes) -> None:
    """A curve that outlasts follow-up is dotted whole, and then covered up to that end."""
    times = floats(treatment["times"])
    curves, lower, upper = (floats(treatment["curves"][k]) for k in ("survival", "lower", "upper"))
    ends = treatment.get("ends", [np.inf] * len(colours))
    # Many bands on top of each other would hide the curves.
    opacity = min(0.15, 0.45 / len(colours))
    for arm, colour in enumerate(colours):
        style = _EXTRAPOLATED if ends[arm] < times[-1] else _ADJUSTED
        ax.plot(times, curves[arm], color=colour, **style)
        ax.fill_between(times, lower[arm], upper[arm], color=colour, alpha=opacity, linewidth=0)
    for curve, end, colour in zip(curves, ends, colours, strict=True):
        if end < times[-1]:
            followed = np.append(times[times < end], end)
            ax.plot(followed, np.interp(followed, times, curve), color=colour, **_ADJUSTED)


def _short_names(treatment: Treatment) -> list[str] | None:
    """The arms' labels or else their values, if those are short enough to stand beside a row."""
    labels = [group_label(treatment, arm) for arm in range(len(treatment["values"]))]
    values = [label.removeprefix(f"{treatment['feature']}=") for label in labels]
    for names in (labels, values):
        if max(map(len, names)) <= _LONGEST_ROW_NAME:
            return names
    return None


def _row_names(treatment: Treatment) -> list[str]:
    return _short_names(treatment) or [f"({arm + 1})" for arm in range(len(treatment["values"]))]


def _arm_labels(treatment: Treatment) -> list[str]:
    """Each arm with its Kaplan-Meier median, and its number if that names its row at risk."""
    labels = [group_label(treatment, arm) for arm in range(len(treatment["values"]))]
    if "observed" not in treatment:
        return labels
    if _short_names(treatment) is None:
        numbered = zip(_row_names(treatment), labels, strict=True)
        labels = [f"{number} {label}" for number, label in numbered]
    shown = time_format(treatment)
    medians = [arm["median"][0] for arm in treatment["observed"]]
    return [
        f"{label}: median {NOT_REACHED if median is None else shown(median)}"
        for label, median in zip(labels, medians, strict=True)
    ]


def _keys(treatment: Treatment) -> dict[str, Any]:
    keys: dict[str, Any] = {}
    if "observed" in treatment:
        keys["Kaplan-Meier"] = Line2D([], [], color=_KEY_COLOUR, **_OBSERVED)
    band = Patch(color=_KEY_COLOUR, alpha=0.15, linewidth=0)
    line = Line2D([], [], color=_KEY_COLOUR, **_ADJUSTED)
    if np.isfinite(floats(treatment["curves"]["lower"])[:, 1:]).any():
        keys["adjusted, 95% band"] = (band, line)
    else:
        keys["adjusted"] = line
    if is_extrapolated(treatment):
        keys["adjusted, extrapolated"] = Line2D([], [], color=_KEY_COLOUR, **_EXTRAPOLATED)
    return keys


def _heading(treatment: Treatment) -> str:
    if "observed" not in treatment:
        return ""
    test = treatment.get("log_rank")
    if test is None or test["p_value"] is None:
        return "Unadjusted medians"
    name = "robust log-rank" if test["is_robust"] else "log-rank"
    return f"Unadjusted medians; {name} {p_phrase(test['p_value'])}"
