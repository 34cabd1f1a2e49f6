"""One subject's prediction, column by column."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from .._errors import InputError
from ..data._frames import named_table
from ..models._fit import Fit, result_of
from ..results._predict import is_table
from ..results.analysis._explanation import BASE
from ._axes import GREY, SMALL_FONT, legible, plain_axes, shortened

_MOST_BARS = 12
# Over a narrower range of times, a log axis would have too few ticks.
_WIDE_RATIO = 4


@legible
def plot_explanation(
    fit: Fit[Any],
    row: Any,
    *,
    reference: Any = None,
    tau: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """How one row's columns lead from the typical subject's predicted time to its own.

    Each bar is a share from ``fit.explain``, as a time ratio. The smallest are drawn as one.
    """
    table = fit.explain(row, reference=reference, tau=tau)
    if len(table) != 1:
        raise InputError(f"row must be one subject, such as table.iloc[[0]]; got {len(table):,}.")
    if table.isna().any(axis=None):
        raise InputError("This row has no prediction, so there is nothing to explain.")
    shares = table.iloc[0].drop(BASE).sort_values(key=abs, ascending=False, kind="stable")
    shown = shares[shares != 0][:_MOST_BARS]
    labels, steps = _labels(fit, row, list(shown.index)), shown.tolist()
    if others := int((shares != 0).sum()) - len(shown):
        labels.append(f"{others:,} more")
        steps.append(shares[len(shown) :].sum())
    times = np.exp(table[BASE].iloc[0] + np.r_[0, np.cumsum(steps)])

    ax, places = plain_axes(ax, (6.4, 1.5 + 0.3 * len(steps))), np.arange(len(steps))
    colours = ["C0" if step > 0 else "C3" for step in steps]
    ax.barh(places, np.diff(times), left=times[:-1], height=0.6, color=colours)
    for place, step in enumerate(steps):
        end = max(times[place : place + 2]), place
        style = {"textcoords": "offset points", "va": "center", "fontsize": SMALL_FONT}
        text = ax.annotate(f"× {np.exp(step):.2f}", end, (4, 0), **style)  # type: ignore[arg-type]
        text.set_bbox({"color": "white", "pad": 0.5})
    ax.axvline(times[0], color=GREY, linestyle="--", zorder=0)
    ax.axvline(times[-1], color="black", linewidth=1, zorder=0)
    ax.set_yticks(places, labels, parse_math=False)
    if times.max() > _WIDE_RATIO * times.min():
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda time, _: f"{time:g}"))
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.use_sticky_edges = False
    ax.margins(x=0.12)
    whose = "a typical subject" if reference is None else "the reference"
    label = f"Predicted time: {times[0]:.4g} for {whose} (dashed), {times[-1]:.4g} for this one"
    ax.set(ylim=(len(steps) - 0.4, -0.6), xlabel=label)
    return ax


def _labels(fit: Fit[Any], row: Any, names: list[str]) -> list[str]:
    """Each name, with the row's value if it came in a table."""
    table = named_table(row, result_of(fit).schema) if is_table(row) else None
    if table is None:
        return [shortened(name) for name in names]
    labels = []
    for name in names:
        value = table.column(name)[0].as_py()
        text = f"{value:.4g}" if isinstance(value, float) and value % 1 else str(value)
        is_gap = value is None or text in ("nan", "")
        labels.append(
            shortened(f"{name} is missing" if is_gap else f"{name} = {text.removesuffix('.0')}")
        )
    return labels
