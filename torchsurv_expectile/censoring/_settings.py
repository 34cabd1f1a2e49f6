"""Checks of the settings that losses, heads and fits share. It loads no torch."""

from collections.abc import Sequence
from typing import Any, Literal

from .._errors import InputError, check_count, check_number

Horizon = float | Literal["auto"] | None
Curve = Literal["kaplan-meier", "fleming-harrington"]
Target = Literal["log_time", "time"]
_MOST_CUTS = 100


def check_levels(tau: float | Sequence[float]) -> tuple[tuple[float, ...], bool]:
    """Return the levels, and whether they came as a sequence, which adds an axis to results."""
    given: Any = tau.tolist() if hasattr(tau, "tolist") else tau
    several = isinstance(given, Sequence) and not isinstance(given, str)
    listed = given if several else [given]
    levels = tuple(check_number("tau", level, below=1) for level in listed)
    if not levels or len(set(levels)) < len(levels):
        raise InputError(f"tau must hold one or more different levels; got {tau!r}.")
    return levels, several


def check_horizon(horizon: Any) -> Horizon:
    if not isinstance(horizon, str):
        return None if horizon is None else check_number("horizon", horizon)
    if horizon != "auto":
        raise InputError(f"horizon must be a time above 0, or 'auto'; got {horizon!r}.")
    return "auto"


def check_max_weight(name: str, cap: Any) -> float:
    return check_number(name, cap, above=1, or_equal=True)


def check_cuts(cuts: int) -> int:
    check_number("cuts", check_count("cuts", cuts, 0), or_equal=True, below=_MOST_CUTS + 1)
    return int(cuts)
