"""What the plots share: axes, legends, numbers at risk, and fonts for other scripts.

Users' text is drawn as it is: a $ never starts a formula.
"""

import textwrap
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache, wraps
from typing import Any, NamedTuple, ParamSpec

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ft2font import FT2Font
from matplotlib.legend import Legend
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from .._errors import Note, listing, warn
from ..results._record import Numbers
from ..results._result import Result
from ..text._layout import spaced

GREY = "0.6"
SMALL_FONT = 9
_LONGEST_LABEL = 40
# A logarithmic axis cannot place its ticks on a much wider range.
_LARGEST_LOG = 30
_P = ParamSpec("_P")
# In characters: the longest label that leaves room for a second column, and a full line.
_HALF_LINE, _FULL_LINE = 30, 54
_MOST_LINES = 3
# In points: from the axis to the first row of numbers, between rows, and to a row's name.
_TOP, _ROW, _INDENT = 46, 12, 22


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
    """Put the legend above the axes, where it takes none of their width and hides no curve."""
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


def legible(plot: Callable[_P, Axes]) -> Callable[_P, Axes]:
    """Gives a plot's text the installed fonts that it needs, or warns that there is none."""

    @wraps(plot)
    def with_fonts(*args: _P.args, **kwargs: _P.kwargs) -> Axes:
        ax = plot(*args, **kwargs)
        labels = ax.get_xticklabels() + ax.get_yticklabels()
        lacking: set[str] = set()
        for text in {*labels, *ax.findobj(Text)}:
            if isinstance(text, Text) and not text.get_text().isascii():
                lacking |= _add_fallbacks(text)
        if lacking:
            note = Note(
                f"No installed font can draw {listing(sorted(lacking), most=3)}, so some labels "
                "in the plots are boxes. Install a font for that script: for Chinese, Japanese "
                "and Korean, Noto Sans CJK (fonts-noto-cjk in Debian and Ubuntu).",
                "missing_font",
            )
            warn(note)
        return ax

    return with_fonts


def _add_fallbacks(text: Text) -> set[str]:
    """Add fonts for the text's characters, and return those that are still missing."""
    own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
    families, lacking = list(text.get_fontfamily()), set()
    for character in filter(str.isprintable, text.get_text()):
        if not own.get_char_index(ord(character)):
            if family := _family_with(character):
                families.append(family)
            else:
                lacking.add(character)
    text.set_fontfamily(list(dict.fromkeys(families)))
    return lacking


@cache
def _family_with(character: str) -> str | None:
    for path in _installed():
        with suppress(OSError, RuntimeError):  # a damaged font, or one of bitmaps
            font = FT2Font(path)
            # A font of last resort has a box for every character.
            if font.get_char_index(ord(character)) and "last" not in font.family_name.casefold():
                _register(path)
                return font.family_name
    return None


@cache
def _installed() -> list[str]:
    """Sans-serif fonts first. matplotlib's own list lacks those installed since it was made."""
    return sorted(font_manager.findSystemFonts(), key=lambda path: ("Sans" not in path, path))


@cache
def _register(path: str) -> None:
    font_manager.fontManager.addfont(path)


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
    """A survival plot's size in inches, with room for its legend and numbers at risk."""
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
