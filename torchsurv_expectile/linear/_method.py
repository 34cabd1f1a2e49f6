"""What a linear fit asks of a way of handling censoring, and what that gives back.

``_choice`` picks the method for a cohort.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._errors import Caution
from ..curves._survival import CurveModel
from ..design._sample import Sample
from ._problem import Problem
from .solver._solver import Identifiability, Refit

# The headings of facts that the code reads back. Stored fits have them, so they cannot change.
PILOT, RIDGE, SAMPLE, TAIL = "Pilot", "Ridge", "Sample", "Tail"


@dataclass(frozen=True)
class LambdaPath:
    """The adaptive lasso at one level, from the empty model to nearly the pilot.

    Attributes:
        tau: The level.
        lam: Shape (m,), descending.
        coef: Shape (m, p), in original units.
        intercept: Shape (m,).
        bic: Shape (m,); the AIC for ``lam="aic"``.
        cv: Shape (m,), the mean held-out score, if λ was chosen by cross-validation.
        exact: Shape (m,). False where a large cohort's point is an approximation.
    """

    tau: float
    lam: Tensor
    coef: Tensor
    intercept: Tensor
    bic: Tensor
    cv: Tensor | None
    exact: Tensor


class Solution(NamedTuple):
    """One level's coefficients, on the standardised scale."""

    lam: float
    pilot: Tensor
    coef: Tensor
    refit: Refit
    identified: Identifiability
    path: LambdaPath | None
    converged: bool
    notes: list[str]
    curves: CurveModel | None = None
    """If they come from this level's own held-out predictions."""
    full: "Solution | None" = None
    """After a selection, the fit of all the terms without the lasso, if they are few enough."""


class Uncertainty(NamedTuple):
    """Of the refits, in original units. Each part is None if it was not computed."""

    kind: str | None = None
    stderr: Tensor | None = None
    """Shape (k, p + 1)."""
    covariance: Tensor | None = None
    frequency: Tensor | None = None
    """Shape (k, p), the share of bootstrap samples that selected each term."""
    notes: Sequence[str] = ()
    degrees: Tensor | None = None
    """Shape (k, p + 1), of freedom. None stands for infinitely many."""
    joint_degrees: Tensor | None = None
    """Shape (k, s, 2): the ``JointDegrees`` of each set of terms that is tested together."""


def not_converged_note(tau: float) -> str:
    return Caution(
        f"The fit at tau={tau:g} did not converge, so its coefficients are approximate. Nearly "
        "collinear covariates or very few events are the usual cause.",
        "not_converged",
    )


class Remarks(NamedTuple):
    """What a method has to say of its own fit."""

    facts: dict[str, str]
    """Lines for the head of the summary."""
    notes: list[str]
    compare_with: str | None = None
    """If the fit is in doubt, the ``censoring`` to compare it with."""
    overfits: bool = False
    """Whether the fitted rows flatter it so much that their scores and checks mean nothing."""
    tail: float = 0.0
    """The share of the event times that are expected beyond follow-up."""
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

    def tail_share(self, solution: Solution) -> float | None:
        """Without a horizon, the share of a level's weight that lies beyond follow-up."""
        return None

    def checks_of(self, z_scores: Tensor) -> list[str]:
        """Cautions about effects, from each slope over its standard error, of shape (k, p)."""
        return []

    @abstractmethod
    def curves(self, solutions: Sequence[Solution]) -> CurveModel:
        """What gives a subject's survival curve. It reuses the work of ``uncertainty``."""

    @abstractmethod
    def remarks(self) -> Remarks: ...
