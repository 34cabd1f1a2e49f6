"""What the plots share. Users' text is drawn as it is: a $ never starts a formula."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.legend import Legend
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from ..fits.text._layout import spaced

GREY = "0.6"
Z = 1.959963984540054
SMALL_FONT = 9
_LONGEST_LABEL = 40
# A logarithmic axis cannot place its ticks on a much wider range.
_LARGEST_LOG = 30


def plain_axes(ax: Axes | None, size: tuple[float, float] | None = None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def shortened(text: str) -> str:
    """Without its middle if it is long, since the levels of a category differ at the end."""
    text = spaced(text)
    if len(text) <= _LONGEST_LABEL:
        return text
    half = _LONGEST_LABEL // 2
    return f"{text[:half]}…{text[1 - half :]}"


def _legend(ax: Axes, lines: Sequence[Any], labels: Sequence[str], **options: Any) -> Legend:
    # Labels are set afterwards, since a legend hides those that start with an underscore.
    box = ax.legend(lines, ["-"] * len(lines), frameon=False, **options)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return box


def legend(ax: Axes, lines: Sequence[Any], labels: Sequence[str]) -> None:
    if lines:
        _legend(ax, lines, labels, loc="upper left", bbox_to_anchor=(1, 1))


def legend_above(ax: Axes, lines: Sequence[Any], labels: Sequence[str], columns: int = 1) -> Legend:
    """It leaves the axes their full width, and hides no curve."""
    return _legend(
        ax,
        lines,
        labels,
        loc="lower center",
        bbox_to_anchor=(0.45, 1),
        alignment="left",
        ncols=columns,
        fontsize=SMALL_FONT,
        borderaxespad=0.2,
        borderpad=0.2,
        columnspacing=1,
        handlelength=1.6,
        handletextpad=0.5,
        labelspacing=0.3,
    )


def ratios(logarithms: np.ndarray) -> np.ndarray:
    return np.exp(logarithms.clip(-_LARGEST_LOG, _LARGEST_LOG))


def ratio_ticks(axis: Axis) -> None:
    """Plain numbers on a logarithmic axis."""
    low, high = sorted(axis.get_view_interval())
    if high / low < 5:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    elif high / low < 12:
        axis.set_major_locator(LogLocator(subs=(1, 2, 3, 5, 7)))
    elif high / low < 50:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    elif high / low < 300:
        axis.set_major_locator(LogLocator(subs=(1, 3)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.8g}"))
    axis.set_minor_formatter(NullFormatter())
