"""What the two stages, the choice of λ and the standard errors need of a method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from torch import Tensor

from ...censoring._outcome import Outcome
from ...design._rows import Rows
from .._problem import Problem
from ..solver._identify import Identified, identify
from ..solver._solver import Refit, Solver

Scorer = Callable[[Tensor], float]
"""From standardised coefficients, of shape (p + 1,), to a score. Lower is better."""


class Criterion(NamedTuple):
    """BIC = deviance(θ) + log(size) · the number of slopes that are not 0."""

    size: float
    deviance: Scorer
    scores_sets: bool = False
    """Whether the deviance depends only on which terms a point has."""
    is_robust: bool = False
    """Whether the deviance itself allows for clusters."""


def least_loss(solver: Solver) -> float:
    """Below this, a perfect fit's loss is rounding, which must not choose the model."""
    return max(1e-13 * abs(solver.quadratic.constant), 1e-300)


def log_loss_criterion(solver: Solver, size: float) -> Criterion:
    """The deviance is size · log(loss), as for normal errors of unknown variance."""
    floor = least_loss(solver)
    return Criterion(size, lambda coef: size * math.log(max(solver.loss(coef), floor)))


class Loss(ABC):
    """One cohort's expectile loss, with its censored rows allowed for in some way."""

    problem: Problem
    ridge: Tensor | float = 0.0
    """The ridge on each slope, in both stages."""

    @abstractmethod
    def again(self, problem: Problem) -> "Loss":
        """The loss of a fold or a resample of this cohort."""

    def resampled(self, index: Tensor, outcome: Outcome) -> "Loss":
        """The loss of the rows at ``index``, for the bootstrap or the jackknife."""
        return self.again(self.problem.resampled(index, outcome))

    @abstractmethod
    def solver(self, tau: float) -> Solver:
        """What minimises the loss at one level."""

    @abstractmethod
    def criterion(self, solver: Solver, pilot: Refit) -> Criterion:
        """How the BIC and the AIC score a point on the path."""

    @abstractmethod
    def design_effects(self, pilot: Tensor) -> Tensor:
        """Shape (p,): by what factor clusters raise each slope's variance, or about that."""

    @abstractmethod
    def fold_scorer(self, rows: Rows, held_out: Outcome, tau: float) -> Scorer:
        """The mean score on held-out rows, by which cross-validation chooses λ."""

    def sandwich(self, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
        """The joint covariance of the refits' used coefficients, with any note."""
        raise NotImplementedError

    def identify(self, gram: Tensor, used: Tensor) -> Identified:
        """Which of the ``used`` coefficients the events determine."""
        follow_up = self.problem.follow_up
        events = follow_up.diagnostics.events
        if follow_up.observed.weights is not None:  # the user's own may be 0 for some events
            events = int((follow_up.weighted.weights > 0).sum())
        return identify(gram, used, events, self.problem.terms.names)
