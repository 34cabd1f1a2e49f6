"""The plots. Users' text is drawn as it is: a $ never starts a formula."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from .._errors import InputError
from ..censoring._levels import central_level
from ..censoring._outcome import Outcome, check_length
from ..data._schema import INTERCEPT_TERM
from ..models._fit import Fit, predict, result_of
from ..models._linear_fit import LinearFit
from ..models._neural_fit import NeuralFit
from ..results._record import RiskGroups

MOST_FOREST_TERMS = 30
_MOST_LINES = 10
_GREY = "0.6"
_THIRDS = {1: ["all"], 2: ["shorter", "longer"], 3: ["shortest", "middle", "longest"]}


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _short(text: str) -> str:
    return text if len(text) <= 40 else text[:39] + "…"


def _legend(ax: Axes, lines: list[Any], labels: list[str]) -> None:
    if lines:
        # Labels are set afterwards, since a legend hides those that start with an underscore.
        legend = ax.legend(
            lines, ["-"] * len(lines), frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
        )
        for text, label in zip(legend.get_texts(), labels, strict=True):
            text.set(text=_short(label), parse_math=False)


def _level(fit: Fit, tau: float | None) -> int:
    levels = result_of(fit).levels
    if tau is not None and tau not in levels:
        raise InputError(f"tau must be one of the fit's levels, {levels}; got {tau!r}.")
    return central_level(levels) if tau is None else levels.index(tau)


def _units(fit: LinearFit) -> np.ndarray:
    """One standard deviation of a number, and the whole step to a category's level."""
    is_level = [f.levels is not None for f in result_of(fit).schema.features for _ in f.terms]
    return np.where(is_level, 1.0, result_of(fit).estimate.scale.cpu().numpy())


def _largest(sizes: np.ndarray, most: int) -> np.ndarray:
    order = np.argsort(-sizes, kind="stable")[:most]
    return order[sizes[order] > 0]


def _per_unit(fit: LinearFit, column: str) -> np.ndarray:
    """A column of the summary, with shape (levels, terms)."""
    summary = fit.summary()
    values = summary[column][summary.term != INTERCEPT_TERM].to_numpy()
    return values.reshape(len(result_of(fit).levels), -1) * _units(fit)


def plot_forest(fit: LinearFit, *, tau: float | None = None, ax: Axes | None = None) -> Axes:
    """Time ratios of the refit with 95% intervals, for up to 30 of the largest selected terms.

    A number's ratio is for one standard deviation, which its label gives. ``tau`` is one of the
    fit's levels, by default that nearest 0.5.
    """
    k, units, terms, ax = _level(fit, tau), _units(fit), fit.terms, _axes(ax)
    refit, lower, upper = (_per_unit(fit, name)[k] for name in ("refit", "lower", "upper"))
    shown = _largest(np.nan_to_num(abs(refit)), MOST_FOREST_TERMS)[::-1]
    places = np.arange(len(shown))
    ax.axvline(1, color=_GREY, linewidth=1)
    ax.hlines(places, *np.exp(np.clip([lower[shown], upper[shown]], -30, 30)), color="C0")
    ax.plot(np.exp(refit[shown].clip(-30, 30)), places, "s", color="C0")
    labels = [_short(terms[j]) + (f" (per {units[j]:.3g})" * int(units[j] != 1)) for j in shown]
    ax.set_yticks(places, labels, parse_math=False)
    ax.set(xscale="log", xlabel="Time ratio (below 1: shorter survival)")
    ax.set_ylim(-0.6, max(len(shown), 1) - 0.4)
    if not len(shown):
        ax.set_xlim(0.5, 2)
        ax.text(1, 0, "No feature was selected", ha="center", backgroundcolor="white")
    low, high = ax.get_xlim()
    if high / low < 5:
        ax.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    elif high / low < 300:
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
    return ax


