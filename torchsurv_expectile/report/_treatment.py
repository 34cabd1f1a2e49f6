"""The plot of a treatment: each arm as observed, under its adjusted curve."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._errors import InputError
from ..fits._fit import result_of
from ..fits._linear_fit import LinearFit
from ..fits._record import Treatment
from ..fits.text._numbers import p_phrase
from ..fits.text._treatment import NOT_REACHED, group_label, is_unsupported, time_format
from ._axes import plain_axes
from ._fonts import legible
from ._survival import draw_panel, panel_size
from ._time_axes import AtRiskRow, curve_legend, floats, numbers_at_risk, survival_size, time_axes

_ADJUSTED: dict[str, Any] = {"linewidth": 2}
_EXTRAPOLATED: dict[str, Any] = {"linewidth": 2, "linestyle": (0, (1, 1.2))}
_OBSERVED: dict[str, Any] = {"linewidth": 0.9, "zorder": 1.9}
_KEY_COLOUR = "0.3"
_CYCLE_COLOURS = 10
_LONGEST_ROW_NAME = 12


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
        raise InputError("This fit names no treatment. Fit it with treatment set to a feature.")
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
    groups = list(zip(lines, _labels(treatment), strict=True))
    curve_legend(ax, groups, _keys(treatment), _heading(treatment))
    return ax


def treatment_size(treatment: Treatment) -> tuple[float, float]:
    width, height = survival_size(_labels(treatment), len(_keys(treatment)))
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


def _labels(treatment: Treatment) -> list[str]:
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
