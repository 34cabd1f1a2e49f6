"""Expectile levels."""

from collections.abc import Sequence
from typing import Any

from .._errors import InputError, check_number


def check_levels(tau: float | Sequence[float]) -> tuple[tuple[float, ...], bool]:
    """Return the levels, and whether they came as a sequence, which adds an axis to results."""
    given: Any = tau.tolist() if hasattr(tau, "tolist") else tau
    several = isinstance(given, Sequence) and not isinstance(given, str)
    listed = given if several else [given]
    levels = tuple(check_number("tau", level, below=1) for level in listed)
    if not levels or len(set(levels)) < len(levels):
        raise InputError(f"tau must hold one or more different levels; got {tau!r}.")
    return levels, several


def central_level(levels: Sequence[float]) -> int:
    """The position of the level nearest 0.5, which stands for a model where one is needed."""
    # Rounding makes 0.3 and 0.7 equally near, and the lower one is then taken.
    distances = [(round(abs(level - 0.5), 12), level) for level in levels]
    return distances.index(min(distances))
