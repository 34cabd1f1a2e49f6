"""With nothing censored, every method is ordinary expectile regression: each weight is 1."""

from collections.abc import Sequence

from torch import Tensor

from ..censoring._outcome import Outcome
from ..design._rows import Rows
from ._buckley_james import BuckleyJamesMethod
from ._ipcw import weighted_sandwich, weighted_scorer, weighted_solver
from ._problem import Problem
from .augmented._method import AugmentedMethod
from .parametric._method import ParametricMethod
from .solver._solver import Refit, Solver
from .stages._stages import Criterion, Scorer, log_loss_criterion


def _is_uncensored(problem: Problem, held_out: Outcome) -> bool:
    return bool(held_out.restricted(problem.options.horizon).event.all())


class UncensoredParametric(ParametricMethod):
    """Ordinary expectile regression, in which the model still gives the curves and the ridge."""

    @property
    def _compares_levels(self) -> bool:
        return False  # no row is censored, so the model cannot shrink a difference

    def leverage_left(self, coefficients: int) -> float:
        return 1.0

    def solver(self, tau: float) -> Solver:
        return weighted_solver(self.problem, tau)

    def criterion(self, solver: Solver, pilot: Refit) -> Criterion:
        return log_loss_criterion(solver, self.problem.follow_up.restricted.effective_events)

    def fold_scorer(self, rows: Rows, held_out: Outcome, tau: float) -> Scorer:
        if _is_uncensored(self.problem, held_out):
            return weighted_scorer(self.problem, rows, held_out, tau)
        return super().fold_scorer(rows, held_out, tau)

    def sandwich(self, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
        return weighted_sandwich(self.problem, refits)


class UncensoredBuckleyJames(BuckleyJamesMethod):
    def solver(self, tau: float) -> Solver:
        return weighted_solver(self.problem, tau)

    def fold_scorer(self, rows: Rows, held_out: Outcome, tau: float) -> Scorer:
        if _is_uncensored(self.problem, held_out):
            return weighted_scorer(self.problem, rows, held_out, tau)
        return super().fold_scorer(rows, held_out, tau)


class UncensoredAugmented(AugmentedMethod):
    """The paper's estimator itself, unless the target is the time, which that does not take."""

    @property
    def _is_papers(self) -> bool:
        return self.problem.options.target == "log_time"

    def solver(self, tau: float) -> Solver:
        return weighted_solver(self.problem, tau) if self._is_papers else super().solver(tau)

    def criterion(self, solver: Solver, pilot: Refit) -> Criterion:
        if self._is_papers:
            return log_loss_criterion(solver, self.problem.follow_up.diagnostics.effective_size)
        return super().criterion(solver, pilot)

    def fold_scorer(self, rows: Rows, held_out: Outcome, tau: float) -> Scorer:
        if self._is_papers and _is_uncensored(self.problem, held_out):
            return weighted_scorer(self.problem, rows, held_out, tau)
        return super().fold_scorer(rows, held_out, tau)

    def sandwich(self, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
        if self._is_papers:
            return weighted_sandwich(self.problem, refits)
        return super().sandwich(refits)
