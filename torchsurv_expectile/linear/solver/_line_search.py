"""Backtracking: a step is halved until it gains enough of what it promised."""

from collections.abc import Iterator

from torch import Tensor

MOST_HALVINGS = 30
# Armijo's rule: the share of its promised gain that a step must bring.
SUFFICIENT_GAIN = 1e-4
# Objectives that differ by less than this share of their size cannot be told apart.
ROUNDING = 1e-13


def halvings(start: Tensor, end: Tensor) -> Iterator[tuple[float, Tensor]]:
    """The lengths 1, ½, ¼, …, each with the point that far from ``start`` towards ``end``."""
    yield 1.0, end
    for k in range(1, MOST_HALVINGS):
        yield 0.5**k, start + 0.5**k * (end - start)
