"""The forest plot, and which terms the plots show, for what step and under what name."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from .._errors import InputError
from .._intervals import Z95
from ..censoring._expectile import central_level
from ..models._fit import result_of
from ..models._linear_fit import LinearFit
from ..results._result import LinearResult
from ..results.analysis._coefficients import quoted, quoted_within
from ..text._findings import up_to
from ..text._numbers import ratio_text
from ..text._ratios import ratio_of
from ..text._terms import INTERACTION_MARK, is_in_interaction, is_plain, term_label, term_steps
from ._axes import GREY, legend_above, legible, plain_axes, ratio_ticks, ratios, shortened

MOST_FOREST_TERMS = 30
# How far, in rows, each of a term's two estimates lies from the middle of its row.
_APART = 0.21


def level_index(result: LinearResult, tau: float | None) -> int:
    levels = result.levels
    if tau is not None and tau not in levels:
        raise InputError(f"tau must be one of the fit's levels, {levels}; got {tau!r}.")
    return central_level(levels) if tau is None else levels.index(tau)


def refits(result: LinearResult) -> tuple[np.ndarray, np.ndarray]:
    """Log time ratios for one unit, and errors that give their intervals: each (levels, terms).

    Both are NaN for a term that a level did not select.
    """
    return quoted(result).selected(result)


def largest(sizes: np.ndarray, most: int) -> np.ndarray:
    """The positions of the largest sizes above 0, the largest first."""
    order = np.argsort(-sizes, kind="stable")[:most]
    return order[sizes[order] > 0]


def term_sizes(result: LinearResult) -> np.ndarray:
    """|log time ratio| for a step, of shape (levels, terms); 0 if unselected or of a spline."""
    return abs(np.nan_to_num(refits(result)[0])) * term_steps(result) * is_plain(result)


class Row(NamedTuple):
    label: str
    column: int | None
    """None for a category's reference."""
    step: float = 1.0


class _Series(NamedTuple):
    """An estimate of every term: log time ratios for one unit, and how they are drawn."""

    refit: np.ndarray
    stderr: np.ndarray
    colour: str = "C0"
    marker: str = "s"
    shift: float = 0


def forest_rows(result: LinearResult, level: int, steps: np.ndarray) -> list[Row]:
    """The largest selected terms from the top down, each category under its reference."""
    shown = set(largest(term_sizes(result)[level], MOST_FOREST_TERMS).tolist())
    is_unselected = np.isnan(refits(result)[0][level])
    is_marked = is_in_interaction(result, level)
    layout = result.schema.layout
    rows = []
    for effect in layout.effects:
        columns = [j for j in effect.columns if j in shown]
        if columns and effect.levels:
            label = shortened(f"{effect.name}={effect.levels[0]}")
            # The model does not tell an unselected level from the reference.
            if pooled := is_unselected[effect.columns].sum():
                label += f" and {pooled} unselected"
            rows.append(Row(f"{label} (reference)", None))
        for j in columns:
            label = term_label(shortened(layout.names[j]), steps[j], is_marked[j])
            rows.append(Row(label, j, steps[j]))
    return rows


def forest_size(rows: list[Row], is_paired: bool) -> tuple[float, float]:
    """In inches. Long labels widen the figure, so that they do not squeeze the intervals."""
    longest = max((len(row.label) for row in rows), default=0)
    width = max(6.4, 4.4 + 0.08 * longest)
    count = max(len(rows), 1)
    return width, (1.5 + 0.4 * count if is_paired else 1.0 + 0.28 * count)


@legible
def plot_forest(fit: LinearFit, *, tau: float | None = None, ax: Axes | None = None) -> Axes:
    """Time ratios with 95% intervals, in the model's order from the top down.

    After a selection they are the full fit's, and allow for it.
    Each category starts with its reference. Of more than 30 selected terms, the 30 largest are
    shown. A measurement's ratio is for one standard deviation, which its label gives; a 0/1
    covariate's is for one unit. † marks a term that is also part of an interaction, and so is no
    overall effect. ``tau`` is one of the fit's levels, by default that nearest 0.5.
    """
    result = result_of(fit)
    level = level_index(result, tau)
    return _plot_level(result, level, forest_rows(result, level, term_steps(result)), ax)


def _plot_level(result: LinearResult, level: int, rows: list[Row], ax: Axes | None) -> Axes:
    refit, stderr = refits(result)
    ax = plain_axes(ax, forest_size(rows, is_paired=False))
    _draw(result, rows, [_Series(refit[level], stderr[level])], ax, result.levels[level])
    return ax


