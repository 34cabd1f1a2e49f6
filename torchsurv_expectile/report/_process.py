"""Each effect's time ratio against the level, with its band and its reference."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._errors import InputError
from ..design._terms import Effect
from ..models._fit import result_of
from ..models._linear_fit import LinearFit
from ..results._result import LinearResult
from ..results.analysis._coefficients import p_name
from ..results.analysis._process import Process, has_process, on_tail, processes, valid_level_tests
from ..text._numbers import p_phrase
from ..text._process import shown_effects
from ..text._ratios import ratio_of
from ..text._terms import Ratio, ratios_of
from ._axes import GREY, SMALL_FONT, legible, plain_axes, ratio_ticks, ratios, shortened

_MOST_PANELS, _COLUMNS, _MOST_LINES, _MOST_TICKS = 15, 3, 6, 5
_PANEL = (3.0, 2.5)
_TAIL_COLOUR = "0.9"


def plot_process(fit: LinearFit, *, terms: Sequence[str] | None = None) -> Figure:
    """A panel for each effect, with its time ratio against the level τ.

    The shaded 95% band holds at all levels at once, and the dashed line is what a pure time ratio
    would give. A level that rests on the tail is hollow, on a grey ground. A measurement's ratio is
    for the step that its label gives, a category has a line for each value, and a spline compares
    two values. After a selection they are the full fit's.

    Args:
        fit: A linear fit with several levels.
        terms: The effects to draw. By default those that any level selected, or the 15 clearest.
    """
    from matplotlib import pyplot

    result = result_of(fit)
    if not isinstance(fit, LinearFit) or len(result.levels) == 1:
        raise InputError(
            "This plot needs a linear fit with several levels, such as tau=[0.1, 0.5]."
        )
    effects, layout = shown_effects(result, _MOST_PANELS), result.schema.layout
    if terms is not None:
        columns = set(layout.named("terms", [terms] if isinstance(terms, str) else terms))
        effects = [effect for effect in layout.effects if not columns.isdisjoint(effect.columns)]
    if not effects:
        raise InputError("The fit selected no effect. Name those to draw in terms.")
    return draw_process(pyplot.figure(layout="constrained"), result, effects)


def draw_process(figure: Figure, result: LinearResult, effects: list[Effect]) -> Figure:
    columns = 2 if len(effects) == 4 else min(len(effects), _COLUMNS)
    rows = math.ceil(len(effects) / columns)
    figure.set_size_inches(max(_PANEL[0] * columns, 5), _PANEL[1] * rows + 0.7)
    tests = valid_level_tests(result) if has_process(result) else None
    for k, (effect, own) in enumerate(zip(effects, ratios_of(result, effects), strict=True)):
        title = own[0].label if len(own) == 1 else effect.name
        p = math.nan if tests is None else tests.time_ratio[effect.name]
        test = "" if math.isnan(p) else f"\nacts early or late: {p_phrase(p, p_name(result))}"
        ax = plain_axes(figure.add_subplot(rows, columns, k + 1))
        _panel(result, own[:_MOST_LINES], shortened(title) + test, ax)
        ax.set_xlabel("Level τ (low: early events)" if k >= len(effects) - columns else "")
    figure.supylabel("Time ratio (below 1: shorter)", fontsize="medium")
    keys: dict[str, Any] = {"a pure time ratio": Line2D([], [], color="0.2", linestyle="--")}
    if tests is not None:
        keys["95% band, for all levels at once"] = Patch(color="C0", alpha=0.2, linewidth=0)
    if on_tail(result).any():
        keys["rests on the tail"] = Patch(color=_TAIL_COLOUR)
    figure.legend(
        [*keys.values()],
        [*keys],
        loc="outside upper center",
        ncols=3 if columns > 1 else 2,
        frameon=False,
        fontsize=SMALL_FONT,
    )
    return figure


@legible
def _panel(result: LinearResult, own: list[Ratio], title: str, ax: Axes) -> Axes:
    order = np.argsort(result.levels)
    levels, is_on_tail = np.array(result.levels)[order], on_tail(result)[order]
    edges = np.concatenate([[0], (levels[1:] + levels[:-1]) / 2, [1]])
    for k in np.flatnonzero(is_on_tail):
        ax.axvspan(edges[k], edges[k + 1], color=_TAIL_COLOUR, linewidth=0, zorder=0)
    ax.axhline(1, color=GREY, linewidth=1)
    lines = [
        _line(levels, Process(*(values[order] for values in process)), is_on_tail, f"C{k}", ax)
        for k, process in enumerate(processes(result, [ratio.contrast for ratio in own]))
    ]
    if len(own) > 1:
        box = ax.legend(lines, ["-"] * len(lines), frameon=False, fontsize="x-small")
        for text, ratio in zip(box.get_texts(), own, strict=True):
            text.set(text=shortened(ratio.label), parse_math=False)
    if not own:
        remark = "A spline's interaction\nhas no single ratio"
        ax.text(0.5, 0.75, remark, transform=ax.transAxes, ha="center", fontsize=SMALL_FONT)
        ax.set_ylim(0.5, 2)
    ax.set(xlim=(0, 1), yscale="log")
    if len(levels) <= _MOST_TICKS and np.diff(levels).min() >= 0.15:
        ax.set_xticks(levels, [f"{tau:g}" for tau in levels])
    ax.set_title(title, parse_math=False, fontsize=SMALL_FONT + 1)
    ratio_ticks(ax.yaxis)
    return ax


def _line(
    levels: np.ndarray, process: Process, is_hollow: np.ndarray, colour: str, ax: Axes
) -> Line2D:
    estimate, margin, pure = process
    limits = ratios(estimate - margin), ratios(estimate + margin)
    ax.fill_between(levels, *limits, color=colour, alpha=0.2, linewidth=0)
    ax.plot(levels, ratios(pure), "--", color="0.2", linewidth=1)
    (line,) = ax.plot(levels, ratios(estimate), color=colour)
    fills = np.where(is_hollow, "white", colour)
    ax.scatter(levels, ratios(estimate), 22, fills, edgecolors=colour, zorder=3)
    return line


def process_caption(result: LinearResult) -> str:
    return (
        f"Ratios of {ratio_of(result, None)}. The dashed line is the pure time ratio that agrees "
        "with the estimate at the central level. Judge a departure from it by its test, and not by "
        "the band: their gap is known far better than either line."
    )
