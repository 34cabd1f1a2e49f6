"""What is asked of one arm's adjusted curve, however it was estimated."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ...._intervals import half_widths
from ._estimated import Estimated, without_errors


class Span(NamedTuple):
    """The times within follow-up."""

    start: float
    """With delayed entry, the curve is for those who live to this time."""
    end: float


class Widening(NamedTuple):
    """What an arm's intervals need for having few subjects, events or clusters."""

    need: float = 0.0
    """From 0 for none to 1."""
    inflation: float = 1.0
    degrees: float | None = None

    def z(self, confidence: float) -> float:
        """The number of standard errors in half an interval."""
        return float(half_widths(self.inflation, self.degrees, confidence))


class AdjustedCurve(ABC):
    """S(t), the mean survival of a cohort with everyone given one arm. All is on the CPU."""

    is_corrected: bool
    span: Span
    widening = Widening()

    @abstractmethod
    def at(self, times: Tensor) -> Estimated:
        """S at each of ``times``."""

    @abstractmethod
    def area(self, end: float) -> Estimated:
        """The integral of S from 0 to ``end``, as one estimate."""

    @abstractmethod
    def time_of(self, levels: Tensor, *, extrapolate: bool = True) -> Tensor:
        """The first times at which S is down to ``levels``, or NaN if it never is.

        Without ``extrapolate``, it is also NaN beyond follow-up.
        """


class UnknownCurve(AdjustedCurve):
    """Where the data cannot speak and there are competing events, so that no one law can either."""

    is_corrected = False

    def __init__(self, span: Span) -> None:
        self.span = span

    def at(self, times: Tensor) -> Estimated:
        return without_errors(torch.full_like(times, torch.nan))

    def area(self, end: float) -> Estimated:
        return self.at(torch.zeros(1, dtype=torch.float64, device="cpu"))

    def time_of(self, levels: Tensor, *, extrapolate: bool = True) -> Tensor:
        return torch.full_like(levels, torch.nan)
