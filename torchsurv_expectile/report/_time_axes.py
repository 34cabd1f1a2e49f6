"""The axes of a survival plot: their legend above, and the numbers at risk below."""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from ..fits._record import Numbers
from ..fits._result import Result
from ._axes import SMALL_FONT, legend_above, shortened

# In characters: the longest label that leaves room for a second column, and a full line.
_HALF_LINE, _FULL_LINE = 30, 54
_MOST_LINES = 3
# In points: from the axis to the first row of numbers, between rows, and to a row's name.
_TOP, _ROW, _INDENT = 46, 12, 22


class AtRiskRow(NamedTuple):
    name: str
    colour: Any
    counts: Numbers


def floats(values: Any) -> np.ndarray:
    """Stored numbers, in which None stands for NaN."""
    return np.array(values, dtype=float)


def time_axes(result: Result, ax: Axes, times: np.ndarray) -> None:
    schema = result.schema
    label = schema.time if isinstance(schema.time, str) else "Time"
    if schema.start is not None:
        label = "Days"
    ax.set(ylim=(0, 1.02), xlim=(0, times[-1] or 1), ylabel="Survival")
    ax.set_xlabel(shortened(label), parse_math=False)


def _wrapped(label: str) -> list[str]:
    """A label's lines. A very long one loses its middle, since groups differ at the end."""
    lines = textwrap.wrap(label, _FULL_LINE) or [""]
    if len(lines) > _MOST_LINES:
        return [f"{lines[0]} …", *lines[1 - _MOST_LINES :]]
    return lines


def _has_two_columns(labels: Sequence[str]) -> bool:
    return max(map(len, labels)) <= _HALF_LINE


def survival_size(labels: Sequence[str], keys: int) -> tuple[float, float]:
    """In inches, with room for these groups' legend and numbers at risk."""
    if _has_two_columns(labels):
        lines = max(len(labels), keys)
    else:
        lines = keys + sum(len(_wrapped(label)) for label in labels)
    return 5.4, 3.3 + 0.17 * (lines + len(labels))


def curve_legend(
    ax: Axes, groups: Sequence[tuple[Any, str]], keys: dict[str, Any], title: str
) -> None:
    """The groups' lines and labels, and beside or below them what each kind of line means."""
    entries = [(line, "\n".join(_wrapped(label))) for line, label in groups]
    key_entries = [(line, label) for label, line in keys.items()]
    columns = 1
    if _has_two_columns([label for _, label in groups]):
        columns = 2
        blank = (Line2D([], [], linestyle="none"), "")
        entries += [blank] * (len(keys) - len(groups))
        key_entries += [blank] * (len(groups) - len(keys))
    lines, labels = zip(*entries, *key_entries, strict=True)
    box = legend_above(ax, lines, labels, columns)
    box.set_title(title)
    box.get_title().set(fontsize=SMALL_FONT, fontweight="bold", parse_math=False)


def numbers_at_risk(ax: Axes, times: np.ndarray, rows: Sequence[AtRiskRow]) -> None:
    """Under the axis, at the stored times that are nearest to round ones."""
    round_times = np.array(MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, times[-1] or 1))
    ticks = round_times[round_times <= times[-1] * (1 + 1e-9)]
    ax.set_xticks(ticks)

    def write(text: str, time: float, row: int, **style: Any) -> None:
        indent = _INDENT if style["ha"] == "right" else 0
        ax.annotate(
            text,
            (time, 0),
            xytext=(-indent, -_TOP - _ROW * row),
            xycoords=ax.get_xaxis_transform(),
            textcoords="offset points",
            fontsize=SMALL_FONT,
            va="top",
            annotation_clip=False,
            parse_math=False,
            **style,
        )

    write("At risk", 0, -1, ha="right", fontweight="bold")
    for k, row in enumerate(rows):
        write(row.name, 0, k, ha="right", color=row.colour)
        counts = floats(row.counts)
        for tick in ticks:
            count = counts[abs(times - tick).argmin()]
            write(f"{count:,.0f}", tick, k, ha="center", color=row.colour)
