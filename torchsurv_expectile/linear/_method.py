"""What a linear fit asks of a way of handling censoring. ``_choice`` picks one for a cohort."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..censoring._curves import CurveModel
from ..design._sample import Sample
from ._problem import Problem
from ._solution import Solution, Uncertainty

# The headings of facts that the code reads back. Stored fits have them, so they cannot change.
PILOT, RIDGE, SAMPLE, TAIL = "Pilot", "Ridge", "Sample", "Tail"


class Account(NamedTuple):
    """What a method has to say of its own fit."""

    facts: dict[str, str]
    """Lines for the head of the summary."""
    notes: list[str]
    rival: str | None = None
    """If the fit is in doubt, the ``censoring`` to compare it with."""
    overfits: bool = False
    """Whether the fitted rows flatter it so much that their scores and checks mean nothing."""
    tail: float = 0.0
    """The share of the completed times that lie beyond follow-up."""
    uncompared: Sequence[int] = ()
    """The terms whose differences between levels have no valid interval."""


class Method(ABC):
    """A way of handling censoring, applied to one training cohort."""

    problem: Problem

    @property
    @abstractmethod
    def sample(self) -> Sample:
        """The rows that checks and plots use."""

    @property
    def unselected(self) -> "Method":
        """The method behind each solution's ``full``."""
        return self

    @abstractmethod
    def again(self, problem: Problem) -> "Method":
        """The method for a fold or a resample of this cohort."""

    @abstractmethod
    def solve(self, tau: float) -> Solution:
        """The pilot, the penalised fit and the refit, at one level."""

    @abstractmethod
    def uncertainty(self, solutions: Sequence[Solution]) -> Uncertainty:
        """The standard errors of the levels' refits."""

    def for_small_samples(
        self, found: Uncertainty, solutions: Sequence[Solution], *, in_full: bool
    ) -> Uncertainty:
        """With degrees of freedom and an allowance for leverage: as needed, or else ``in_full``."""
        return found

    def checks_of(self, z_scores: Tensor) -> list[str]:
        """Cautions about effects, from each slope over its standard error, of shape (k, p)."""
        return []

    @abstractmethod
    def curves(self, solutions: Sequence[Solution]) -> CurveModel:
        """What gives a subject's survival curve. It reuses the work of ``uncertainty``."""

    @abstractmethod
    def account(self) -> Account: ...
