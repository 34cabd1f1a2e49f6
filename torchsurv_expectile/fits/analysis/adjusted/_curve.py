"""What is asked of one arm's adjusted curve, however it was estimated."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from ._estimated import Estimated


class Span(NamedTuple):
    """The times within follow-up."""

    start: float
    """With delayed entry, the curve is for those who live to this time."""
    end: float


class AdjustedCurve(ABC):
    """S(t), the mean survival of a cohort with everyone given one arm. All is on the CPU."""

    is_corrected: bool
    span: Span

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
