"""Numbers as they are printed, and the tables that hold them."""

import math
from typing import NamedTuple

from .._intervals import Z95

# exp overflows a little beyond this.
_LARGEST_LOG = 700
_LARGEST_RATIO = 1_000_000


class TextTable(NamedTuple):
    title: str
    rows: list[list[str]]
    """The header first."""
    footnote: str = ""


def or_nan(value: float | None) -> float:
    """A stored number, for which None stands for NaN."""
    return math.nan if value is None else value


def number(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.4g}"


def ratio_text(estimate: float, stderr: float = math.nan) -> str:
    """exp(estimate) and any 95% interval, with enough digits to tell it from 1."""
    if math.isnan(estimate):
        return ""
    if abs(estimate) > math.log(_LARGEST_RATIO):  # no data could show that
        return f"over {_LARGEST_RATIO:,}" if estimate > 0 else f"under {1 / _LARGEST_RATIO:f}"
    size = max(abs(estimate), 0 if math.isnan(stderr) else stderr, 1e-9)
    form = f".{max(2, 1 - math.floor(math.log10(size)))}f" if size < 4 else ".3g"

    def shown(logarithm: float) -> str:
        ratio = math.exp(min(logarithm, _LARGEST_LOG))
        return f"{ratio:{form}}" if ratio >= 0.01 or size >= 4 else f"{ratio:.1g}"

    if math.isnan(stderr):
        return shown(estimate)
    return (
        f"{shown(estimate)} ({shown(estimate - Z95 * stderr)} to {shown(estimate + Z95 * stderr)})"
    )


def p_text(p: float) -> str:
    if math.isnan(p):
        return ""
    return "<0.001" if p < 0.001 else f"{p:.3f}"


def p_phrase(p: float, name: str = "p") -> str:
    return f"{name} < 0.001" if p < 0.001 else f"{name} = {p:.3f}"


def time_text(time: float, typical: float, digits: int) -> str:
    """A time as text, with the decimals that give a ``typical`` time so many digits."""
    decimals = max(0, digits - 1 - math.floor(math.log10(typical or 1)))
    return f"{time:,.{decimals}f}"