@legible
def plot_report_forest(fit: LinearFit, *, ax: Axes) -> Axes:
    """The central level's forest, in the report's steps.

    Any effect within follow-up stands above the extrapolated one.
    """
    result = result_of(fit)
    level, within = level_index(result, None), result.record.within
    known = quoted_within(result)
    rows = forest_rows(result, level, term_steps(result, rounded=True))
    if within is None or known is None:
        return _plot_level(result, level, rows, ax)
    refit, stderr = refits(result)
    within_refit, within_stderr = (values[level] for values in known.selected(result))
    series = [
        _Series(within_refit, within_stderr, shift=-_APART),
        _Series(refit[level], stderr[level], colour="0.45", marker="o", shift=_APART),
    ]
    markers = _draw(result, rows, series, ax)
    advice = " (quote this)" * (result.record.options["treatment"] is None)
    labels = [up_to(result, within["horizon"]) + advice, "extrapolated beyond follow-up"]
    legend_above(ax, markers, labels)
    return ax


def _draw(
    result: LinearResult, rows: list[Row], series: list[_Series], ax: Axes, tau: float | None = None
) -> list[Line2D]:
    """Draws the rows with their numbers on the right, and returns each series' markers.

    With one series, its level ``tau`` lets the axis say what the ratios are of.
    """
    places = np.array([k for k, row in enumerate(rows) if row.column is not None], dtype=float)
    references = [k for k, row in enumerate(rows) if row.column is None]
    columns = [row.column for row in rows if row.column is not None]
    steps = np.array([row.step for row in rows if row.column is not None])

    ax.axvline(1, color=GREY, linewidth=1)
    markers = []
    numbers = [(float(place), "1", "black") for place in references]
    for estimates in series:
        refit = estimates.refit[columns] * steps
        stderr = estimates.stderr[columns] * steps
        heights, colour = places + estimates.shift, estimates.colour
        ax.hlines(heights, ratios(refit - Z95 * stderr), ratios(refit + Z95 * stderr), color=colour)
        markers += ax.plot(ratios(refit), heights, estimates.marker, color=colour, markersize=5)
        text_colour = "0.4" if estimates.shift > 0 else "black"
        for height, text in zip(heights, map(ratio_text, refit, stderr), strict=True):
            numbers.append((height, text, text_colour))
    ax.plot(np.ones(len(references)), references, "D", color="0.2", markerfacecolor="white")

    ax.set_yticks(range(len(rows)), [row.label for row in rows], parse_math=False)
    ax.set_ylim(max(len(rows), 1) - 0.4, -0.6)
    ax.set(xscale="log", xlabel=_axis_label(result, rows, tau))
    if len(series) > 1:
        for place in range(0, len(rows), 2):
            ax.axhspan(place - 0.5, place + 0.5, color="0.96", linewidth=0, zorder=0)
    if not rows:
        ax.set_xlim(0.5, 2)
        has_splines = np.isfinite(series[-1].refit).any()
        remark = "The model has only splines" if has_splines else "No covariate was selected"
        ax.text(1, 0, remark, ha="center", backgroundcolor="white")
    ratio_ticks(ax.xaxis)
    _write_beside(ax, sorted(numbers))
    return markers


def _axis_label(result: LinearResult, rows: list[Row], tau: float | None) -> str:
    horizon = result.record.options["horizon"]
    label = "Time ratio (below 1: shorter survival)"
    if horizon is not None:
        label = f"Time ratio {up_to(result, horizon)} (below 1: shorter)"
    if tau is not None:
        label += f"\nof {ratio_of(result, tau)}"
    if any(row.label.endswith(INTERACTION_MARK) for row in rows):
        label += f"\n{INTERACTION_MARK} part of an interaction: not an overall effect"
    return label


def _write_beside(ax: Axes, numbers: list[tuple[float, str, str]]) -> None:
    """Each of ``numbers`` is a height, a text and its colour."""
    beside = ax.secondary_yaxis("right")
    beside.set_yticks([height for height, _, _ in numbers], [text for _, text, _ in numbers])
    for label, (_, _, colour) in zip(beside.get_yticklabels(), numbers, strict=True):
        label.set_color(colour)
    beside.tick_params(length=0)
    beside.spines["right"].set_visible(False)
