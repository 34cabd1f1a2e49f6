"""What the plots share. Users' text is drawn as it is: a $ never starts a formula."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

GREY = "0.6"


def plain_axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def shortened(text: str) -> str:
    return text if len(text) <= 40 else text[:39] + "…"


def legend(ax: Axes, lines: list[Any], labels: list[str]) -> None:
    if lines:
        # Labels are set afterwards, since a legend hides those that start with an underscore.
        box = ax.legend(
            lines, ["-"] * len(lines), frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
        )
        for text, label in zip(box.get_texts(), labels, strict=True):
            text.set(text=shortened(label), parse_math=False)


def ratio_ticks(axis: Axis) -> None:
    """Plain numbers on a logarithmic axis."""
    low, high = sorted(axis.get_view_interval())
    if high / low < 5:
        axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    elif high / low < 300:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