def plot_path(fit: LinearFit, *, tau: float | None = None, ax: Axes | None = None) -> Axes:
    """Coefficients along the λ path, with the chosen λ marked and the selected terms named.

    Lines are dashed when a large cohort's path is approximate.
    """
    if not fit.paths:
        raise InputError("This fit has no λ path. Fit with lam='bic', lam='cv' or path=True.")
    k, units, terms, ax = _level(fit, tau), _units(fit), fit.terms, _axes(ax)
    path = fit.paths[k]
    lam, coef = path.lam.cpu().numpy(), path.coef.cpu().numpy() * units
    named = _largest(abs(_per_unit(fit, "estimate")[k]), _MOST_LINES)
    others = np.setdiff1d(_largest(abs(coef).max(0), 200), named)
    style = "-" if path.exact.all() else "--"
    if len(others):
        ax.plot(lam, coef[:, others], style, color="0.8", linewidth=0.8)
    lines = [ax.plot(lam, coef[:, j], style)[0] for j in named]
    chosen = ax.axvline(float(result_of(fit).estimate.lam[k]), color="black", linestyle=":")
    ax.set(xscale="log", xlabel="Penalty λ", ylabel="Coefficient, per SD or level")
    ax.invert_xaxis()
    _legend(ax, [chosen, *lines], ["chosen λ", *(terms[j] for j in named)])
    return ax


def plot_levels(fit: LinearFit, *, ax: Axes | None = None) -> Axes:
    """The ten largest coefficients against the level. A slope means a change in spread."""
    order, terms, ax = np.argsort(result_of(fit).levels), fit.terms, _axes(ax)
    levels, coef = np.array(result_of(fit).levels)[order], _per_unit(fit, "estimate")[order]
    named = _largest(abs(coef).max(0), _MOST_LINES)
    ax.axhline(0, color=_GREY, linewidth=1)
    lines = [ax.plot(levels, coef[:, j], "o-")[0] for j in named]
    ax.set(xlim=(0, 1), xlabel="Level τ (low: short survivors)")
    ax.set_ylabel("Coefficient, per SD or level")
    _legend(ax, lines, [terms[j] for j in named])
    return ax


def plot_risk_groups(
    fit: Fit, x: Any = None, event: Any = None, time: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Kaplan-Meier curves (solid) and the model's (dashed), in thirds by predicted time.

    Without ``x``, ``event`` and ``time`` it shows the fitted cohort, which flatters the model.
    Beyond 20,000 rows it uses evenly spaced ones.
    """
    groups = result_of(fit).record.groups
    if x is not None:
        outcome = Outcome.checked(event, time, min_time=result_of(fit).schema.min_time)
        (_, central, curves), _ = predict(result_of(fit), x)
        check_length("x", central, len(outcome))
        known = ~central.isnan()
        groups = RiskGroups.of(central[known], curves[known], outcome.to(known.device)[known])
    ax, lines, labels = _axes(ax), [], []
    for j, name in enumerate(_THIRDS[len(groups.sizes)]):
        colour = ("C3", "C1", "C0")[j]
        lines += ax.step(groups.times, groups.observed[j], where="post", color=colour)
        ax.plot(groups.times, groups.predicted[j], "--", color=colour)
        labels.append(f"{name} (n = {int(groups.sizes[j]):,})")
    keys = [Line2D([], [], color=_GREY, linestyle=style) for style in ("-", "--")]
    _legend(ax, lines + keys, [*labels, "Kaplan-Meier", "model"])
    ax.set(ylim=(0, 1.02), xlim=(0, None), ylabel="Survival")
    ax.set_xlabel(_short(result_of(fit).schema.time or "Time"), parse_math=False)
    return ax


def plot_history(fit: NeuralFit, *, ax: Axes | None = None) -> Axes:
    """A network's validation score by epoch, or its training loss if it had no validation."""
    history, ax = fit.history, _axes(ax)
    validated = any(epoch["val_score"] is not None for epoch in history)
    values = np.array([e["val_score" if validated else "train_loss"] for e in history], dtype=float)
    ax.plot(np.arange(len(values)) + 1, values, ".-")
    _legend(ax, [ax.axvline(fit.best_epoch + 1, color="black", linestyle=":")], ["kept"])
    ax.set(xlabel="Epoch", ylabel="Validation score" if validated else "Training loss")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax
