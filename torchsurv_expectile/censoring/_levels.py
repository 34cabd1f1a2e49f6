"""Expectile levels."""

from collections.abc import Sequence
from typing import Any

from .._errors import InputError, check_number


def check_levels(tau: float | Sequence[float]) -> tuple[tuple[float, ...], bool]:
    """Return the levels, and whether they came as a sequence, which adds an axis to results."""
    given: Any = tau.tolist() if hasattr(tau, "tolist") else tau
    several = isinstance(given, Sequence) and not isinstance(given, str)
    levels = tuple(check_number("tau", level, below=1) for level in (given if several else [given]))
    if not levels or len(set(levels)) < len(levels):
        raise InputError(f"tau must hold one or more different levels; got {tau!r}.")
    return levels, several


def central_level(levels: Sequence[float]) -> int:
    """The position of the level nearest 0.5, which stands for a model where one is needed."""
    return min(range(len(levels)), key=lambda k: (round(abs(levels[k] - 0.5), 12), levels[k]))
